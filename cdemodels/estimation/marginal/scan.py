"""The likelihood along one variance, from a peak's own solves and with no pass over the rows.

docs/derivation.md gives the formula. It is exact for one factor and gaussian rows.
"""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace

# A scan sums levels whose odds, of learnt to unlearnt variance, are within a fifth of each other.
_BINS_PER_OCTAVE = 4
# A scan runs from these odds for the largest level to those for a typical one, and at least so far.
_LOWEST_ODDS, _HIGHEST_ODDS, _LEAST_REACH = 1e-2, 1e3, 64
# Of the locations' information. Less than this is lost in a scan's own error.
_LEAST_INFORMATION_LEFT = 0.02
# A bump this shallow is rounding error. One this much higher needs no valley before it.
_SHALLOWEST_VALLEY, _CLEAR_GAIN = 1e-3, 1.0
# A peak is worth a search unless it is this far below, and half the valley's depth besides.
_SCAN_MARGIN = 10.0


class Scan:
    """One principal axis of factor k. `whitening` is a root of the locations' covariance."""

    def __init__(
        self, laplace: Laplace, at: Evaluation, k: int, axis: int, whitening: Array
    ) -> None:
        factor, n = laplace.layout.factors[k], laplace.n_locations
        self.has_dispersion, self.is_restricted = n < laplace.n_coefficients, laplace.is_restricted
        self.nobs = laplace.problem.rows.nobs - n * self.is_restricted
        reliability = np.abs(at.reliability[k][:, axis]).clip(
            tuning.LEAST_RELIABILITY, 1 - tuning.LEAST_RELIABILITY
        )
        bins = (
            (_BINS_PER_OCTAVE * np.log2(reliability / (1 - reliability))).round().astype(np.int16)
        )
        order = np.argsort(bins, kind="stable")
        firsts = np.append(0, np.flatnonzero(np.diff(bins[order])) + 1)
        adjustments, own = (
            factor.of(at.solution.vectors)[:, axis, :n],
            factor.of(at.whitened)[:, axis],
        )

        def products(levels: Array) -> Array:
            columns = np.column_stack([np.dot(adjustments[levels], whitening), own[levels]])
            return np.dot(columns.T, columns)

        own_sums = (
            bins[order[firsts]],
            np.diff(firsts, append=len(order)),
            np.add.reduceat(reliability[order], firsts),
            np.array(list(map(products, np.split(order, firsts[1:])))),
        )
        labels, *sums = map(np.concatenate, zip(*factor.gathered(own_sums), strict=True))
        order = np.argsort(labels, kind="stable")
        firsts = np.unique(labels[order], return_index=True)[1]
        self.counts, total, self.products = (np.add.reduceat(s[order], firsts) for s in sums)
        self.reliability = total / self.counts

    @property
    def between_information(self) -> Array:
        """The share of their information that the locations would lose to an infinite variance."""
        return np.einsum("l,lab->ab", 1 / self.reliability, self.products)[:-1, :-1]

    def heights(self, ratios: Array) -> Array:
        """The gain in log-likelihood at these multiples of the variance, after refitting."""
        totals = 1 + np.outer(ratios - 1, self.reliability)
        gains = np.tensordot((ratios - 1)[:, None] / totals, self.products, 1)
        lost, vectors = np.linalg.eigh(gains[:, :-1, :-1])
        pulls = np.einsum("ta,tab->tb", gains[:, -1, :-1], vectors)
        left = np.maximum(1 - lost, np.clip(1 / ratios, _LEAST_INFORMATION_LEFT, 1)[:, None])
        gain = gains[:, -1, -1] + (pulls**2 / left).sum(axis=1)
        if self.has_dispersion:
            gain = -self.nobs * np.log(np.maximum(1 - gain / self.nobs, tuning.NEGLIGIBLE))
        if self.is_restricted:
            gain -= np.log(np.maximum(1 - lost, np.minimum(1 / ratios, 1)[:, None])).sum(axis=1)
        return (gain - np.log(totals) @ self.counts) / 2

    def other_peaks(self, largest_ratio: float) -> list[float]:
        """The multiples of the variance at which there may be a rival peak."""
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
