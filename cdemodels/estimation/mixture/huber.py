"""Huber's small-sample correction, for coefficients estimated from differences among levels.

For a covariate that is constant within levels, a mixture is a robust regression on the levels with
an estimated loss function. With few levels for each parameter, the inverse information is then too
small, and the more so the more the curvature of the levels' log-likelihoods varies.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import clip_eigenvalues, inverse_root, positive_inverse
from cdemodels.estimation.mixture.ascent import Position
from cdemodels.estimation.mixture.posterior import Posterior
from cdemodels.estimation.mixture.within import outer

# The correction is of first order in the parameters for each level, so its parts are limited.
_LARGEST_FACTOR = 2.0


def corrected_covariance(at: Position, covariance: Array) -> Array:
    """`covariance` is that of the coefficients, which begin with those of the columns."""
    p, corrected = at.context.problem.rows.n_columns, covariance.copy()
    whitening = inverse_root(covariance[:p, :p])
    loadings = covariance[:, :p] @ whitening
    for own in (own for own in at.posteriors if p and len(own.groups.table) > 1):
        between, variation = _between_levels(own, p)
        # The share of each direction's information that comes from this factor's levels.
        shares = clip_eigenvalues(loadings[:p].T @ between @ loadings[:p], 0.0, 1.0)
        groups, n_levels = own.groups, own.used.shape[1]
        n_params = np.trace(shares) + groups.table.size - len(groups.columns)
        ratio = min(n_params / n_levels, 1 - 1 / _LARGEST_FACTOR)
        inflation = min(1 + ratio * variation, _LARGEST_FACTOR) ** 2
        if groups.root is not None:
            inflation /= 1 - ratio  # Maximum likelihood leaves the variance within groups too low.
        corrected += (inflation - 1) * loadings @ shares @ loadings.T
    return corrected


def _between_levels(own: Posterior, p: int) -> tuple[Array, float]:
    """The information on p columns from their means by level, and how much curvatures vary.

    The second is the squared coefficient of variation that is due to uncertain memberships.
    """
    missing = own.mean(outer(own.sums.score - own.parabolas.score))
    curvature = own.mean(own.sums.curvature) - missing
    inverse = positive_inverse(curvature.mean(axis=2))
    relative = np.einsum("ab,bcl->acl", inverse, missing - missing.mean(axis=2, keepdims=True))
    variation = np.einsum("abl,bal->", relative, relative) / relative[0].size
    cross = own.used_mean(own.raw.cross[:, :, :p])
    means = np.einsum("abl,bjl->ajl", own.inverse_curvature, cross)
    means -= (inverse @ np.einsum("abl,bjl->aj", curvature, means) / means.shape[2])[:, :, None]
    weighted = np.einsum("abl,bjl->ajl", curvature, means)
    return (means @ weighted.swapaxes(1, 2)).sum(axis=0), float(variation)
