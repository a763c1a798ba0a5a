"""The values of the formulas' expressions and variables in the fitted rows.

A fit keeps only its columns. The values are read from the caller's table if that is at hand and
still gives those columns. Otherwise, as for a loaded fit, they are worked out from the columns.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.threads import spans
from cdemodels.errors import CDEError, muted
from cdemodels.estimation import tuning
from cdemodels.formula import Spec
from cdemodels.formula.columns.coding import Coding
from cdemodels.formula.syntax.expression import Product, variables_of
from cdemodels.results.contrasts.formulas import Group, Values, columns_at, groups_of, parts_of
from cdemodels.results.records import PreparedRows
from cdemodels.tables.dtypes import as_series, take
from cdemodels.tables.table import Table

# A number is found from its spline by the nearest of this many points, and this many Newton steps.
_N_POINTS, _N_STEPS = 256, 6
_ROWS_AT_ONCE = 4096


class Fitted(NamedTuple):
    """A sum of terms, its columns in the fitted rows, and any offsets that are wanted with it."""

    spec: Spec
    coding: Coding
    columns: Array
    offsets: Product = ()

    @property
    def parts(self) -> Product:
        return parts_of(self.coding.groups) + self.offsets


def fitted_covariates(
    prepared: PreparedRows, sums: Sequence[Fitted]
) -> tuple[Values, dict[str, Any]]:
    """The values by expression, and the columns by variable. Any that cannot be had is left out."""
    with muted():
        if prepared.source is not None and sums[0].spec.layout is None:
            with suppress(CDEError):
                if found := _from_table(Table(prepared.source), prepared, sums):
                    return found
        return _from_columns(sums)


def _are_close(found: Array, columns: Array) -> bool:
    sizes = np.abs(columns).max(axis=0, initial=0.0)
    return bool((np.abs(found - columns) <= tuning.ALIASED * (sizes + TINY)).all())


def _from_table(
    table: Table, prepared: PreparedRows, sums: Sequence[Fitted]
) -> tuple[Values, dict[str, Any]] | None:
    if table.n_rows != prepared.n_input_rows:
        return None
    columns = {name: table[name] for name in variables_of([own.parts for own in sums])}
    if prepared.kept is not None:
        columns = {name: take(own, prepared.kept, name) for name, own in columns.items()}
    if any(column.isna().any() for column in columns.values()):
        return None
    values: Values = {}
    for own in sums:
        values |= own.spec.values_at(tuple(p for p in own.parts if p not in values), columns)
        for group, span in groups_of(own.coding):
            if not _are_close(columns_at(group, values), own.columns[:, span]):
                return None
    return values, columns


def _from_columns(sums: Sequence[Fitted]) -> tuple[Values, dict[str, Any]]:
    values: Values = {}
    columns: dict[str, Any] = {}
    groups = [(own, *pair) for own in sums for pair in groups_of(own.coding)]
    for own, group, span in sorted(groups, key=lambda each: len(each[1])):
        unknown = [j for j, operand in enumerate(group) if operand.expression not in values]
        if len(unknown) != 1:
            continue
        operand, part = group[unknown[0]], group[unknown[0]].expression
        if (found := _divided(own.columns[:, span], group, unknown[0], values)) is None:
            continue
        if categories := own.coding.categories.get(part):
            indicators = np.eye(len(categories))
            codes = _nearest(found, columns_at((operand,), {part: indicators}))
            values[part], labels = indicators[codes], as_series(list(categories), part.name)
            if part.source is None or part.labelled is not None:
                columns[part.variables[0]] = labels.array[codes]
        else:
            values[part] = found
            if part.source is None:
                columns[part.variables[0]] = found[:, 0]
    for own in sums:
        for name in (name for name in own.spec.described if name not in columns):
            parts = [p for p in own.parts if p.variables == (name,) and p in values]
            numeric = tuple(part for part in parts if part not in own.coding.categories)
            with suppress(CDEError):
                if numeric and (found := _inverted(own.spec, name, numeric, values)) is not None:
                    columns[name] = found
    for own in sums:
        parts = [p for p in own.parts if p not in values and columns.keys() >= set(p.variables)]
        values |= own.spec.values_at(tuple(parts), columns)
    return values, columns


def _divided(columns: Array, group: Group, position: int, values: Values) -> Array | None:
    """The columns of one operand of a product, unless the others are all zero in some row."""
    others = columns_at(group[:position] + group[position + 1 :], values)
    squares = np.square(others).sum(axis=1, keepdims=True)
    if not (squares > tuning.ALIASED**2 * squares.max()).all():
        return None
    # The first operand varies fastest.
    shape = (len(columns), *(len(operand.names) for operand in reversed(group)))
    by_own = np.moveaxis(columns.reshape(shape), -1 - position, 1)
    by_own = by_own.reshape(*by_own.shape[:2], others.shape[1])
    return (by_own @ others[:, :, None])[:, :, 0] / squares


def _nearest(rows: Array, candidates: Array) -> Array:
    centre, scale = candidates.mean(axis=0), candidates.std(axis=0) + TINY
    scale = np.where(np.ptp(candidates, axis=0) > 0, scale, np.inf)
    candidates = (candidates - centre) / scale
    lengths = np.square(candidates).sum(axis=1) / 2
    parts = ((rows[span] - centre) / scale for span in spans(len(rows), _ROWS_AT_ONCE))
    return np.concatenate([(part @ candidates.T - lengths).argmax(axis=1) for part in parts])


def _inverted(spec: Spec, name: str, parts: Product, values: Values) -> Array | None:
    """The number that gives these expressions their values, if there is only one."""
    points = spec.described[name].grid(_N_POINTS)
    if points.dtype.kind not in "fiu" or len(points) < 2:
        return None
    low, high = float(points[0]), float(points[-1])
    points = np.union1d(points, np.geomspace(low, high, _N_POINTS) if low > 0 else [])

    def curve(x: Array) -> Array:
        return np.hstack(list(spec.values_at(parts, {name: x}).values()))

    along, given = curve(points), np.hstack([values[part] for part in parts])
    # Known values are inverted too. If they are not recovered, the curve is not one-to-one.
    probes = low + (high - low) * np.linspace(0.013, 0.97, 29)
    wanted, scale = np.vstack([curve(probes), given]), along.std(axis=0) + TINY
    x = points[_nearest(wanted, along)]
    for _ in range(_N_STEPS):
        step = tuning.ALIASED * np.where(x < (low + high) / 2, high - low, low - high)
        at = curve(x)
        slopes, gaps = (curve(x + step) - at) / scale, (wanted - at) / scale
        move = (slopes * gaps).sum(axis=1) / (np.square(slopes).sum(axis=1) + TINY)
        x = (x + step * move).clip(low, high)
    is_found = _are_close(curve(x), wanted) and _are_close(x[: len(probes)], probes)
    return x[len(probes) :] if is_found else None
