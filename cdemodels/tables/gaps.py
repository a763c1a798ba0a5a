"""Choose the rows that can be used."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.tables.dtypes import take
from cdemodels.tables.table import Table
from cdemodels.tables.whole import Ask, Whole, alone

MISSING = -2
"""The code of a new row whose label is a gap."""


@dataclass(frozen=True)
class CompleteRows:
    """Columns without gaps or infinities.

    Attributes
    ----------
    index
        The user's labels for these rows.
    kept
        Which rows of the table these are; None for all.
    weights
        Frequency weights.
    whole
        What is known of the larger table, if these come from one of its partitions.
    """

    columns: dict[str, pd.Series]
    index: pd.Index
    kept: Array | None = None
    weights: Array | None = None
    whole: Whole | None = None

    def asker(self, topic: Hashable) -> Ask:
        return alone if self.whole is None else self.whole.asker(topic)

    def __len__(self) -> int:
        return len(self.index)

    def expand(self, values: Array, fill: float) -> Array:
        """Return one value for each row of the table, with `fill` in those left out."""
        if self.kept is None:
            return values
        expanded = np.full((len(self.kept), *values.shape[1:]), fill, dtype=values.dtype)
        expanded[self.kept] = values
        return expanded


def name_row(index: pd.Index, position: int) -> str:
    return f"row {index[position : position + 1].tolist()[0]!r}"


def _is_all_finite(values: Array) -> bool:
    with np.errstate(all="ignore"):
        # A sum needs no temporary array; the second test is for a sum that overflows.
        return bool(np.isfinite(values.sum()) or np.isfinite(values).all())


def complete_rows(
    table: Table, names: Iterable[str], wanted: Array | None = None
) -> tuple[CompleteRows, dict[str, Array]]:
    """Return the wanted rows that have every named column, and each column's gaps among them."""
    columns = {name: table[name] for name in names}
    gaps: dict[str, Array] = {}
    kept, not_finite = wanted, []
    for name, column in columns.items():
        kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
        if kind in "iub" or (kind == "f" and _is_all_finite(column.to_numpy())):
            continue
        if kind == "f":
            not_finite.append(name)
        is_missing = column.isna().to_numpy()
        if wanted is not None:
            is_missing = is_missing & wanted
        if is_missing.any():
            gaps[name] = is_missing
            kept = ~is_missing if kept is None else kept & ~is_missing
    for name in not_finite:
        values = columns[name].to_numpy()
        is_infinite = np.isinf(values) if kept is None else np.isinf(values) & kept
        if is_infinite.any():
            at = int(np.argmax(is_infinite))
            raise DataError(
                f"{name!r} has an infinite value: {values[at]} in {name_row(table.index, at)}. "
                "Correct it, or set it to NaN to leave the row out."
            )
    if kept is None:
        return CompleteRows(columns, table.index), gaps
    columns = {name: take(column, kept, name) for name, column in columns.items()}
    return CompleteRows(columns, table.index[kept], kept), gaps
