"""What follows from a mixture's joint covariance, in internal coordinates."""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.estimation.mixture.groups import Groups, moments
from cdemodels.estimation.mixture.solution import MixtureFit
from cdemodels.rows.protocol import Components


def table_covariance(fit: MixtureFit, k: int) -> Array:
    """That of factor k's table, as (points, columns, points, columns)."""
    positions = fit.groups[k].positions
    return fit.covariance[positions[:, :, None, None], positions]


def share_variances(fit: MixtureFit, k: int) -> Array:
    groups = fit.groups[k]
    priors, size = groups.priors, len(groups.table)
    by_odds = priors[:, None] * (np.eye(size)[:, :, None] - priors)
    slopes = by_odds @ groups.columns.T / priors.shape[1]
    odds = table_covariance(fit, k)[:, groups.width :, :, groups.width :]
    return np.einsum("sgc,gche,she->s", slopes, odds, slopes, optimize=True)


def posterior_covariances(fit: MixtureFit, k: int) -> Array:
    """Each level's, from doubt about its group and about where the points lie.

    Where levels vary within groups, it is from doubt about the group and the place within it.
    """
    groups = fit.groups[k]
    if groups.levels is not None:
        return groups.levels.covariances
    points = table_covariance(fit, k)[:, : groups.width, :, : groups.width]
    of_points = np.einsum("gl,gahb,hl->lab", groups.masses, points, groups.masses, optimize=True)
    return groups.posterior()[1] + of_points


def mixture_uncertainty(
    fit: MixtureFit, n_locations: int, entries: Sequence[tuple[Array, Array, Groups | None]]
) -> tuple[Array, Array]:
    """As `predictor_variance.pooled_uncertainty`, but with new levels too.

    For each factor, `entries` has each row's level, which is negative if new; its multipliers; and
    the groups that the new ones may be in.
    """
    n_rows = len(entries[0][0])
    gradient, variance = np.zeros((n_rows, len(fit.covariance))), np.zeros(n_rows)
    for groups, (levels, z, prior) in zip(fit.groups, entries, strict=True):
        is_new, masses = levels < 0, groups.masses[:, levels]
        if prior is not None:
            masses[:, is_new] = prior.priors
        slopes = np.zeros((*groups.table.shape, n_rows))
        covariances = moments(Components(masses, groups.points[:, :, None]))[1] + groups.within
        if groups.levels is None:
            slopes[:, : groups.width] = masses[:, None] * z.T
        else:
            seen = levels[~is_new]
            covariances[~is_new] = groups.levels.covariances[seen]
            gradient[~is_new] += np.einsum("la,laj->lj", z[~is_new], groups.levels.slopes[seen])
        if prior is not None:
            slopes[:, :, is_new] = np.einsum("agcl,la->gcl", prior.mean_slopes(), z[is_new])
        gradient[:, groups.positions.ravel()] += slopes.reshape(groups.table.size, n_rows).T
        variance += np.einsum("la,lab,lb->l", z, covariances, z)
    across = fit.covariance[:, :n_locations]
    following = across @ positive_inverse(across[:n_locations])
    left = fit.covariance - following @ across.T
    return gradient @ following, variance + ((gradient @ left) * gradient).sum(axis=1).clip(0)
