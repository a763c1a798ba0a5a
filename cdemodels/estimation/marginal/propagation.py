"""The marginal likelihood by expectation propagation, which treats all factors alike.

It matches the mean and variance of each row's posterior. That is far closer than Laplace's
approximation with a few binary rows a level, and a little closer than quadrature if two factors
are both that sparse.
"""

from dataclasses import replace

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.solve.determinant import Likelihood
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.start import State
from cdemodels.estimation.solve.system import SelectedInverse
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Leverages, Sums

# The default `tol` of expectation propagation, whose iterations are slow to run and to converge.
_PROPAGATION_TOL = 1e-2
# How often its rows' variances are refreshed at most, and how often before they are averaged.
_MAX_REFRESHES, _PLAIN_REFRESHES = 10, 2


class Propagation(Laplace):
    """Laplace's machinery on tilted rows, whose variances are refreshed until they settle.

    The approximation is stationary in those variances, so the determinant adds no slope.
    """

    name, stage = "ep", "fitting by expectation propagation"
    has_exact_value = False
    default_tol = _PROPAGATION_TOL

    def evaluate(
        self,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None = None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        used = None if near is None else near.row_variances
        at = self.evaluate_once(parameters, effects, tol, near)
        for refresh in range(_MAX_REFRESHES):
            if at is None:
                return None
            before, fresh = at, at.row_variances
            # Very wide posteriors can swing between two states, which averaging stops.
            used = fresh if refresh < _PLAIN_REFRESHES else (used + fresh) / 2
            effects = self.layout.transform(at.roots, at.whitened)
            at = self.evaluate_once(parameters, effects, tol, replace(at, row_variances=used))
            if at is not None:
                change = at.gradient - before.gradient
                if change @ positive_inverse(at.information) @ change < tol:
                    return at
        return at and replace(at, is_rough=True)

    @classmethod
    def _loglik(cls, problem: Problem, state: State, seed: int, n_probes: int) -> Likelihood:
        """Laplace's formula on the tilted rows is expectation propagation's own likelihood."""
        own = cls(problem, len(state.coefficients), seed)
        at = own.evaluate(own.parameters_of(state), state.effects, tuning.MODE_TOL)
        if at is None:
            raise DataError("The likelihood is not finite at the estimates. See the fit's notes.")
        return super()._loglik(
            Problem(problem.rows.tilted(at.row_variances), problem.family), state, seed, n_probes
        )

    def _problem_at(self, parameters: Array, effects: Array, near: Evaluation | None) -> Problem:
        return Problem(self.problem.rows.tilted(near and near.row_variances), self.problem.family)

    def _leverages(self, mode: Mode, inverse: SelectedInverse) -> Leverages:
        return mode.system.leverages(inverse, keep=True)
