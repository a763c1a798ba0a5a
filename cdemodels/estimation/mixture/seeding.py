"""Starts for one factor's groups: EM on its levels' parabolas, which takes no pass over rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cdemodels._runtime import blocks
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.discrete import quantise
from cdemodels.estimation.mixture.groups import Parabolas, normalised


class Seed(NamedTuple):
    points: Array
    shares: Array
    height: float = -np.inf


class Seedbed:
    """The levels, in bins of those whose parabolas are much the same."""

    def __init__(self, parabolas: Parabolas, is_parabola: bool) -> None:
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

        octaves = np.rint(np.log2(np.einsum("laa->la", curvature)) / tuning.BIN_OCTAVES)
        widths = tuning.BIN_ERRORS * np.exp2(-octaves * (tuning.BIN_OCTAVES / 2))
        bins: Array = np.zeros(len(centres))
        for own, places in zip(octaves.T, np.rint(estimates / widths).T, strict=True):
            for key in (own, places):
                bins = bins * (np.ptp(key) + 1) + (key - key.min())
            bins = np.unique(bins, return_inverse=True)[1]
        self.counts = np.bincount(bins).astype(float)

        def means(values: Array) -> Array:
            return (quantise.totals(bins, values, len(self.counts)).T / self.counts).T

        self.linear, self.curvature, self.estimates = map(means, (linear, curvature, estimates))
        self.quadratics = quantise.quadratic(self.linear, self.curvature).T.copy()

    def _heights(self, points: Array) -> Array:
        flat = quantise.with_products(points.reshape(-1, self.width)) @ self.quadratics
        return flat.reshape(*points.shape[:-1], -1)

    def _posterior(self, points: Array, shares: Array) -> tuple[Array, Array]:
        """For one start or several: each bin's probabilities, and its log-likelihood."""
        masses, totals = normalised(self._heights(points) + np.log(shares)[..., None], -2)
        return masses, totals[..., 0, :]

    def improved(self, starts: list[Seed]) -> list[Seed]:
        """EM from all these starts at once. The distinct outcomes, best first."""
        points, shares = np.array([s.points for s in starts]), np.array([s.shares for s in starts])
        flat, heights = self.curvature.reshape(len(self.counts), -1), np.full(len(starts), -np.inf)
        for _ in range(tuning.SEED_ROUNDS):
            masses, totals = self._posterior(points, shares)
            before, heights = heights, totals @ self.counts
            if (heights - before).max() < tuning.SEED_GAIN:
                break
            masses *= self.counts
            # The half level keeps a point from dying before the rows themselves have been asked.
            shares = (masses.sum(axis=2) + 0.5 / len(self.counts)) / self.counts.sum()
            shares /= shares.sum(axis=1, keepdims=True)
            stiffness = (masses @ flat).reshape(*points.shape, self.width) + self.ridge
            pulls = masses @ self.linear + points @ self.ridge
            points = np.linalg.solve(stiffness, pulls[..., None])[..., 0]
        order = np.argsort(-heights, kind="stable")
        distinct = order[-np.diff(heights[order], prepend=np.inf) > tuning.SAME_SEED]
        return [Seed(points[i], shares[i], float(heights[i])) for i in distinct]

    def clustered(self, size: int, rng: np.random.Generator | None = None) -> Seed:
        """Algorithm 1's start: k-means of the levels' estimates, which `rng` first shakes."""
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

    def _split(self, seed: Seed) -> Seed:
        """Halve the group whose levels vary most beyond their own errors, along that axis."""
        masses = self._posterior(seed.points, seed.shares)[0] * self.counts
        scores = self.linear - np.einsum("lab,gb->gla", self.curvature, seed.points)
        expected = np.tensordot(masses, self.curvature, 1)
        excess = (scores * masses[:, :, None]).transpose(0, 2, 1) @ scores - expected
        values, vectors = np.linalg.eigh(excess)
        squares = masses @ np.square(np.einsum("laa->l", self.curvature)) + tuning.LEAST_MASS
        g = int((values[:, -1] / np.sqrt(squares)).argmax())
        variance = max(values[g, -1], np.trace(expected[g]) * tuning.BIN_ERRORS) / squares[g]
        reach = np.sqrt(variance) * vectors[g, :, -1]
        points, shares = np.vstack([seed.points, seed.points[g] + reach]), seed.shares.copy()
        points[g] -= reach
        shares[g] /= 2
        return Seed(points, np.append(shares, shares[g]))

    def _added(self, seed: Seed) -> Seed:
        """Add a point where one gains most, among the estimates of the levels that fit worst."""
        totals = self._posterior(seed.points, seed.shares)[1]
        tops = np.einsum("lj,jl->l", quantise.with_products(self.estimates), self.quadratics)
        places = self.estimates[np.argsort(totals - tops, kind="stable")[: tuning.SEED_PLACES]]
        ratios, shares = self._heights(places) - totals, np.array(tuning.SEED_SHARES)[:, None, None]
        gains = np.logaddexp(np.log1p(-shares), np.log(shares) + ratios) @ self.counts
        best, place = np.unravel_index(gains.argmax(), gains.shape)
        share = tuning.SEED_SHARES[best]
        points = np.vstack([seed.points, places[place]])
        return Seed(points, np.append(seed.shares * (1 - share), share))

    def _merged(self, seed: Seed) -> Seed:
        """Join the two points that differ least, for their shares."""
        gaps = np.square(seed.points[:, None] - seed.points).sum(axis=2)
        costs = gaps / np.add.outer(1 / seed.shares, 1 / seed.shares)
        np.fill_diagonal(costs, np.inf)
        pair = list(np.unravel_index(costs.argmin(), costs.shape))
        share = seed.shares[pair].sum()
        points = np.vstack([np.delete(seed.points, pair, 0), seed.shares[pair] @ seed.points[pair]])
        points[-1] /= share
        return Seed(points, np.append(np.delete(seed.shares, pair), share))

    def seeds(self, size: int, near: Seed | None = None) -> list[Seed]:
        """Starts of this size, best first: a fresh one, and any that are a step from `near`."""
        starts, change = [self.clustered(size)], None if near is None else size - len(near.points)
        if near is not None and change == 1:
            starts += [self._split(near), self._added(near)]
        elif near is not None and change == -1:
            starts.append(self._merged(near))
        return self.improved(starts)
