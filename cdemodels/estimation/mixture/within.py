"""Variation within groups: a level's effects are u = a + L b, with b standard normal.

Under a log-likelihood that is a parabola, b has a normal posterior, and integrating it out leaves
another parabola in the point a. Arrays have the groups first and the levels last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.rows.layout import Factor

# The most of b's prior precision that rows which are not concave are taken to cancel.
_MOST_CANCELLED = 0.7


def times(matrices: Array, other: Array) -> Array:
    """Each (group, level)'s matrix times its vector or matrix."""
    if matrices.shape[1] == 1:
        return (matrices if other.ndim == 4 else matrices[:, 0]) * other
    return np.einsum("gabl,gb...l->ga...l", matrices, other)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def inner(left: Array, right: Array) -> Array:
    """For each (group, level), the sum of the products of two vectors' or matrices' entries."""
    return (left * right).sum(axis=tuple(range(1, left.ndim - 1)))


def outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None]


def _stacked(matrices: Array) -> Array:
    """With the matrices' own axes last, as NumPy's linear algebra takes them."""
    return np.moveaxis(matrices, -1, 1)


def _logdet(matrices: Array) -> Array:
    if matrices.shape[1] == 1:
        return np.log(matrices[:, 0, 0])
    return np.linalg.slogdet(_stacked(matrices))[1]


def _inverse(matrices: Array) -> Array:
    if matrices.shape[1] == 1:
        return 1 / matrices
    return np.moveaxis(np.linalg.inv(_stacked(matrices)), 1, -1)


def _congruence(root: Array, matrices: Array) -> Array:
    return times(root, times(matrices, transposed(root)))


def free_entries(factor: Factor) -> tuple[Array, Array]:
    """The rows and columns of L that are parameters: the lower triangle of each block."""
    pairs = [(a, b) for t in factor.terms for a in t.positions for b in t.positions if a >= b]
    return tuple(np.array(pairs).T)


class Deviations(NamedTuple):
    """A normal distribution of b, for each level if it were in each group."""

    means: Array
    covariances: Array

    def divergence(self) -> Array:
        """The Kullback-Leibler divergence from the standard normal prior."""
        traces = np.einsum("gaal->gl", self.covariances) - self.means.shape[1]
        return (inner(self.means, self.means) + traces - _logdet(self.covariances)) / 2

    def scaled(self, root: Array) -> tuple[Array, Array]:
        """The mean and covariance of L b."""
        root = root.reshape(-1, *root.shape[-2:], 1)
        return times(root, self.means), _congruence(root, self.covariances)

    def nodes(self, standard: Array) -> tuple[Array, Array]:
        """Move (width, nodes) of a standard normal to these distributions, with nodes after groups.

        Also returns the log of the prior's density over this one's, at each node.
        """
        roots = np.linalg.cholesky(_stacked(self.covariances))
        nodes = self.means[:, None] + np.einsum("glab,bj->gjal", roots, standard)
        squares = np.square(standard).sum(axis=0)[:, None] - np.square(nodes).sum(axis=2)
        return nodes, (squares + _logdet(self.covariances)[:, None]) / 2


def with_proper_posterior(root: Array, curvature: Array) -> Array:
    """Shrink any curvature that is so far below zero that b would have no normal posterior."""
    whitened = _congruence(root.T[None, :, :, None], curvature)
    least = np.linalg.eigvalsh(_stacked(np.nan_to_num(whitened)))[:, None, None, :, 0]
    return curvature / np.maximum(-least / _MOST_CANCELLED, 1.0)


class Integral:
    """The integral over b of the exponential of a parabola with this `score` and `curvature` C.

    Those are taken at the point a. `root` is L, or one L for each entry of the first axis.

    Attributes
    ----------
    deviations
        b's posterior.
    shift, covariance
        The posterior mean and covariance V of L b.
    rise
        The log of the integral, less the parabola's height at a.
    score, curvature
        The derivatives of that log by a. Its derivative by T is (score score' - curvature) / 2.
    """

    def __init__(self, root: Array, score: Array, curvature: Array) -> None:
        turned = transposed(root.reshape(-1, *root.shape[-2:], 1))
        self._identity, self._given = np.eye(score.shape[1])[:, :, None], curvature
        precision = self._identity + _congruence(turned, curvature)
        inverse = _inverse(precision)
        means = times(inverse, times(turned, score))
        shape = (len(means), *inverse.shape[1:])
        self.deviations = Deviations(means, np.broadcast_to(inverse, shape))
        self.shift, self.covariance = self.deviations.scaled(root)
        self.rise = (inner(score, self.shift) - _logdet(precision)) / 2
        self.score = score - times(curvature, self.shift)

    @cached_property
    def shrinkage(self) -> Array:
        """I - C V. Its transpose is the derivative of the level's posterior mean by a."""
        return self._identity - times(self._given, self.covariance)

    @cached_property
    def curvature(self) -> Array:
        return times(self.shrinkage, self._given)
