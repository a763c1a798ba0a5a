"""The likelihood along one variance, from a peak's own solves and with no pass over the rows.

Scaling the variance along an axis by t changes twice the log-likelihood of gaussian rows by

    sum over levels of  (t - 1) (b - C d)^2 / (1 + (t - 1) D) - log(1 + (t - 1) D),  less d'J d.

Here b is a level's whitened effect, D the share of its variance that has been learnt, d a move of
the locations, C how b gives way to it, and J their information. That is exact for one factor.
Otherwise it ignores that a factor's levels are correlated through the other factors.
"""

from __future__ import annotations

import numpy as np

from cdemodels._runtime.matrices import inverse_root
from cdemodels._types import Array
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace

# Levels whose odds D / (1 - D) are within a fifth of each other are summed first.
_BINS_PER_OCTAVE = 4
# A scan runs from these odds for the largest level to those for a typical one, and at least so far.
_LOWEST_ODDS, _HIGHEST_ODDS, _LEAST_REACH = 1e-2, 1e3, 64
# Of J, since less than this is lost in the scan's own error.
_LEAST_INFORMATION_LEFT = 0.02
# A bump this shallow is rounding error. One this much higher needs no valley before it.
_SHALLOWEST_VALLEY, _CLEAR_GAIN = 1e-3, 1.0
# A peak is worth a search unless it is this far below, and half the valley's depth besides.
_MARGIN = 10.0


class Scan:
    """One principal axis of factor k."""

    def __init__(self, laplace: Laplace, at: Evaluation, k: int, axis: int) -> None:
        factor, n = laplace.layout.factors[k], laplace.n_locations
        self.information = at.information[:n, :n]
        self.has_spread, self.nobs = n < laplace.n_coefficients, laplace.problem.rows.nobs
        learnt = at.learnt[k][:, axis].clip(1e-14, 1 - 1e-14)
        bins = (_BINS_PER_OCTAVE * np.log2(learnt / (1 - learnt))).round().astype(np.int16)
        order = np.argsort(bins, kind="stable")
        firsts = np.append(0, np.flatnonzero(np.diff(bins[order])) + 1)
        columns = factor.of(at.solution.vectors)[order, axis, : n + 1]
        columns[:, n] = factor.of(at.whitened)[order, axis]
        self.counts = np.diff(firsts, append=len(order))
        self.learnt = np.add.reduceat(learnt[order], firsts) / self.counts
        self.products = np.array([part.T @ part for part in np.split(columns, firsts[1:])])

    @property
    def between_information(self) -> Array:
        """The part of J that an infinite variance would take away."""
        return np.einsum("l,lab->ab", 1 / self.learnt, self.products)[:-1, :-1]

    def heights(self, ratios: Array) -> Array:
        """The gain in log-likelihood at each t, with the locations and any spread refitted."""
        totals = 1 + np.outer(ratios - 1, self.learnt)
        gains = np.tensordot((ratios - 1)[:, None] / totals, self.products, 1)
        whitening = inverse_root(self.information)
        lost, vectors = np.linalg.eigh(whitening.T @ gains[:, :-1, :-1] @ whitening)
        pulls = np.einsum("ta,tab->tb", gains[:, -1, :-1] @ whitening, vectors)
        left = np.maximum(1 - lost, np.clip(1 / ratios, _LEAST_INFORMATION_LEFT, 1)[:, None])
        gain = gains[:, -1, -1] + (pulls**2 / left).sum(axis=1)
        if self.has_spread:
            gain = -self.nobs * np.log(np.maximum(1 - gain / self.nobs, 1e-9))
        return (gain - np.log(totals) @ self.counts) / 2

    def other_peaks(self, largest_ratio: float) -> list[float]:
        """The values of t at which there may be a rival peak."""
        odds = self.learnt / (1 - self.learnt)
        typical = np.exp(self.counts @ np.log(odds) / self.counts.sum())
        highest = min(max(_HIGHEST_ODDS / typical, _LEAST_REACH), largest_ratio)
        here = max(int(np.log2(odds[-1] / _LOWEST_ODDS)), 0)
        ratios = 2.0 ** np.arange(-here, np.log2(max(highest, 1.5)))
        heights = self.heights(ratios)
        beside = np.concatenate([[-np.inf], heights, [-np.inf]])
        found = []
        for j in np.flatnonzero((heights > beside[:-2]) & (heights >= beside[2:])).tolist():
            valley = heights[min(j, here) : max(j, here) + 1].min()
            is_apart = min(heights[j], 0) - valley > _SHALLOWEST_VALLEY or heights[j] > _CLEAR_GAIN
            if is_apart and heights[j] > valley / 2 - _MARGIN:
                found.append(float(ratios[j]))
        return found
