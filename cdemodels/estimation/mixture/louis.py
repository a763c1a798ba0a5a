"""One factor's part of the gradient and information, by Louis's identity.

The information is what known memberships would give, less the covariance of the score that they
would give. The parameters are the coefficients, then any free entries of the factor's
`Groups.root`, which all its groups share too, and then its `Groups.table` row by row.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.mixture.posterior import Posterior
from cdemodels.estimation.mixture.within import Integral, inner, outer, times, transposed


class Part(NamedTuple):
    """What the factor adds, with the other factors' effects held.

    Attributes
    ----------
    gradient
        By the coefficients it has only what the factor's new posterior changes.
    known
        The diagonal of the information after the coefficients, if the memberships were known.
    movement
        (levels, width, parameters + 1): how each level's mean place follows each parameter, and
        last how the new posterior has moved it.
    """

    gradient: Array
    information: Array
    known: Array
    movement: Array


class _Shared(NamedTuple):
    """Derivatives by the parameters that the groups share, if the memberships were known.

    Attributes
    ----------
    gradient, cross
        As in `PointSums`.
    information, known
        What they add to the information, and the part of `Part.known` for the root.
    movement
        (width, parameters, levels), as in `Part`.
    """

    gradient: Array
    cross: Array
    information: Array | float = 0.0
    known: Array = np.empty(0)
    movement: Array | float = 0.0


def part(posterior: Posterior, entries: tuple[Array, Array]) -> Part:
    """`entries` are the rows and columns of the root's parameters."""
    groups, sums, q = posterior.groups, posterior.sums, posterior.probabilities
    shared = _Shared(sums.gradient, sums.cross)
    if posterior.integral is not None:
        shared = _with_root(posterior, posterior.integral, entries)
    (size, length), width = groups.table.shape, groups.width
    _, n, n_levels = shared.gradient.shape

    # A level's score if it were in each group: by the shared parameters, and by that group's row.
    scores, mean_score = np.empty((size, n + length, n_levels)), posterior.mean(shared.gradient)
    np.subtract(shared.gradient, mean_score, out=scores[:, :n])
    scores[:, n : n + width], scores[:, n + width :] = sums.score, groups.columns
    weighted = scores * q[:, None]
    products = weighted @ scores.transpose(0, 2, 1)
    means = weighted[:, n:].reshape(size * length, n_levels)

    weights = q[:, :, None]
    cross = (shared.cross.reshape(size, -1, n_levels) @ weights).reshape(size, width, n)
    curvature = (sums.curvature.reshape(size, -1, n_levels) @ weights).reshape(size, width, width)
    across = -products[:, n:, :n]
    across[:, :width] += cross
    known = _known_information(posterior, curvature)
    own = known + means @ means.T
    own.reshape(size, length, size, length)[range(size), :, range(size)] -= products[:, n:, n:]
    across = across.reshape(size * length, n)
    common = shared.information - products[:, :n, :n].sum(axis=0)
    information = np.block([[common, across.T], [across, own]])

    by_table = means.sum(axis=1).reshape(size, length) - groups.ridge * groups.table
    by_table[:, width:] -= groups.priors @ groups.columns.T * (n_levels / groups.priors.shape[1])
    counted = posterior.used_mean(posterior.raw.gradient)
    mean_score[: len(counted)] -= counted
    gradient = np.concatenate([mean_score.sum(axis=1), by_table.ravel()])
    movement = _movement(posterior, weighted, shared.movement)
    return Part(gradient, information, np.append(shared.known, np.diag(known)), movement)


def _with_root(posterior: Posterior, integral: Integral, entries: tuple[Array, Array]) -> _Shared:
    """Add the derivatives by the root of T, the covariance within groups.

    With r and C the integral's score and curvature, a change E in T adds (r'Er - tr CE) / 2.
    """
    sums, raw = posterior.sums, posterior.raw
    root, q = posterior.groups.root, posterior.probabilities
    assert root is not None
    (rows, columns), n, width = entries, raw.gradient.shape[1], len(root)
    changes = np.eye(width)[rows][:, :, None] * root.T[columns][:, None]
    changes += changes.swapaxes(1, 2)

    def total(weights: Array, left: Array, right: Array) -> Array:
        """The weighted sum of left' right, over the groups and the levels."""
        return (weights[:, None, None] * left @ right.swapaxes(2, 3)).sum(axis=(0, 1))

    def by_entry(matrices: Array) -> Array:
        return changes.reshape(len(rows), -1) @ matrices.reshape(len(q), width**2, -1)

    excess = outer(sums.score) - sums.curvature
    shifts = np.einsum("eab,gbl->gael", changes, sums.score)
    cross = np.concatenate([sums.cross, times(sums.curvature, shifts)], axis=2)
    # The pass's own probabilities, as this cancels most of the information that it found.
    absorbed = times(integral.covariance, raw.cross)
    information = np.zeros((n + len(rows),) * 2)
    information[:n, :n] = -total(posterior.used, raw.cross, absorbed)
    information[n:] = total(q, shifts, cross)
    squares = np.einsum("gabl,gcdl->abcd", q[:, None, None] * sums.curvature, sums.curvature)
    expected = np.einsum("abcd,ebc,fda->ef", squares, changes, changes) / 2
    # T is quadratic in L.
    second_order = posterior.mean(excess).sum(axis=2)[np.ix_(rows, rows)]
    information[n:, n:] -= expected + second_order * (columns == columns[:, None])
    if posterior.family.is_location_scale:
        # The log variance, which comes last, scales the curvature too.
        reliability = times(raw.curvature, integral.covariance)
        information[n - 1, n - 1] -= np.vdot(q, inner(reliability, transposed(reliability))) / 2
        lost = by_entry(times(integral.shrinkage, sums.curvature))
        information[n:, n - 1] -= posterior.mean(lost).sum(axis=1) / 2
    information[:n, n:] = information[n:, :n].T

    # The second term is a point's own information, which does not vanish with L.
    known = np.diag(expected) + np.einsum("aal->a", posterior.mean(sums.curvature))[rows]
    moves = np.concatenate([-absorbed, times(transposed(integral.shrinkage), shifts)], axis=2)
    movement = posterior.used_mean(times(posterior.place_slopes, moves))
    gradient = np.concatenate([sums.gradient, by_entry(excess) / 2], axis=1)
    return _Shared(gradient, cross, information, known, movement)


def _known_information(posterior: Posterior, curvature: Array) -> Array:
    """The information on the table if memberships were known: for the points, and the log odds."""
    groups, n_levels = posterior.groups, posterior.used.shape[1]
    (size, length), width = groups.table.shape, groups.width
    weighted = groups.priors[:, None] * groups.columns
    logit = -np.tensordot(weighted, weighted, (2, 2))
    logit[range(size), :, range(size)] += weighted @ groups.columns.T
    known = np.zeros((size, length, size, length))
    known[:, width:, :, width:] = logit * (n_levels / groups.priors.shape[1])
    known[range(size), :width, range(size), :width] = curvature
    return known.reshape(size * length, -1) + np.diag(groups.ridge.ravel())


def _movement(posterior: Posterior, weighted: Array, within: Array | float) -> Array:
    places, (size, length), n = posterior.places, posterior.groups.table.shape, weighted.shape[1]
    (_, width, n_levels), n = places.shape, n - length
    out = np.empty((width, n + size * length + 1, n_levels))
    np.einsum("gal,gjl->ajl", places, weighted[:, :n], out=out[:, :n])
    out[:, :n] += within
    by_point = posterior.place_slopes
    if posterior.integral is not None:
        by_point = times(by_point, transposed(posterior.integral.shrinkage))
    for a in range(width):
        by_table = out[a, n:-1].reshape(size, length, n_levels)
        np.multiply(places[:, a, None], weighted[:, n:], out=by_table)
        by_table[:, :width] += posterior.probabilities[:, None] * by_point[:, a]
    out[:, -1] = -posterior.used_mean(posterior.used_places)
    return out.transpose(2, 0, 1)
