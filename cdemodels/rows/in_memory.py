"""Rows that this process can read. `protocol.Passes` says what the methods mean."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.families.base import Family
from cdemodels.rows import elimination, outputs, summing
from cdemodels.rows.integrating import combinations, lead, rest
from cdemodels.rows.layout import Layout
from cdemodels.rows.protocol import Grid, WholeRows, unit_sums
from cdemodels.rows.sorted_rows import SortedRows

_INTEGRATED_BLOCK_ROWS, _MOST_CUTS = 16_384, 4
# Binning drops this many of a float's last bits, which keeps whole numbers up to 512 apart.
_FINE_BITS = np.uint64(44)


class Rows(SortedRows):
    sums = summing.sums
    log_constant = summing.log_constant
    eliminate = elimination.eliminate
    eliminated_blocks = elimination.eliminated_blocks
    n_linked_pairs = elimination.n_linked_pairs
    linked_pairs = elimination.linked_pairs
    parents = elimination.parents
    schur_complement = elimination.schur_complement
    leverages = elimination.leverages
    fitting_grid = lead.fitting_grid
    log_integrands = rest.log_integrands
    integral_slopes = rest.integral_slopes
    mixture_sums = combinations.mixture_sums
    linear_predictor = outputs.linear_predictor
    influence = outputs.influence

    @cached_property
    def multiplier_products(self) -> Array:
        if self.multipliers is None:
            return np.ones((len(self.index) + 1, len(self.index) + 1))

        def products(rows: slice) -> Array:
            z = np.asarray(self.multipliers)[:, rows]
            return np.dot(z if self.weights is None else z * self.weights[rows], z.T)

        return self.total(products) / self.total_weight

    def largest_multiplier(self, k: int) -> float:
        z = self.multipliers_of(k)
        return float(workers.largest("largest multiplier", max(z.max(), -z.min())))

    def _outcomes(self) -> tuple[Array, Array | None]:
        """The response and its weights. Workers exchange the means and weights of narrow bins."""
        if workers.is_alone():
            return self.y, self.weights
        parts = []
        for rows in self.spans:
            weights = np.ones_like(self.y[rows]) if self.weights is None else self.weights[rows]
            parts.append(_binned(self.y[rows], weights))
        return _binned(*np.hstack(workers.gathered("binned response", _binned(*np.hstack(parts)))))

    def start(self, family: Family) -> Array:
        level, values = family.start(*self._outcomes())
        if self.offset is not None:
            mean_offset = float(self.mean(self.offset.__getitem__))
            level -= mean_offset
            values = values + mean_offset if family.has_thresholds else values
        beta = np.zeros(self.n_columns)
        if self.has_intercept:
            beta[0] = level
        elif not family.has_thresholds:
            beta = level * unit_sums(self).gradient / self.total_weight
        return np.concatenate([beta, np.asarray(values, dtype=float)])

    def tilted(self, variances: Array | None) -> Rows:
        other = copy.copy(self)
        other.tilt = variances
        return other

    def integrated(self, grid: Grid) -> Rows:
        other = copy.copy(self)
        # Rows now cost more, and unequally, so threads need more blocks to share them evenly.
        count = min(1 + self.n_rows // _INTEGRATED_BLOCK_ROWS, _MOST_CUTS)
        other.row_blocks = [
            part for row_block in self.row_blocks for part in self.even_runs(row_block, count)
        ]
        other.grid = grid
        return other

    def whole_rows(self) -> WholeRows | None:
        if not workers.is_alone():
            return None
        layout, ones = self.layout, np.ones(self.n_rows)
        return WholeRows(
            self.codes(layout.lead),
            self.index,
            np.tile(ones, (layout.lead_width + len(self.index), 1))
            if self.multipliers is None
            else self.multipliers,
            self.columns(),
            self.y,
            0 * ones if self.offset is None else self.offset,
            ones if self.weights is None else self.weights,
            self.side,
        )

    def with_factors(self, kept: Sequence[int]) -> Rows:
        old, by_size = self.layout.factors, [kept.index(k) for k in self.layout.order if k in kept]
        layout = Layout.of([old[k] for k in kept], by_size[::-1])
        codes = self.codes(kept[layout.lead])
        order = np.argsort(codes, kind="stable")
        z = np.vstack([self.multipliers_of(kept[k], order) for k in layout.order[::-1]])
        index = [places[self.codes(kept[k])[order]] for k, places in layout.rest_positions()]
        fixed = self.fixed_part_at(order)
        columns = self.offset, self.frequencies, self.trials
        offset, frequencies, trials = (v if v is None else v[order] for v in columns)
        return Rows(
            layout,
            np.append(0, np.cumsum(np.bincount(codes))),
            np.array(index, np.int32).reshape(-1, self.n_rows),
            np.ascontiguousarray(z) if (z != 1).any() else None,
            fixed["x"],
            self.n_columns,
            self.has_intercept,
            np.argsort(order)[self.destination],
            self.y[order],
            offset,
            frequencies,
            trials,
            side=None if self.side is None else self.side[:, order],
            indicators=fixed["indicators"],
        )


def _binned(values: Array, weights: Array) -> tuple[Array, Array]:
    bins = (values.view(np.uint64) >> _FINE_BITS).astype(np.intp)
    masses = np.bincount(bins, weights)
    # From each bin's edge, so that a value which is alone there comes back exactly.
    excess = values - (bins.astype(np.uint64) << _FINE_BITS).view(float)
    filled = np.flatnonzero(masses)
    edges = (filled.astype(np.uint64) << _FINE_BITS).view(float)
    return edges + np.bincount(bins, weights * excess)[filled] / masses[filled], masses[filled]
