"""R's ``cut()`` and ``as.numeric()``, and lme4's ``dummy()``. Each takes a `Memory` first."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.formula.evaluation import ambiguity
from cdemodels.formula.evaluation.bases import Memory, finite_numbers
from cdemodels.formula.evaluation.reading import Categories, read_categories
from cdemodels.formula.syntax.algebra import MAX_COLUMNS
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.labels import as_index, show
from cdemodels.tables.matching import find_categories, match

__all__ = ["cut", "dummy"]

_MAX_INTERVALS = 100_000
_MAX_DIGITS = 12


def cut(
    memory: Memory,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Any:
    """The interval that each number falls in; with ``labels=FALSE`` its number, from 1.

    ``pd.cut`` has other labels than R, other edges for a count, and no closed highest end.
    """
    values = finite_numbers(x)
    edges = memory.recall("edges", _edges, memory, values, breaks)
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    is_outside = (codes < 0) | (codes == len(edges) - 1)
    if is_outside.any():
        stray = values[is_outside][0]
        cure = "Add include.lowest=TRUE" if stray in edges else "List breaks that cover it, or Inf"
        raise ValueError(
            f"{stray:g} is in no interval from {edges[0]:g} to {edges[-1]:g}. {cure}, or drop "
            f"such rows, of which there are {is_outside.sum():,}"
        )
    if labels is False:
        return codes + 1
    if labels is None:
        labels = _interval_names(edges, include_lowest, right, dig_lab)
    if np.size(labels) != len(edges) - 1:
        raise ValueError(f"labels must name each of the {len(edges) - 1} intervals")
    merged, distinct = pd.factorize(as_series(np.atleast_1d(labels), "labels"))
    return pd.Categorical.from_codes(merged[codes], distinct, ordered=bool(ordered_result))


def _edges(memory: Memory, values: Array, breaks: Any) -> Array:
    edges = np.sort(np.asarray(breaks, dtype=np.float64).ravel())
    if len(edges) == 1 and 2 <= edges[0] <= _MAX_INTERVALS:
        low, high = memory.extent(values)
        margin = (high - low or abs(low) or 1) / 1000
        inner = (low, high) if low < high else (low - margin, high + margin)
        edges = np.linspace(*inner, int(edges[0]) + 1)
        edges[[0, -1]] = low - margin, high + margin
    if len(edges) < 2:
        raise ValueError(
            f"breaks must be a count of intervals from 2 to {_MAX_INTERVALS:,}, or their ends"
        )
    if not (np.diff(edges) > 0).all():
        raise ValueError(f"breaks must all differ, but are {show(edges.tolist(), 10)}")
    return edges


def _interval_names(edges: Array, include_lowest: bool, right: bool, digits: int) -> list[str]:
    """Write intervals as R does, with the fewest digits that tell their ends apart."""
    for precision in range(int(digits), max(int(digits), _MAX_DIGITS) + 1):
        ends = [f"{edge + 0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{k}" for k in range(1, len(edges))]
    if (ends[0], ends[-1]) == ("-Inf", "Inf"):
        ends[-1] = " Inf"  # R pads the two to one width.
    names = []
    for k in range(len(ends) - 1):
        is_closed = include_lowest and k == (0 if right else len(ends) - 2)
        opening, closing = "[]" if is_closed else "(]" if right else "[)"
        names.append(f"{opening}{ends[k]},{ends[k + 1]}{closing}")
    return names


def as_numeric(memory: Memory, x: Any) -> pd.Series:
    """A categorical's codes, from 1 and counting unused categories; otherwise the numbers."""
    if isinstance(x, Categories):
        raise ValueError("as.numeric() takes the column itself, without factor()")
    column = as_series(x, "x")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(np.float64)
    known = as_index(
        memory.recall("known", lambda: tuple(memory.tally(column).keys[0].cat.categories))
    )
    numbers = pd.to_numeric(known, errors="coerce")
    if numbers.notna().all() and numbers.tolist() != list(range(1, len(known) + 1)):
        memory.notes.append(
            "As in R, as.numeric() and as.integer() give a categorical's codes 1, 2, ..., and not "
            f"its labels {show(known.tolist())}. For those write f.astype(float)."
        )
    return pd.Series(find_categories(column, known, "as.numeric()") + 1.0)


def as_integer(memory: Memory, x: Any) -> pd.Series:
    return np.trunc(as_numeric(memory, x))


def dummy(memory: Memory, f: Any, levelsToKeep: Any = None) -> Any:
    """A column of 0 and 1 for each category named, or for all but the first."""
    name = "dummy()"
    value = f if isinstance(f, Categories) else Categories(f)
    value = replace(value, values=as_series(value.values, name))

    def categories() -> tuple[Any, ...]:
        distinct = memory.tally(value.values, most=None).keys[0]
        return read_categories(replace(value, values=distinct), name).categories

    known = memory.recall("known", categories)
    kept = memory.recall("kept", _kept_positions, known, levelsToKeep)
    for given in np.ravel(np.array(levelsToKeep, object)):
        memory.notes.extend(ambiguity.on_position(name, given, known))
    codes = find_categories(value.values, as_index(known), name)
    columns = {known[position]: (codes == position).astype(np.float64) for position in kept}
    return columns if len(kept) > 1 else columns[known[kept[0]]]


def _kept_positions(known: tuple[Any, ...], wanted: Any) -> list[int]:
    if wanted is None:
        wanted = known[1:]
    labels = as_index(wanted if pd.api.types.is_list_like(wanted) else [wanted])
    if not 0 < len(labels) <= MAX_COLUMNS:
        raise ValueError(f"it must keep from 1 to {MAX_COLUMNS:,} categories, not {len(labels):,}")
    positions = match(as_index(known), labels, "dummy()")
    if (positions < 0).any():
        raise ValueError(
            f"there is no category {show(labels[positions < 0].tolist())} in the rows used. "
            f"Choose from {show(known, 10)}"
        )
    return list(dict.fromkeys(positions.tolist()))
