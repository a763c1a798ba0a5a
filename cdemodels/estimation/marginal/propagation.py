"""The marginal likelihood by expectation propagation, for data on which Laplace's is poor.

With a few binary rows a level, a level's posterior is wide and lopsided, and the curvature at its
mode says little about it. Matching its mean and variance instead comes far closer to the integral.
"""

from dataclasses import replace
from typing import Any

from cdemodels._runtime.matrices import positive_inverse
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.solve.newton import Mode
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Handle, Sums


class Propagation(Laplace):
    """Laplace's machinery on tilted rows, whose variances are refreshed until they settle.

    The approximation is stationary in those variances, so the determinant adds no slope.
    """

    name = "ep"
    has_exact_value = False
    default_tol = tuning.PROPAGATION_TOL

    def evaluate(
        self,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None = None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        def tilted(by: Handle, effects: Array, near: Evaluation | None) -> Evaluation | None:
            problem = Problem(self.problem.rows.tilted(by), self.problem.family)
            return self.evaluate_once(problem, parameters, effects, tol, near)

        used = None if near is None else near.row_variances
        at = tilted(used, effects, near)
        for refresh in range(tuning.MAX_REFRESHES):
            if at is None:
                return None
            before, fresh = at, at.row_variances
            # Very wide posteriors can swing between two states, which averaging stops.
            used = fresh if refresh < tuning.PLAIN_REFRESHES else (used + fresh) / 2
            at = tilted(used, self.layout.transform(at.roots, at.whitened), before)
            if at is not None:
                change = at.gradient - before.gradient
                if change @ positive_inverse(at.information) @ change < tol:
                    return at
        return at and replace(at, is_rough=True)

    def wanted_leverages(self, mode: Mode) -> dict[str, Any]:
        return {"keep": True}
