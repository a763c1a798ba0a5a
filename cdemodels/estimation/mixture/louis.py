"""One factor's part of the gradient and information, by Louis's formula.

The information is what known memberships would give, less the covariance of the score that they
would give. The parameters are the coefficients, then the factor's `Groups.table` row by row.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation.mixture.groups import Posterior


class Part(NamedTuple):
    """What the factor adds, with the other factors' memberships held.

    Attributes
    ----------
    gradient
        By the coefficients it has only what the factor's new probabilities change.
    known
        The diagonal of the information on the table if the memberships were known.
    movement
        (levels, width, parameters + 1): how each level's mean place follows each parameter, and
        last how the new probabilities have moved it.
    """

    gradient: Array
    information: Array
    known: Array
    movement: Array


def part(posterior: Posterior) -> Part:
    groups, sums, q = posterior.groups, posterior.sums, posterior.probabilities
    (size, length), width, (_, n, n_levels) = groups.table.shape, groups.width, sums.gradient.shape

    # A level's score if it were in each group: by the coefficients, and by that group's row.
    scores = np.empty((size, n + length, n_levels))
    np.subtract(sums.gradient, posterior.mean(sums.gradient), out=scores[:, :n])
    scores[:, n : n + width], scores[:, n + width :] = sums.score, groups.columns
    weighted = scores * q[:, None]
    products = weighted @ scores.transpose(0, 2, 1)
    means = weighted[:, n:].reshape(size * length, n_levels)

    weights = q[:, :, None]
    cross = (sums.cross.reshape(size, -1, n_levels) @ weights).reshape(size, width, n)
    curvature = (sums.curvature.reshape(size, -1, n_levels) @ weights).reshape(size, width, width)
    across = -products[:, n:, :n]
    across[:, :width] += cross
    known = _known_information(posterior, curvature)
    own = known + means @ means.T
    own.reshape(size, length, size, length)[range(size), :, range(size)] -= products[:, n:, n:]
    across = across.reshape(size * length, n)
    information = np.block([[-products[:, :n, :n].sum(axis=0), across.T], [across, own]])

    by_table = means.sum(axis=1).reshape(size, length) - groups.ridge * groups.table
    by_table[:, width:] -= groups.priors @ groups.columns.T * (n_levels / groups.priors.shape[1])
    by_coefficient = -(scores[:, :n] @ posterior.used[:, :, None]).sum(axis=0)[:, 0]
    gradient = np.concatenate([by_coefficient, by_table.ravel()])
    return Part(gradient, information, np.diag(known), _movement(posterior, weighted))


def _known_information(posterior: Posterior, curvature: Array) -> Array:
    """On the table: each point's curvature, and that of a multinomial logit."""
    groups, n_levels = posterior.groups, posterior.used.shape[1]
    (size, length), width = groups.table.shape, groups.width
    weighted = groups.priors[:, None] * groups.columns
    logit = -np.tensordot(weighted, weighted, (2, 2))
    logit[range(size), :, range(size)] += weighted @ groups.columns.T
    known = np.zeros((size, length, size, length))
    known[:, width:, :, width:] = logit * (n_levels / groups.priors.shape[1])
    known[range(size), :width, range(size), :width] = curvature
    return known.reshape(size * length, -1) + np.diag(groups.ridge.ravel())


def _movement(posterior: Posterior, weighted: Array) -> Array:
    places, (size, length), n = posterior.places, posterior.groups.table.shape, weighted.shape[1]
    (_, width, n_levels), n = places.shape, n - length
    out = np.empty((width, n + size * length + 1, n_levels))
    np.einsum("gal,gjl->ajl", places, weighted[:, :n], out=out[:, :n])
    for a in range(width):
        by_table = out[a, n:-1].reshape(size, length, n_levels)
        np.multiply(places[:, a, None], weighted[:, n:], out=by_table)
        by_table[:, :width] += posterior.following(a)
    out[:, -1] = -np.einsum("gl,gal->al", posterior.used, places)
    return out.transpose(2, 0, 1)
