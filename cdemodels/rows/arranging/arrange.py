"""From the caller's arrays to sorted, conditioned rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cdemodels._runtime.panels import overreadable
from cdemodels._runtime.threads import map_threads, spans
from cdemodels._types import Array
from cdemodels.errors import DataError
from cdemodels.families.base import Family
from cdemodels.families.response import Response
from cdemodels.formula import CodedColumns, Term
from cdemodels.rows.arranging import ordering
from cdemodels.rows.arranging.categories import Split, condition_with_codes, worth_coding
from cdemodels.rows.arranging.conditioning import Conditioning, chunk_rows, condition
from cdemodels.rows.coded_terms import Indicators
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.lanes import row_weights
from cdemodels.rows.layout import Factor, Layout
from cdemodels.rows.units import Units

# Without factors, runs of this many rows stand in for the lead's levels.
_ROWS_PER_RUN = 1024


def _plain(values: Array, dtype: type) -> Array:
    """A contiguous array that kernels take as one type, writable or not, without a copy."""
    view: Array = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


class _Slopes:
    """A term's multipliers, made orthonormal within each block."""

    def __init__(self, term: Term, n_rows: int, weights: Array | None) -> None:
        self.columns = [np.broadcast_to(1.0, n_rows) if z is None else z for z in term.multipliers]
        self.basis = np.eye(len(self.columns))
        self.parts: list[tuple[list[int], Conditioning]] = []
        for block in map(list, term.blocks):
            has_intercept = term.multipliers[block[0]] is None
            if has_intercept and len(block) == 1:
                continue
            columns = [self.columns[c] for c in block]
            conditioning = condition(columns, n_rows, weights, has_intercept)
            if len(conditioning.kept) < len(block):
                lost = [term.columns[c] for i, c in enumerate(block) if i not in conditioning.kept]
                raise DataError(
                    f"The random slope {lost[0]!r} of {term.factor!r} is constant, or collinear "
                    "with the term's other effects. Remove it from the term."
                )
            self.basis[np.ix_(block, block)] = conditioning.basis
            self.parts.append((block, conditioning))

    def values(self, rows: slice | Array, n_rows: int) -> Array:
        out = np.ones((len(self.columns), n_rows))
        for block, conditioning in self.parts:
            out[block] = conditioning.apply([self.columns[c] for c in block], rows).T
        return out


def _response_units(
    family: Family, y: Array, offset: Array | None, weights: Array | None, has_intercept: bool
) -> tuple[float, float]:
    if not family.is_location_scale:
        return 0.0, 1.0
    net = y if offset is None else y - offset
    centre = float(np.average(net, weights=weights))
    spread = float(np.sqrt(np.average(np.square(net - centre), weights=weights)))
    return (centre if has_intercept else 0.0), (spread or 1.0)


def arrange(
    family: Family,
    response: Response,
    columns: Sequence[Array],
    coded: Sequence[CodedColumns],
    has_intercept: bool,
    terms: Sequence[Term],
    frequencies: Array | None,
    offset: Array | None,
) -> tuple[Rows, Units]:
    """Copy the data, once, into the form that the kernels read."""
    y, n_rows = _plain(response.values, np.float64), len(response.values)
    weights = row_weights(frequencies, response.trials)
    weights = None if weights is None else _plain(weights, np.float64)
    codes = [_plain(term.codes, np.int32) for term in terms]

    if wide := worth_coding(coded):
        fixed, split = condition_with_codes(columns, wide, weights, has_intercept)
    else:
        fixed, split = condition(columns, n_rows, weights, has_intercept), None
    slopes = [_Slopes(term, n_rows, weights) for term in terms]
    centre, spread = _response_units(family, y, offset, weights, has_intercept)

    def leverage(rows: Array) -> Array:
        parts = [fixed.apply(columns, rows), *(s.values(rows, len(rows)).T for s in slopes)]
        summary = np.square(np.hstack(parts)).sum(axis=1)
        return summary if offset is None else summary + np.square(offset[rows] / spread)

    layout, counts = _lay_out(terms, codes, slopes, y, family.escape(y), weights, leverage)
    starts, destination = _sort(layout, codes, counts, n_rows)

    # Thresholds stand in for the intercept, which is the first of the orthonormal columns.
    stored = replace(fixed, rotation=fixed.rotation[:, family.has_thresholds :])
    copies = _Copies(destination)
    index, z = copies.index(layout, codes), copies.multipliers(layout, slopes)
    dense, own = (stored, columns) if split is None else (split.dense, split.columns)
    x, n_columns = copies.columns(dense, own), stored.rotation.shape[1]
    indicators = split and copies.indicators(split, family.has_thresholds)
    outcome, net_offset = copies.vector(y, centre, spread), copies.vector(offset, 0.0, spread)
    counted, trials = copies.vector(frequencies), copies.vector(response.trials)
    copies.fill(chunk_rows(len(own)))
    has_intercept &= not family.has_thresholds
    given = layout, starts, index, z, x, n_columns, has_intercept, destination
    rows = Rows(*given, outcome, net_offset, counted, trials, indicators=indicators)
    return rows, Units(fixed.kept, fixed.basis, centre, spread)


class _Copies:
    """Hands out empty arrays for the sorted rows, and then fills them all in one pass."""

    def __init__(self, destination: Array) -> None:
        self.destination, self.n_rows = destination, len(destination)
        self.fillers: list[Callable[[slice, Array], None]] = []

    def fill(self, chunk: int) -> None:
        def place(rows: slice) -> None:
            for filler in self.fillers:
                filler(rows, self.destination[rows])

        map_threads(place, spans(self.n_rows, chunk))

    def _flat(self, out: Array, read: Callable[[slice], Array]) -> Array:
        self.fillers.append(lambda rows, to: ordering.place_rows(read(rows), to, out))
        return out

    def columns(self, conditioning: Conditioning, columns: Sequence[Array]) -> Array:
        out = overreadable(self.n_rows, conditioning.rotation.shape[1])
        return self._flat(out, partial(conditioning.apply, columns))

    def vector(self, values: Array | None, centre: float = 0.0, spread: float = 1.0) -> Any:
        if values is None:
            return None
        column, out = values[:, None], np.empty(self.n_rows)
        return self._flat(out, lambda rows: np.subtract(column[rows], centre, dtype=float) / spread)

    def index(self, layout: Layout, codes: Sequence[Array]) -> Array:
        places = layout.rest_positions()
        return self._looked_up([(codes[k], at[layout.factors[k].rank]) for k, at in places])

    def indicators(self, split: Split, first: int) -> Indicators:
        """For the orthonormal columns from `first` on."""
        hot = self._looked_up([(_plain(codes, np.int32), raw) for codes, raw in split.hot])
        return Indicators(len(split.dense.kept), hot, split.mixing[:, first:].copy())

    def _looked_up(self, sources: Sequence[tuple[Array, Array]]) -> Array:
        """A line for each pair of codes and the values that they stand for."""
        index = np.empty((len(sources), self.n_rows), np.int32)

        def filler(rows: slice, to: Array) -> None:
            for (own, positions), out in zip(sources, index, strict=True):
                ordering.place_codes(own[rows], positions, to, out)

        self.fillers.append(filler)
        return index

    def multipliers(self, layout: Layout, slopes: Sequence[_Slopes]) -> Array | None:
        if not any(slope.parts for slope in slopes):
            return None
        slots = np.empty((sum(factor.width for factor in layout.factors), self.n_rows))

        def filler(rows: slice, to: Array) -> None:
            for factor, slope in zip(layout.factors, slopes, strict=True):
                for out, z in zip(slots[factor.slots], slope.values(rows, len(to)), strict=True):
                    ordering.place_rows(z.reshape(-1, 1), to, out)

        self.fillers.append(filler)
        return slots


def _lay_out(
    terms: Sequence[Term],
    codes: Sequence[Array],
    slopes: Sequence[_Slopes],
    y: Array,
    escape: Array | None,
    weights: Array | None,
    tie_breaker: Callable[[Array], Array],
) -> tuple[Layout, list[Array]]:
    """The layout, and the number of rows in each of the caller's levels."""
    if not terms:
        return Layout((), 0), []
    directions = np.empty(0, np.int8) if escape is None else escape.astype(np.int8, copy=False)
    own = _plain(np.empty(0), np.float64) if weights is None else weights

    def add_up(k: int) -> Array:
        out = np.zeros((len(terms[k].labels), 3))
        ordering.level_totals(codes[k], directions, own, out)
        return out.T

    totals = map_threads(add_up, range(len(terms)))
    # The name breaks a tie, so that the order of the terms does not.
    keys = [(-len(term.labels) * len(term.columns), term.factor) for term in terms]
    by_size = sorted(range(len(terms)), key=keys.__getitem__)
    lead = by_size[0]
    ranks = ordering.level_ranks(codes, [t[1] for t in totals], lead, y, own, tie_breaker)
    factors = []
    for term, slope, rank, total in zip(terms, slopes, ranks, totals, strict=True):
        count, weight, escapes = total
        extreme = float(np.mean((np.abs(escapes) == count) | (weight == 0)))
        size, unplaced = (len(term.labels), len(term.columns)), slice(0)
        factors.append(Factor(*size, unplaced, term.blocks, rank, slope.basis, unplaced, extreme))
    return Layout.of(factors, by_size), [t[0].astype(np.int64) for t in totals]


def _sort(
    layout: Layout, codes: Sequence[Array], counts: Sequence[Array], n_rows: int
) -> tuple[Array, Array]:
    """The first row of each lead level, and where each of the caller's rows goes."""
    if not codes:
        starts = np.append(np.arange(0, n_rows, _ROWS_PER_RUN), n_rows)
        return starts, np.arange(n_rows, dtype=np.uint32)
    rank = layout.factors[layout.lead].rank
    starts = np.zeros(len(rank) + 1, np.int64)
    starts[1:][rank] = counts[layout.lead]
    np.cumsum(starts, out=starts)
    destination = np.empty(n_rows, np.uint32)
    ordering.destinations(codes[layout.lead], starts[rank].astype(np.uint32), destination)
    return starts, destination
