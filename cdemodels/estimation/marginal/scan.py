"""The likelihood along one variance, from a peak's own solves and with no pass over the rows.

docs/derivation.md gives the formula. It is exact for one factor and gaussian rows.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace

# Levels are binned by the odds of their reliability, which lie between 2**-40 and 2**40.
_BINS_PER_OCTAVE, _N_BINS = 4, 328
# A scan runs from the variance that gives the largest level the first odds, to the variance that
# gives a typical level the second. It reaches at least this multiple of the present variance.
_LOWEST_ODDS, _HIGHEST_ODDS, _LEAST_REACH = 1e-2, 1e3, 64
# The locations keep at least this share of their information, as less is within a scan's own error.
_LEAST_INFORMATION_LEFT = 0.02
# A valley this shallow is rounding error. A point that is this much higher needs no valley before
# it.
_SHALLOWEST_VALLEY, _CLEAR_GAIN = 1e-3, 1.0
# A peak is worth a search unless it is lower than this one by this plus half the valley's depth.
_SCAN_MARGIN = 10.0


class Scan:
    """One principal axis of factor k. `whitening` is a root of the locations' covariance."""

    def __init__(
        self, laplace: Laplace, at: Evaluation, k: int, axis: int, whitening: Array
    ) -> None:
        factor, n = laplace.layout.factors[k], laplace.n_locations
        self.has_dispersion, self.is_restricted = n < laplace.n_coefficients, laplace.is_restricted
        self.nobs = laplace.problem.rows.nobs - n * self.is_restricted
        least = tuning.LEAST_RELIABILITY
        reliability = np.abs(at.reliability[k][:, axis]).clip(least, 1 - least)
        log_odds = np.log2(reliability / (1 - reliability))
        bins = (_BINS_PER_OCTAVE * log_odds).round().astype(np.int16) + _N_BINS // 2
        counts = factor.sum_by(bins, _N_BINS)
        used = np.flatnonzero(counts)
        self.counts = counts[used]
        self.reliability = factor.sum_by(bins, _N_BINS, reliability)[used] / self.counts
        adjustments = factor.of(at.solution.vectors)[:, axis, :n]
        own, order = factor.of(at.whitened)[:, axis], np.argsort(bins, kind="stable")

        def products(levels: Array) -> Array:
            columns = np.column_stack([np.dot(adjustments[levels], whitening), own[levels]])
            return factor.products(columns, columns)

        by_bin = np.split(order, bins[order].searchsorted(used[1:]))
        self.products = np.array(list(map(products, by_bin)))

    @property
    def between_information(self) -> Array:
        """The share of their information that the locations would lose to an infinite variance."""
        return np.einsum("l,lab->ab", 1 / self.reliability, self.products)[:-1, :-1]

    def heights(self, ratios: Array) -> Array:
        """The gain in log-likelihood at these multiples of the variance, after refitting."""
        totals = 1 + np.outer(ratios - 1, self.reliability)
        gains = np.tensordot((ratios - 1)[:, None] / totals, self.products, 1)
        lost, vectors = np.linalg.eigh(gains[:, :-1, :-1])
        slopes = np.einsum("ta,tab->tb", gains[:, -1, :-1], vectors)
        left = np.maximum(1 - lost, np.clip(1 / ratios, _LEAST_INFORMATION_LEFT, 1)[:, None])
        gain = gains[:, -1, -1] + (slopes**2 / left).sum(axis=1)
        if self.has_dispersion:
            gain = -self.nobs * np.log(np.maximum(1 - gain / self.nobs, tuning.NEGLIGIBLE))
        if self.is_restricted:
            gain -= np.log(np.maximum(1 - lost, np.minimum(1 / ratios, 1)[:, None])).sum(axis=1)
        return (gain - np.log(totals) @ self.counts) / 2

    def other_peaks(self, largest_ratio: float) -> list[float]:
        """The multiples of the variance at which there may be another peak."""
        odds = self.reliability / (1 - self.reliability)
        typical = np.exp(self.counts @ np.log(odds) / self.counts.sum())
        highest = min(max(_HIGHEST_ODDS / typical, _LEAST_REACH), largest_ratio)
        here = max(int(np.log2(odds[-1] / _LOWEST_ODDS)), 0)
        ratios = 2.0 ** np.arange(-here, max(np.log2(highest), 1))
        heights = self.heights(ratios)
        beside = np.concatenate([[-np.inf], heights, [-np.inf]])
        found = []
        for j in np.flatnonzero((heights > beside[:-2]) & (heights >= beside[2:])).tolist():
            valley = heights[min(j, here) : max(j, here) + 1].min()
            depth = min(heights[j], 0) - valley
            is_apart = depth > _SHALLOWEST_VALLEY or heights[j] > _CLEAR_GAIN
            if is_apart and heights[j] > valley / 2 - _SCAN_MARGIN:
                found.append(float(ratios[j]))
        return found
