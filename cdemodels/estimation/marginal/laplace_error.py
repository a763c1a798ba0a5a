"""Whether Laplace's approximation may be off, from what its own fit has at hand.

Its first neglected term is about the sum over the rows of k w h**2 / 8, where k measures how
far a row is from gaussian: it is the larger of w''/w and the square of w'/w.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.marginal.search import Peak
from cdemodels.families.base import RowTerms, StandIn

# A finer approximation is tried from this `likely_error`, in standard errors.
_SUSPECT_ERROR = 0.1
# The step in eta for the differences that give k.
_DIFFERENCE_STEP = 0.5
# The largest k under these links, and under any other, as in a probit's tails.
_LARGEST_K, _LARGEST_K_OF_ANY_LINK = {"logit": 1.0, "log": 1.0}, 10.0


@dataclass(frozen=True)
class _NonGaussianity(StandIn):
    """Turns a pass into the sums of k w and of w."""

    values: Array

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        step = _DIFFERENCE_STEP
        low, w, high = (
            self.family.terms(y, eta + by, self.values, None)[2] for by in (-step, 0, step)
        )
        size = np.abs(low) + 2 * np.abs(w) + np.abs(high) + TINY
        second, first = np.abs(low - 2 * w + high), (high - low) ** 2 / size
        return RowTerms(np.maximum(second, first) / step**2, w, np.abs(w))


def likely_error(laplace: Laplace, at: Evaluation, k: Sequence[Array | float]) -> float:
    """That term's slope by each log variance and by a coefficient, times the standard error.

    `k` has each factor's, for each level or for all.
    """
    layout, errors = laplace.layout, []
    total = at.mean_curvature[layout.lead] * layout.factors[layout.lead].total_levels + TINY
    has_dispersion = laplace.n_locations < laplace.n_coefficients
    noise = max(1 / total, 2 * has_dispersion / laplace.problem.rows.nobs)
    cov, owners = positive_inverse(at.information), laplace.owners
    for j, (factor, reliability) in enumerate(zip(layout.factors, at.reliability, strict=True)):
        # Variances that are hard to tell apart, as nested ones can be, have larger errors.
        own = np.ix_(owners == j, owners == j)
        inflation = max(float(np.vdot(cov[own], at.information[own])) / (owners == j).sum(), 1.0)
        squares = factor.sum(np.square(reliability))
        of_others = max(at.edf - factor.sum(reliability).sum(), 0.0) / total
        kh = k[j] * ((1 - reliability) @ np.square(at.roots[j]).sum(axis=0) + of_others)
        by_variance = factor.products(kh, np.abs(reliability * (1 - reliability)))
        by_eta = factor.products(kh, reliability).sum()
        errors += list(by_variance / 4 / np.sqrt(squares / 2 / inflation + TINY))
        errors.append(by_eta / 8 * noise**0.5)
    return float(max(errors))


def may_be_off(laplace: Laplace, peak: Peak) -> bool:
    """The rows are asked for their k only if the most that they could be is too much."""
    rows, family = laplace.problem.rows, laplace.problem.family
    most = [_LARGEST_K.get(family.link, _LARGEST_K_OF_ANY_LINK)] * len(rows.layout.factors)
    if not family.is_concave:
        if peak.at.has_flat_level or not peak.converged:
            return True
    elif likely_error(laplace, peak.at, most) < _SUSPECT_ERROR:
        return False
    beta, values = np.split(peak.state.coefficients, [rows.n_columns])
    sums = rows.sums(
        _NonGaussianity(family, values), beta, peak.state.effects, by_coefficient=False
    )
    pairs = zip(sums.level_objective, sums.curvature, strict=True)
    k = [own / (np.einsum("laa->l", stack) / stack.shape[1] + TINY) for own, stack in pairs]
    return not likely_error(laplace, peak.at, k) < _SUSPECT_ERROR
