"""From the caller's arrays to sorted, conditioned rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from cdemodels._runtime.panels import overreadable
from cdemodels._runtime.threads import map_threads, spans
from cdemodels._types import Array
from cdemodels.errors import DataError
from cdemodels.families.base import Family
from cdemodels.families.response import Response
from cdemodels.rows import ordering
from cdemodels.rows.conditioning import Conditioning, chunk_rows, condition
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.layout import Factor, Layout
from cdemodels.rows.units import Units


class TermArrays(Protocol):
    """A factor and its row multipliers; None stands for the intercept."""

    @property
    def factor(self) -> str: ...
    @property
    def codes(self) -> Array: ...
    @property
    def labels(self) -> Sequence[object]: ...
    @property
    def columns(self) -> tuple[str, ...]: ...
    @property
    def multipliers(self) -> tuple[Array | None, ...]: ...
    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]: ...


def _plain(values: Array, dtype: type) -> Array:
    """A contiguous array that kernels take as one type, writable or not, without a copy."""
    view: Array = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


class _Slopes:
    """A term's multipliers, made orthonormal within each block."""

    def __init__(self, term: TermArrays, n_rows: int, weights: Array | None) -> None:
        self.columns = [np.broadcast_to(1.0, n_rows) if z is None else z for z in term.multipliers]
        self.basis = np.eye(len(self.columns))
        self.parts: list[tuple[list[int], Conditioning]] = []
        for block in map(list, term.blocks):
            has_intercept = term.multipliers[block[0]] is None
            if has_intercept and len(block) == 1:
                continue
            conditioning = condition(
                [self.columns[c] for c in block], n_rows, weights, has_intercept
            )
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
    has_intercept: bool,
    terms: Sequence[TermArrays],
    frequencies: Array | None,
    offset: Array | None,
) -> tuple[Rows, Units]:
    """Copy the data, once, into the form that the kernels read."""
    y, trials, n_rows = _plain(response.values, np.float64), response.trials, len(response.values)
    weights = frequencies
    if trials is not None:
        weights = trials if frequencies is None else trials * frequencies
    weights = None if weights is None else _plain(weights, np.float64)
    fixed = condition(columns, n_rows, weights, has_intercept)
    n_columns = len(fixed.kept) - family.has_thresholds
    slopes = [_Slopes(term, n_rows, weights) for term in terms]
    codes = [_plain(term.codes, np.int32) for term in terms]
    centre, spread = _response_units(family, y, offset, weights, has_intercept)

    def leverage(rows: Array) -> Array:
        parts = [fixed.apply(columns, rows), *(s.values(rows, len(rows)).T for s in slopes)]
        summary = np.square(np.hstack(parts)).sum(axis=1)
        return summary if offset is None else summary + np.square(offset[rows] / spread)

    layout, counts = _lay_out(terms, codes, slopes, y, family.escape(y), weights, leverage)
    starts, destination = _sort(layout, codes, counts, n_rows)

    x = overreadable(n_rows, n_columns)
    n_slots = sum(factor.width for factor in layout.factors)
    lead_width = layout.factors[layout.lead].width if terms else 0
    index = np.empty((n_slots - lead_width, n_rows), np.int32)
    multipliers = np.empty((n_slots, n_rows)) if any(s.parts for s in slopes) else None
    positions = {
        layout.factors[k].slots.start - lead_width + a: (
            codes[k],
            layout.factors[k].rank * layout.factors[k].width + (layout.rest_span(k).start + a),
        )
        for k in layout.rest
        for a in range(layout.factors[k].width)
    }
    vectors = {"y": y, "offset": offset, "frequencies": frequencies, "trials": trials}
    placed = {name: np.empty(n_rows) for name, values in vectors.items() if values is not None}
    # Thresholds stand in for the intercept, which is the first of the orthonormal columns.
    stored = Conditioning(fixed.kept, fixed.centres, fixed.rotation[:, family.has_thresholds :])

    def place(rows: slice) -> None:
        to = destination[rows]
        ordering.place_rows(stored.apply(columns, rows), to, x)
        for name, out in placed.items():
            values = np.array(vectors[name][rows], dtype=float)  # type: ignore[index]
            if family.is_location_scale and name in ("y", "offset"):
                values = (values - (centre if name == "y" else 0.0)) / spread
            ordering.place_rows(values.reshape(-1, 1), to, out)
        for slot, (source, position) in positions.items():
            ordering.place_codes(source[rows], position, to, index[slot])
        if multipliers is not None:
            for factor, slope in zip(layout.factors, slopes, strict=True):
                for out, values in zip(
                    multipliers[factor.slots], slope.values(rows, len(to)), strict=True
                ):
                    ordering.place_rows(values.reshape(-1, 1), to, out)

    map_threads(place, spans(n_rows, chunk_rows(len(columns))))
    rows = Rows(
        layout, starts, index, multipliers, x, n_columns,
        has_intercept and not family.has_thresholds, destination,
        placed["y"], placed.get("offset"), placed.get("frequencies"), placed.get("trials"),
    )  # fmt: skip
    return rows, Units(fixed.kept, fixed.basis, centre, spread)


def _lay_out(
    terms: Sequence[TermArrays],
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
    row_weights = _plain(np.empty(0), np.float64) if weights is None else weights

    def add_up(k: int) -> Array:
        out = np.zeros((len(terms[k].labels), 3))
        ordering.level_totals(codes[k], directions, row_weights, out)
        return out.T

    totals = map_threads(add_up, range(len(terms)))
    # The name breaks a tie, so that the order of the terms does not.
    by_size = sorted(
        range(len(terms)),
        key=lambda k: (-len(terms[k].labels) * len(terms[k].columns), terms[k].factor),
    )
    lead = by_size[0]
    ranks = ordering.level_ranks(codes, [t[1] for t in totals], lead, y, row_weights, tie_breaker)
    factors, position, slot = {}, 0, 0
    for k in by_size:
        n_levels, width = len(terms[k].labels), len(terms[k].columns)
        extreme = float(np.mean((np.abs(totals[k][2]) == totals[k][0]) | (totals[k][1] == 0)))
        span, slots = slice(position, position + n_levels * width), slice(slot, slot + width)
        factors[k] = Factor(
            n_levels,
            width,
            span,
            terms[k].blocks,
            ranks[k],
            slopes[k].basis,
            slots,
            extreme > 0,
            extreme,
        )
        position, slot = span.stop, slots.stop
    layout = Layout(tuple(factors[k] for k in range(len(terms))), lead)
    return layout, [t[0].astype(np.int64) for t in totals]


def _sort(
    layout: Layout, codes: Sequence[Array], counts: Sequence[Array], n_rows: int
) -> tuple[Array, Array]:
    """The first row of each lead level, and where each of the caller's rows goes."""
    if not codes:
        return np.append(np.arange(0, n_rows, 1024), n_rows), np.arange(n_rows, dtype=np.uint32)
    rank = layout.factors[layout.lead].rank
    starts = np.zeros(len(rank) + 1, np.int64)
    starts[1:][rank] = counts[layout.lead]
    np.cumsum(starts, out=starts)
    destination = np.empty(n_rows, np.uint32)
    ordering.destinations(codes[layout.lead], starts[rank].astype(np.uint32), destination)
    return starts, destination
