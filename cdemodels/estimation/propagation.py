"""The marginal likelihood by expectation propagation, for data on which Laplace's is poor.

With a few binary rows a level, a level's posterior is wide and lopsided, and the curvature at its
mode says little about it. Matching its mean and variance instead is close to exact integration.
"""

from __future__ import annotations

from dataclasses import replace

from cdemodels._types import Array
from cdemodels.estimation.laplace import Determinant, Evaluation, Laplace
from cdemodels.estimation.newton import Mode, Problem, positive_inverse
from cdemodels.estimation.rows import Sums

_MAX_REFRESHES = 30


class Propagation(Laplace):
    """Laplace's machinery on tilted rows, whose variances are refreshed until they settle.

    The approximation is stationary in those variances, so the determinant adds no slope.
    """

    name = "ep"
    has_exact_value = False
    default_tol = 1e-3

    def evaluate(
        self,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None = None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        rows, family = self.problem.rows, self.problem.family
        tilted = rows if near is None else rows.tilted(near.row_variances)
        at = self._evaluate(Problem(tilted, family), parameters, effects, tol, near)
        for _ in range(_MAX_REFRESHES):
            if at is None:
                return None
            before, effects = at, self.layout.transform(at.roots, at.whitened)
            tilted = rows.tilted(before.row_variances)
            at = self._evaluate(Problem(tilted, family), parameters, effects, tol, before)
            if at is not None:
                change = at.gradient - before.gradient
                if change @ positive_inverse(at.information) @ change < tol:
                    return at
        return at and replace(at, is_rough=True)

    def _determinant(self, mode: Mode, pairs: Array) -> Determinant:
        system = mode.system
        spreads, variances = system.rows.row_variances(
            system.sums.weights, system.lead_covariance, pairs
        )
        return Determinant(spreads, *self._no_slopes(), row_variances=variances)
