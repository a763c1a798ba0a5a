"""A factor's groups, and quadratic approximations ("parabolas") to its levels' log-likelihoods.

Arrays have the points on their first axis and the levels on their last.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation import tuning
from cdemodels.rows.protocol import Components

# The membership columns of a factor that has none but the intercept.
CONSTANT = np.ones((1, 1))


def normalised(heights: Array, axis: int = 0) -> tuple[Array, Array]:
    """The softmax of `heights`, and their log-sum-exp."""
    top = heights.max(axis=axis, keepdims=True)
    weights = np.exp(heights - top)
    total = weights.sum(axis=axis, keepdims=True)
    return weights / total, top + np.log(total)


def moments(effects: Components) -> tuple[Array, Array]:
    """Each level's mean effect and its covariance, with the levels first."""
    masses = effects.masses
    means = (masses[:, None] * effects.means).sum(axis=0)
    gaps = effects.means - means
    covariances = np.einsum("gal,gbl->lab", gaps * masses[:, None], gaps)
    if effects.covariances is not None:
        covariances += np.einsum("gl,gabl->lab", masses, effects.covariances)
    return means.T, covariances


@dataclass(frozen=True)
class Groups:
    """The distribution of one factor's effects.

    Attributes
    ----------
    table
        A row for each group: its point, then the coefficients of its log odds.
    columns
        (columns, levels): what those multiply, orthonormal and with ones first. Or `CONSTANT`.
    root
        L, the Cholesky factor of the effects' covariance within a group. None if the groups are
        exact points.
    """

    table: Array
    columns: Array
    root: Array | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, points: Array, shares: Array, columns: Array, root: Array | None) -> Groups:
        slopes = np.zeros((len(points), len(columns) - 1))
        return cls(np.column_stack([points, np.log(shares), slopes]), columns, root=root)

    @property
    def width(self) -> int:
        return self.table.shape[1] - len(self.columns)

    @property
    def points(self) -> Array:
        return self.table[:, : self.width]

    @property
    def logits(self) -> Array:
        return self.table[:, self.width :]

    @cached_property
    def log_priors(self) -> Array:
        odds = self.logits @ self.columns
        return odds - normalised(odds)[1]

    @cached_property
    def priors(self) -> Array:
        """Each level's probabilities before its rows are seen. Without covariates, one column."""
        return np.exp(self.log_priors)

    @property
    def shares(self) -> Array:
        return self.priors.mean(axis=1)

    @property
    def within(self) -> Array:
        """T, the covariance within a group."""
        return np.zeros((self.width,) * 2) if self.root is None else self.root @ self.root.T

    @property
    def covariance(self) -> Array:
        gaps = self.points - self.shares @ self.points
        return (gaps.T * self.shares) @ gaps + self.within

    @property
    def ridge(self) -> Array:
        """The precision of the prior on each entry of `table`."""
        is_slope = np.arange(self.table.shape[1]) > self.width
        return np.tile(tuning.MEMBERSHIP_RIDGE * is_slope, (len(self.table), 1))

    @property
    def penalty(self) -> float:
        return 0.5 * float(np.vdot(self.ridge, np.square(self.table)))

    def given(self, columns: Array | None) -> Groups:
        """The same distribution for other levels, which have these columns if it uses any."""
        return Groups(self.table, CONSTANT if columns is None else columns, root=self.root)

    def drawn(self, rng: np.random.Generator, n_levels: int) -> Array:
        """Effects for the levels of `columns`, or without covariates for any number of levels."""
        drawn = self.points[(rng.random(n_levels) > self.priors.cumsum(axis=0)[:-1]).sum(axis=0)]
        return drawn if self.root is None else drawn + rng.normal(size=drawn.shape) @ self.root.T

    def mean_slopes(self) -> Array:
        """(width, points, table columns, levels): the derivatives of the prior mean by `table`."""
        gaps = self.points.T[:, :, None] - (self.points.T @ self.priors)[:, None]
        by_point = np.eye(self.width)[:, None, :, None] * self.priors[:, None]
        return np.concatenate([by_point, (gaps * self.priors)[:, :, None] * self.columns], axis=2)


class Parabolas(NamedTuple):
    """Each level's log-likelihood, to second order in its effects about `centres`."""

    centres: Array
    score: Array
    curvature: Array

    def heights(self, points: Array, is_parabola: bool) -> tuple[Array, Array]:
        """At each point: the approximation, and about the most that the log-likelihood can be.

        Under a log or logit link, the curvature falls off no faster than exp(-distance).
        """
        gaps = points[:, :, None] - self.centres
        rise = np.einsum("gal,al->gl", gaps, self.score)
        fall = np.einsum("gal,abl,gbl->gl", gaps, self.curvature, gaps) / 2
        if is_parabola:
            return (heights := rise - fall), heights
        return rise - fall, rise - fall / (1 + np.sqrt(np.einsum("gal,gal->gl", gaps, gaps)) / 2)
