"""Starting values ("seeds") for one factor's groups.

They come from EM on quadratic approximations to the levels' log-likelihoods, which takes no pass
over the rows.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import clip_eigenvalues
from cdemodels.estimation import tuning
from cdemodels.estimation.discrete import quantise
from cdemodels.estimation.mixture.groups import Parabolas, normalised
from cdemodels.estimation.mixture.within import Integral
from cdemodels.rows.levels import group_totals

# Levels share a bin if their estimates are within this many standard errors, and their curvatures
# within this many octaves.
_BIN_ERRORS, _BIN_OCTAVES = 0.25, 0.5
# A start's EM ends after this many rounds, or once a round gains less than this.
_SEED_ROUNDS, _SEED_GAIN = 60, 0.02
# A new point is tried at this many places, with each of these shares.
_SEED_PLACES, _SEED_SHARES = 24, (0.003, 0.03, 0.2)

# One round of EM keeps at least this share of the variance within groups, and at least this much of
# an average level's sampling variance. From zero, a search could not raise it again.
_KEPT_SHARE, _LEAST_WITHIN = 0.25, 0.02
# Where groups overlap EM soon becomes slow, and Newton's steps on the rows do better.
_OVERLAP_ROUNDS = 20


class Seed(NamedTuple):
    """`within` is the covariance within the groups, or None if they are exact."""

    points: Array
    shares: Array
    within: Array | None = None
    height: float = -np.inf


class BinnedLevels:
    """The levels, in bins of those whose parabolas are much the same.

    `entries` are the rows and columns of the free entries of the covariance within groups.
    """

    def __init__(
        self, parabolas: Parabolas, is_parabola: bool, entries: tuple[Array, Array]
    ) -> None:
        centres, score = parabolas.centres.T, parabolas.score.T
        curvature, self.width = parabolas.curvature.transpose(2, 0, 1), centres.shape[1]
        floor = tuning.LEAST_WEIGHT * np.trace(blocks.mean_block(curvature)) + tuning.LEAST_MASS
        self.ridge = floor * np.eye(self.width)
        curvature = curvature + self.ridge
        jumps = blocks.apply(blocks.invert(curvature)[0], score)
        linear = score + blocks.apply(curvature, centres)
        if not is_parabola:
            jumps = jumps.clip(-tuning.LONGEST_FIRST_JUMP, tuning.LONGEST_FIRST_JUMP)
        estimates = centres + jumps

        octaves = np.rint(np.log2(np.einsum("laa->la", curvature)) / _BIN_OCTAVES)
        widths = _BIN_ERRORS * np.exp2(-octaves * (_BIN_OCTAVES / 2))
        bins: Array = np.zeros(len(centres))
        for own, places in zip(octaves.T, np.rint(estimates / widths).T, strict=True):
            for key in (own, places):
                bins = bins * (np.ptp(key) + 1) + (key - key.min())
            bins = np.unique(bins, return_inverse=True)[1]
        self.counts = np.bincount(bins).astype(float)

        def means(values: Array) -> Array:
            return (group_totals(bins, values, len(self.counts)).T / self.counts).T

        self.linear, self.curvature, self.estimates = map(means, (linear, curvature, estimates))
        self.quadratics = quantise.quadratic(self.linear, self.curvature).T.copy()
        self.rises: Array | float = 0.0
        self.units = np.zeros((len(entries[0]), self.width, self.width))
        self.units[(range(len(self.units)), *entries)] = 1.0
        self.units = np.maximum(self.units, self.units.swapaxes(1, 2))
        self.least = _LEAST_WITHIN / np.trace(blocks.mean_block(curvature))

    def _integrated(self, within: Array | None) -> BinnedLevels:
        """The parabolas in the points, once variation with this covariance is integrated out.

        With a stack of covariances, each array gains a first axis for them.
        """
        if within is None:
            return self
        by_level = self.linear.T[None], self.curvature.transpose(1, 2, 0)[None]
        found, binned = Integral(np.linalg.cholesky(within), *by_level), copy.copy(self)
        own = np.s_[:] if within.ndim == 3 else 0
        flat = found.curvature.reshape(len(found.score), self.width**2, -1)
        binned.quadratics = np.concatenate([found.score, -flat / 2], axis=1)[own]
        binned.linear, binned.rises = np.moveaxis(found.score, -1, 1)[own], found.rise[own]
        binned.curvature = np.moveaxis(found.curvature, -1, 1)[own]
        return binned

    def _heights(self, points: Array) -> Array:
        features = quantise.with_products(points.reshape(-1, self.width))
        return features.reshape(*points.shape[:-1], -1) @ self.quadratics

    def posterior(self, points: Array, shares: Array) -> tuple[Array, Array]:
        """For one start or several: each bin's probabilities, and its log-likelihood."""
        masses, totals = normalised(self._heights(points) + np.log(shares)[..., None], -2)
        return masses, totals[..., 0, :]

    def improved(self, starts: list[Seed]) -> list[Seed]:
        """EM from all these starts at once. The distinct outcomes, best first."""
        points, shares = np.array([s.points for s in starts]), np.array([s.shares for s in starts])
        within, heights = None, np.full(len(starts), -np.inf)
        if starts[0].within is not None:
            within = clip_eigenvalues(np.array([s.within for s in starts]), self.least)
        for _ in range(_SEED_ROUNDS if within is None else _OVERLAP_ROUNDS):
            binned = self._integrated(within)
            masses, totals = binned.posterior(points, shares)
            before, heights = heights, (totals + binned.rises) @ self.counts
            if np.abs(heights - before).max() < _SEED_GAIN:
                break
            masses *= self.counts
            # Half a level is added, so that no group is emptied before it has been fitted to the
            # rows.
            shares = (masses.sum(axis=2) + 0.5 / len(self.counts)) / self.counts.sum()
            shares /= shares.sum(axis=1, keepdims=True)
            flat = binned.curvature.reshape(*binned.curvature.shape[:-2], -1)
            curvature = (masses @ flat).reshape(*points.shape, self.width) + self.ridge
            linear = masses @ binned.linear + points @ self.ridge
            points = np.linalg.solve(curvature, linear[..., None])[..., 0]
            within = None if within is None else binned.scored(within, points, masses)
        order = np.argsort(-heights, kind="stable")
        distinct = order[-np.diff(heights[order], prepend=np.inf) > tuning.SAME_SEED]
        return [
            Seed(points[i], shares[i], None if within is None else within[i], float(heights[i]))
            for i in distinct
        ]

    def scored(self, within: Array, points: Array, masses: Array) -> Array:
        """A step of Fisher scoring for each start's covariance within groups."""
        scores = self.linear[:, None] - np.einsum("slab,sgb->sgla", self.curvature, points)
        weighted = self.curvature * self.counts[:, None, None]
        excess = np.einsum("sgla,sglb->sab", scores * masses[..., None], scores)
        slopes = np.einsum("sab,eab->se", excess - weighted.sum(axis=1), self.units)
        squares = np.einsum("slab,slcd->sabcd", weighted, self.curvature)
        information = np.einsum("sabcd,ebc,fda->sef", squares, self.units, self.units)
        steps = np.linalg.solve(information, slopes[..., None])[..., 0]
        kept = _KEPT_SHARE * within
        added = clip_eigenvalues(within - kept + np.tensordot(steps, self.units, 1))
        return clip_eigenvalues(kept + added, self.least)

    def clustered(self, size: int, rng: np.random.Generator | None = None) -> Seed:
        """Algorithm 1's start: k-means of the levels' estimates, which `rng` first perturbs."""
        # There may be fewer bins than points.
        taken = np.arange(max(size, len(self.counts))) % len(self.counts)
        values, precision = self.estimates[taken], np.einsum("laa->l", self.curvature)[taken]
        weights = precision * self.counts[taken]
        if rng is not None:
            values = values + rng.normal(size=values.shape) / np.sqrt(precision + 1)[:, None]
            weights = weights * rng.exponential(size=len(weights))
        points, members = quantise.quantise(values, weights, size)
        counts = np.bincount(members, self.counts[taken], size) + 0.5
        return Seed(points, counts / counts.sum())

    def split(self, seed: Seed) -> Seed:
        """Halve the group whose levels vary most beyond their own errors, along that axis."""
        masses = self.posterior(seed.points, seed.shares)[0] * self.counts
        scores = self.linear - np.einsum("lab,gb->gla", self.curvature, seed.points)
        expected = np.tensordot(masses, self.curvature, 1)
        excess = (scores * masses[:, :, None]).transpose(0, 2, 1) @ scores - expected
        values, vectors = np.linalg.eigh(excess)
        squares = masses @ np.square(np.einsum("laa->l", self.curvature)) + tuning.LEAST_MASS
        g = int((values[:, -1] / np.sqrt(squares)).argmax())
        variance = max(values[g, -1], np.trace(expected[g]) * _BIN_ERRORS) / squares[g]
        step = np.sqrt(variance) * vectors[g, :, -1]
        points, shares = np.vstack([seed.points, seed.points[g] + step]), seed.shares.copy()
        points[g] -= step
        shares[g] /= 2
        return Seed(points, np.append(shares, shares[g]), seed.within)

    def added(self, seed: Seed) -> Seed:
        """Add a point where one gains most, among the estimates of the levels that fit worst."""
        totals = self.posterior(seed.points, seed.shares)[1]
        tops = np.einsum("lj,jl->l", quantise.with_products(self.estimates), self.quadratics)
        places = self.estimates[np.argsort(totals - tops, kind="stable")[:_SEED_PLACES]]
        ratios, shares = self._heights(places) - totals, np.array(_SEED_SHARES)[:, None, None]
        gains = np.logaddexp(np.log1p(-shares), np.log(shares) + ratios) @ self.counts
        best, place = np.unravel_index(gains.argmax(), gains.shape)
        share = _SEED_SHARES[best]
        points = np.vstack([seed.points, places[place]])
        return Seed(points, np.append(seed.shares * (1 - share), share), seed.within)

    def _merged(self, seed: Seed) -> Seed:
        """Join the two points that differ least, for their shares."""
        gaps = np.square(seed.points[:, None] - seed.points).sum(axis=2)
        costs = gaps / np.add.outer(1 / seed.shares, 1 / seed.shares)
        np.fill_diagonal(costs, np.inf)
        pair = list(np.unravel_index(costs.argmin(), costs.shape))
        share = seed.shares[pair].sum()
        points = np.vstack([np.delete(seed.points, pair, 0), seed.shares[pair] @ seed.points[pair]])
        points[-1] /= share
        return Seed(points, np.append(np.delete(seed.shares, pair), share), seed.within)

    def _with_variance(self, seed: Seed) -> Seed:
        """The same groups, with an average level's sampling variance within them."""
        return seed._replace(within=self.least / _LEAST_WITHIN * np.eye(self.width))

    def random_seed(self, size: int, has_within: bool, rng: np.random.Generator) -> Seed:
        """A random start."""
        seed = self.clustered(size, rng)
        return self.improved([self._with_variance(seed)])[0] if has_within else seed

    def seeds(self, size: int, has_within: bool, near: Seed | None = None) -> list[Seed]:
        """Starts of this size, best first: a fresh one, and any that are a step from `near`."""
        starts, change = [self.clustered(size)], None if near is None else size - len(near.points)
        binned = self._integrated(near.within if near and has_within else None)
        if near is not None and change == 1:
            starts += [binned.split(near), binned.added(near)]
        elif near is not None and change == -1:
            starts.append(self._merged(near))
        elif near is not None and change == 0:
            starts.append(near)
        if not has_within:
            return self.improved([seed._replace(within=None) for seed in starts])
        return self.improved([self._with_variance(s) if s.within is None else s for s in starts])
