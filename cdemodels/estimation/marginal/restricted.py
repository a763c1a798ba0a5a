"""The restricted likelihood (REML) of a gaussian model, which integrates the locations out too.

It adds -logdet(X'V^-1 X) / 2 to the marginal likelihood. That does not depend on the locations,
so they stay among the parameters, and the same search finds their least squares values.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import inverse_root
from cdemodels.estimation.marginal.laplace import Laplace, Posterior
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.system import SelectedInverse, Solution

# REML is flat in the variance of a factor that the fixed part absorbs. Leaving it this share of
# its degrees of freedom sends that variance to zero, where the search would otherwise be lost.
_LEAST_FREEDOM_LEFT = 1e-4


class Restricted(Laplace):
    """The evaluation's own solve has all that this needs, so it makes no further pass."""

    is_restricted = True

    def _covariance_root(self, mode: Mode, solution: Solution) -> Array:
        n = self.n_locations
        return inverse_root(mode.system.sums.information[:n, :n] - solution.forms[:n, :n])

    def _posterior(self, mode: Mode, solution: Solution, inverse: SelectedInverse) -> Posterior:
        """Each factor loses the degrees of freedom that the locations take from it."""
        posterior = super()._posterior(mode, solution, inverse)
        root = self._covariance_root(mode, solution)
        adjustments = solution.vectors[:, : self.n_locations] @ root
        for edf, factor in zip(posterior.edf_matrices, self.layout.factors, strict=True):
            own, least = factor.of(adjustments), _LEAST_FREEDOM_LEFT * np.diag(edf)
            edf -= factor.sum(np.einsum("lap,lbp->lab", own, own))
            np.fill_diagonal(edf, np.maximum(np.diag(edf), least))
        return posterior

    def _value(self, mode: Mode, solution: Solution, posterior: Posterior) -> tuple[float, float]:
        value, mode_error = super()._value(mode, solution, posterior)
        return value + np.linalg.slogdet(self._covariance_root(mode, solution))[1], mode_error

    def _gradient(
        self, mode: Mode, solution: Solution, posterior: Posterior, response: Array
    ) -> tuple[Array, Array, list[Array]]:
        gradient, determinant_slope, by_pair = super()._gradient(
            mode, solution, posterior, response
        )
        # The residuals lose one degree of freedom for each location, less what the factors lost.
        gradient[self.n_locations] += self.n_locations / 2
        return gradient, determinant_slope, by_pair
