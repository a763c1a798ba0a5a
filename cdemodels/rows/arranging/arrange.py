"""Copies the caller's arrays into rows sorted by the lead factor, with orthonormal columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.panels import overreadable
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels._runtime.threads import map_threads, spans
from cdemodels.errors import DataError
from cdemodels.families.base import Family
from cdemodels.families.response import Response
from cdemodels.formula import CodedColumns, Term
from cdemodels.rows.arranging import ordering
from cdemodels.rows.arranging.categories import Split, condition_with_codes, worth_coding
from cdemodels.rows.arranging.conditioning import Conditioning, chunk_rows, condition
from cdemodels.rows.coded_terms import Indicators
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.layout import Factor, Layout, SharedLead
from cdemodels.rows.sorted_rows import row_weights
from cdemodels.rows.units import Units

# Without factors, runs of this many rows stand in for the lead's levels.
_ROWS_PER_RUN = 1024
# A row's position is held in 32 bits.
_MOST_ROWS = 2**32 - 1


def require_countable(n_rows: int) -> None:
    if n_rows > _MOST_ROWS:
        raise DataError(
            f"One process would hold {n_rows:,} rows, and the most is {_MOST_ROWS:,}. Fit a Dask "
            "frame, on enough workers to share them."
        )


def _plain(values: Array, dtype: type) -> Array:
    """A contiguous array that kernels take as one type, writable or not, without a copy."""
    view: Array = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


class _Slopes:
    """A factor's multipliers, made orthonormal within each independent set of effects."""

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

    def net(rows: slice) -> Array:
        return y[rows] if offset is None else y[rows] - offset[rows]

    def square(rows: slice) -> Array:
        return np.square(net(rows) - centre)

    centre = float(workers.row_mean("mean of the response", net, len(y), weights))
    scale = float(workers.row_mean("variance of the response", square, len(y), weights) ** 0.5)
    return (centre if has_intercept else 0.0), (scale or 1.0)


def arrange(
    family: Family,
    response: Response,
    columns: Sequence[Array],
    coded: Sequence[CodedColumns],
    has_intercept: bool,
    terms: Sequence[Term],
    frequencies: Array | None,
    offset: Array | None,
    runs: Array | None = None,
) -> tuple[Rows, Units]:
    """Copy the data, once, into the form that the kernels read.

    `runs` is for a Dask worker, which has the lead factor's levels from the first of `runs` to the
    last, and counts its codes from the first. Its rows come grouped by those runs of levels, and
    are sorted only within them, so that sorting does not jump about a file.
    """
    y, n_rows = _plain(response.values, np.float64), len(response.values)
    weights = row_weights(frequencies, response.trials)
    weights = None if weights is None else _plain(weights, np.float64)
    codes = [_plain(term.codes, np.int32) for term in terms]

    if wide := worth_coding(coded):
        fixed, split = condition_with_codes(columns, wide, weights, has_intercept)
    else:
        fixed, split = condition(columns, n_rows, weights, has_intercept), None
    slopes = [_Slopes(term, n_rows, weights) for term in terms]
    centre, scale = _response_units(family, y, offset, weights, has_intercept)

    def leverage(rows: Array) -> Array:
        parts = [fixed.apply(columns, rows), *(s.values(rows, len(rows)).T for s in slopes)]
        summary = np.square(np.hstack(parts)).sum(axis=1)
        return summary if offset is None else summary + np.square(offset[rows] / scale)

    layout, counts = _lay_out(terms, codes, slopes, y, _escapes(family, y), weights, leverage, runs)
    starts, destination = _sort(layout, codes, counts, n_rows)

    # Thresholds stand in for the intercept, which is the first of the orthonormal columns.
    stored = replace(fixed, rotation=fixed.rotation[:, family.has_thresholds :])
    copies = _Copies(destination)
    index, z = copies.index(layout, codes), copies.multipliers(layout, slopes)
    dense, own = (stored, columns) if split is None else (split.dense, split.columns)
    x, n_columns = copies.columns(dense, own), stored.rotation.shape[1]
    indicators = split and copies.indicators(split, family.has_thresholds)
    outcome, net_offset = copies.vector(y, centre, scale), copies.vector(offset, 0.0, scale)
    counted, trials = copies.vector(frequencies), copies.vector(response.trials)
    copies.fill(chunk_rows(len(own)))
    has_intercept &= not family.has_thresholds
    given = layout, starts, index, z, x, n_columns, has_intercept, destination
    rows = Rows(*given, outcome, net_offset, counted, trials, indicators=indicators)
    return rows, Units(fixed.kept, fixed.basis, centre, scale)


def _escapes(family: Family, y: Array) -> Array:
    """`Family.escape`, a span at a time. An ordinal family must see the highest response."""
    top = workers.largest("highest response", y.max(keepdims=True))
    if family.escape(top) is None:
        return np.empty(0, np.int8)
    out = large_zeros(len(y), np.int8)
    for rows in workers.row_spans(len(y)):
        out[rows] = np.asarray(family.escape(np.append(y[rows], top)))[:-1]
    return out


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

    def vector(self, values: Array | None, centre: float = 0.0, scale: float = 1.0) -> Any:
        if values is None:
            return None
        column, out = values[:, None], large_zeros(self.n_rows)
        return self._flat(out, lambda rows: np.subtract(column[rows], centre, dtype=float) / scale)

    def index(self, layout: Layout, codes: Sequence[Array]) -> Array:
        places = layout.rest_positions()
        return self._looked_up([(codes[k], at[layout.factors[k].rank]) for k, at in places])

    def indicators(self, split: Split, first: int) -> Indicators:
        """For the orthonormal columns from `first` on."""
        hot = self._looked_up([(_plain(codes, np.int32), raw) for codes, raw in split.hot])
        return Indicators(len(split.dense.kept), hot, split.mixing[:, first:].copy())

    def _looked_up(self, sources: Sequence[tuple[Array, Array]]) -> Array:
        """For each pair of codes and a table of values: every row's value, in sorted order."""
        index = large_zeros((len(sources), self.n_rows), np.int32)

        def filler(rows: slice, to: Array) -> None:
            for (own, positions), out in zip(sources, index, strict=True):
                ordering.place_codes(own[rows], positions, to, out)

        self.fillers.append(filler)
        return index

    def multipliers(self, layout: Layout, slopes: Sequence[_Slopes]) -> Array | None:
        if not any(slope.parts for slope in slopes):
            return None
        slots = large_zeros((sum(factor.width for factor in layout.factors), self.n_rows))

        def filler(rows: slice, to: Array) -> None:
            for factor, slope in zip(layout.factors, slopes, strict=True):
                for out, z in zip(slots[factor.slots], slope.values(rows, len(to)), strict=True):
                    ordering.place_rows(z.reshape(-1, 1), to, out)

        self.fillers.append(filler)
        return slots


def by_size(sizes: Mapping[str, int]) -> list[int]:
    """The factors' positions, by their numbers of effects, from the lead down."""
    # The name breaks a tie, so that the order of the terms does not.
    keys = [(-size, name) for name, size in sizes.items()]
    return sorted(range(len(keys)), key=keys.__getitem__)


def _lay_out(
    terms: Sequence[Term],
    codes: Sequence[Array],
    slopes: Sequence[_Slopes],
    y: Array,
    directions: Array,
    weights: Array | None,
    tie_breaker: Callable[[Array], Array],
    runs: Array | None,
) -> tuple[Layout, list[Array]]:
    """The layout, and the number of rows in each of the caller's levels."""
    if not terms:
        return Layout((), 0), []
    own = _plain(np.empty(0), np.float64) if weights is None else weights
    order = by_size({term.factor: len(term.labels) * len(term.columns) for term in terms})
    lead, n_levels = order[0], [len(term.labels) for term in terms]
    if runs is not None:
        n_levels[lead] = int(runs[-1] - runs[0])

    def add_up(k: int) -> Array:
        out = np.zeros((n_levels[k], 3))
        ordering.level_totals(codes[k], directions, own, out)
        return out

    totals = map_threads(add_up, range(len(terms)))
    workers.add_in_place("sizes of the levels", [totals[k] for k in order[1:]])
    sizes, own_runs = [total[:, 1] for total in totals], None if runs is None else runs - runs[0]
    ranks = ordering.level_ranks(codes, sizes, lead, y, own, tie_breaker, own_runs)
    factors, unplaced = [], slice(0)
    for k, (term, slope) in enumerate(zip(terms, slopes, strict=True)):
        count, weight, escapes = totals[k].T
        shape = n_levels[k], len(term.columns), unplaced, term.covariances
        factor = Factor(*shape, ranks[k], slope.basis, unplaced, 0.0)
        if k == lead and runs is not None:
            factor = SharedLead(**vars(factor), first=int(runs[0]), n_shared=len(term.labels))
        is_extreme = (np.abs(escapes) == count) | (weight == 0)
        factors.append(replace(factor, extreme_share=float(factor.mean(is_extreme * 1.0))))
    return Layout.of(factors, order), [total[:, 0].astype(np.int64) for total in totals]


def run_starts(n_rows: int) -> Array:
    """In a model without factors, the first row of each run, and then the number of rows."""
    return np.append(np.arange(0, n_rows, _ROWS_PER_RUN), n_rows)


def _sort(
    layout: Layout, codes: Sequence[Array], counts: Sequence[Array], n_rows: int
) -> tuple[Array, Array]:
    """The first row of each lead level, and where each of the caller's rows goes."""
    require_countable(n_rows)
    if not codes:
        return run_starts(n_rows), np.arange(n_rows, dtype=np.uint32)
    rank = layout.factors[layout.lead].rank
    starts = np.zeros(len(rank) + 1, np.int64)
    starts[1:][rank] = counts[layout.lead]
    np.cumsum(starts, out=starts)
    destination = large_zeros(n_rows, np.uint32)
    ordering.destinations(codes[layout.lead], starts[rank].astype(np.uint32), destination)
    return starts, destination
