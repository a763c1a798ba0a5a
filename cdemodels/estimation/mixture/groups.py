"""A factor's groups, and what its levels' rows say about which group each is in.

Arrays have the points on their first axis and the levels on their last.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cdemodels._runtime import blocks
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.rows.protocol import PointSums

# The membership columns of a factor that has none but the intercept.
CONSTANT = np.ones((1, 1))


def normalised(heights: Array, axis: int = 0) -> tuple[Array, Array]:
    """Probabilities in proportion to exp(heights), and the log of what they were divided by."""
    top = heights.max(axis=axis, keepdims=True)
    weights = np.exp(heights - top)
    total = weights.sum(axis=axis, keepdims=True)
    return weights / total, top + np.log(total)


def moments(points: Array, masses: Array) -> tuple[Array, Array]:
    """Each level's mean effect and its covariance, with the levels first."""
    means = points.T @ masses
    gaps = points[:, :, None] - means
    return means.T, np.einsum("gal,gbl->lab", gaps * masses[:, None], gaps)


@dataclass(frozen=True)
class Groups:
    """The distribution of one factor's effects.

    Attributes
    ----------
    table
        A row for each group: its point, then the coefficients of its log odds.
    columns
        (columns, levels): what those multiply, orthonormal and with ones first. Or `CONSTANT`.
    """

    table: Array
    columns: Array

    @classmethod
    def of(cls, points: Array, shares: Array, columns: Array) -> Groups:
        slopes = np.zeros((len(points), len(columns) - 1))
        return cls(np.column_stack([points, np.log(shares), slopes]), columns)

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
    def covariance(self) -> Array:
        gaps = self.points - self.shares @ self.points
        return (gaps.T * self.shares) @ gaps

    @property
    def ridge(self) -> Array:
        """The precision of the prior on each entry of `table`."""
        is_slope = np.arange(self.table.shape[1]) > self.width
        return np.tile(tuning.MEMBERSHIP_RIDGE * is_slope, (len(self.table), 1))

    @property
    def penalty(self) -> float:
        return 0.5 * float(np.vdot(self.ridge, np.square(self.table)))

    def moved(self, change: Array) -> Groups:
        return replace(self, table=self.table + change.reshape(self.table.shape))

    def given(self, columns: Array | None) -> Groups:
        """The same distribution for other levels, which have these columns if it uses any."""
        return Groups(self.table, CONSTANT if columns is None else columns)

    def drawn(self, rng: np.random.Generator, n_levels: int) -> Array:
        """Effects for the levels of `columns`, or without covariates for any number of levels."""
        return self.points[(rng.random(n_levels) > self.priors.cumsum(axis=0)[:-1]).sum(axis=0)]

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
        """At each point: the parabola, and about the most that the likelihood itself can be.

        Under a log or logit link, the curvature falls off no faster than exp(-distance).
        """
        gaps = points[:, :, None] - self.centres
        rise = np.einsum("gal,al->gl", gaps, self.score)
        fall = np.einsum("gal,abl,gbl->gl", gaps, self.curvature, gaps) / 2
        if is_parabola:
            return (heights := rise - fall), heights
        return rise - fall, rise - fall / (1 + np.sqrt(np.einsum("gal,gal->gl", gaps, gaps)) / 2)


class Posterior:
    """A factor's memberships, given a pass in which they had the probabilities `used`.

    Attributes
    ----------
    probabilities
        The best ones, if all else is held.
    divergence, gain
        What `used` cost the bound beside the sum of M, and what the best would add to it.
    """

    def __init__(self, groups: Groups, sums: PointSums, used: Array, is_concave: bool) -> None:
        self.groups, self.sums, self.used, self.is_concave = groups, sums, used, is_concave
        self.is_summed = used > 0
        self.heights = np.where(self.is_summed, sums.height + groups.log_priors, -np.inf)
        self.probabilities, totals = normalised(self.heights)
        logs = np.log(np.maximum(used, tuning.LEAST_MASS))
        self.divergence = float(np.vdot(used, logs - groups.log_priors))
        self.gain = float((totals[0] - np.einsum("gl,gl->l", used, sums.height)).sum())
        self.gain += self.divergence

    def mean(self, values: Array) -> Array:
        return np.einsum("gl,g...l->...l", self.probabilities, values)

    @cached_property
    def parabolas(self) -> Parabolas:
        centres = self.groups.points.T @ self.probabilities
        curvature = self.mean(self.sums.curvature)
        if not self.is_concave:
            curvature = blocks.mirrored(curvature.transpose(2, 0, 1)).transpose(1, 2, 0)
        return Parabolas(centres, self.mean(self.sums.score), curvature)

    @cached_property
    def used_curvature(self) -> Array:
        """(levels, width, width): the blocks of Z'WZ for the pass's own w."""
        return np.einsum("gl,gabl->lab", self.used, self.sums.curvature, order="C")

    @cached_property
    def softness(self) -> Array:
        """(width, width, levels): the inverse of each level's curvature."""
        stack = self.used_curvature if self.is_concave else blocks.mirrored(self.used_curvature)
        ridge = tuning.ROUNDING * np.trace(blocks.mean_block(stack)) + tuning.LEAST_MASS
        return blocks.invert(stack + ridge * np.eye(self.groups.width))[0].transpose(1, 2, 0)

    @cached_property
    def places(self) -> Array:
        """Where the other factors' levels feel each point to be, from the level's mean.

        For gaussian rows that is the point itself, less the mean. It is also taken where the rows'
        curvatures can cancel, as their sum is then no measure of a change in the score.
        """
        if not self.is_concave:
            return self.groups.points[:, :, None] - self.parabolas.centres
        return np.einsum("abl,gbl->gal", self.softness, self.parabolas.score - self.sums.score)

    def following(self, a: int) -> Array:
        """(points, width, levels): how effect a of each level's mean place follows each point."""
        q = self.probabilities[:, None]
        if not self.is_concave:
            return q * np.eye(self.groups.width)[a, :, None]
        return q * np.einsum("bl,gbcl->gcl", self.softness[a], self.sums.curvature)

    @cached_property
    def spread(self) -> Array:
        """(levels, width, width): the covariance of `places`."""
        weighted = self.places * self.probabilities[:, None]
        return np.einsum("gal,gbl->lab", weighted, self.places, order="C")
