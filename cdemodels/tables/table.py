"""One view of pandas, Polars and Arrow tables and of dicts, read a column at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdemodels.errors import DataError, suggest
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.lazy import Collected, collected, is_dask, is_lazy

Columns = list[tuple[str | None, Any]]
"""Columns as the user gave them, each with its name if it has one."""


class Table:
    """The user's data. A column is converted only when it is asked for.

    Attributes
    ----------
    names
        The column names, as text.
    index
        The row labels: the user's own if `has_index`, otherwise 0, 1, ...
    """

    def __init__(self, data: Any) -> None:
        self._columns: dict[str, pd.Series] = {}
        self._fetch: Callable[[Any], Any]
        self._left_out: tuple[str, ...] = ()
        if isinstance(data := collected(data), Collected):
            data, self._left_out = data
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, pd.DataFrame):
            keys, self._fetch = data.columns.tolist(), data.__getitem__
            self.index, self.has_index = data.index, True
        elif isinstance(data, Mapping):
            keys, self._fetch = list(data), data.__getitem__
            self.index, self.has_index = _index_of_mapping(data)
        else:
            frame = _foreign_frame(data)
            keys, self._fetch = frame.columns, lambda key: frame.get_column(key).to_native()
            self.index, self.has_index = pd.RangeIndex(len(frame)), False
        self.names = [str(key) for key in keys]
        self._keys = dict(zip(self.names, keys, strict=True))
        self.n_rows = len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys or name in self._columns

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._columns:
            if name not in self._keys:
                raise DataError(self.describe_absent(name))
            if self.names.count(name) > 1:
                raise DataError(f"The data have several columns named {name!r}. Rename them.")
            self.add(name, self._fetch(self._keys[name]))
        return self._columns[name]

    def add(self, name: str, values: Any) -> None:
        """Take values from outside the data as a column. A single value fills every row."""
        if values is None or pd.api.types.is_scalar(values):
            values = pd.Series([values]).array.repeat(self.n_rows)
            values = pd.Series(values, index=self.index)
        column = as_series(values, name)
        if len(column) != self.n_rows:
            raise DataError(
                f"{name!r} has {len(column):,} values, but the data have {self.n_rows:,} rows. "
                "Give one value for each row."
            )
        if self.has_index:
            check_aligned(values, self.index, name)
        self._columns[name] = column

    def argument(self, key: str, given: Any) -> str:
        """Return the column that an argument names, or add its values as the column `key`."""
        if isinstance(given, str):
            return given
        self.add(key, given)
        return key

    def describe_absent(self, name: str) -> str:
        """Say that there is no such column, and what may have been meant."""
        message = f"There is no column {name!r} in the data."
        if name in self._left_out:
            return (
                f"The column {name!r} was not collected from the lazy frame, as the fit did not "
                "name it. Give this option to cde.fit itself, or collect the frame first."
            )
        if name in self.index.names:
            return f"{message} It is in the index: call data.reset_index() first."
        if len(self.names) == 1 and any(mark in self.names[0] for mark in ";\t,|"):
            return f"{message} Their only column is {self.names[0]!r}: check the file's separator."
        known = [*self.names, *self._left_out]
        shown = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
        return message + (suggest(name, known) or f" The columns are: {shown or 'none'}.")


def check_aligned(values: Any, index: pd.Index, name: str) -> None:
    """Refuse pandas values on another index: to match by position or by label would be a guess."""
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
        raise DataError(
            f"The index of {name!r} differs from that of the data. Match the rows by label with "
            ".loc[data.index], or by position with .to_numpy()."
        )


def _index_of_mapping(data: Mapping[Any, Any]) -> tuple[pd.Index, bool]:
    for values in data.values():
        if isinstance(values, pd.Series):
            return values.index, True
    for values in data.values():
        if pd.api.types.is_list_like(values) and hasattr(values, "__len__"):
            return pd.RangeIndex(len(values)), False
    return pd.RangeIndex(1), False


def _foreign_frame(data: Any) -> Any:
    import narwhals as nw

    if is_dask(data):
        raise DataError(
            "A Dask frame is offered only to cde.fit, CDE.from_formula and res.predict. For "
            "anything else, call .compute() on it first, or on a sample of it."
        )
    if type(data).__name__ == "RecordBatch":
        import pyarrow as pa

        data = pa.Table.from_batches([data])
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise DataError("The data are a lazy frame. Call .collect() or .compute() on them first.")
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            "The data must be a pandas or Polars DataFrame, a PyArrow table or a dict of arrays, "
            f"not a {type(data).__name__}."
        )
    return frame


def is_table(values: Any) -> bool:
    return isinstance(values, Mapping) or is_lazy(values) or hasattr(values, "columns")


def split_columns(values: Any, argument: str) -> Columns:
    """Return the columns of an array, Series, frame or dict."""
    if values is None:
        return []
    if isinstance(values, Mapping):
        return [(str(key), column) for key, column in values.items()]
    if isinstance(values, pd.DataFrame):
        is_named = not isinstance(values.columns, pd.RangeIndex)
        return [(str(key) if is_named else None, column) for key, column in values.items()]
    if is_table(values):
        table = Table(values)
        return [(name, table[name].array) for name in table.names]
    if isinstance(values, list | tuple):
        if _is_list_of_columns(values):
            return [column for item in values for column in split_columns(item, argument)]
        values = np.array(values, dtype=object)
    if hasattr(values, "toarray"):
        raise DataError(f"{argument} is a sparse matrix. Pass {argument}.toarray().")
    if isinstance(values, np.ndarray) and values.dtype.names:
        return [(name, values[name]) for name in values.dtype.names]
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return [(None, values[:, j]) for j in range(values.shape[1])]
    if not hasattr(values, "__len__") or isinstance(values, str) or getattr(values, "ndim", 1) != 1:
        raise DataError(f"{argument} must be an array of 1 or 2 dimensions, a Series or a frame.")
    name = getattr(values, "name", None)
    return [(None if name in (None, "") else str(name), values)]


def _is_list_of_columns(items: Sequence[Any]) -> bool:
    """Tell ``[user, movie]`` from a list of rows."""
    if not items or not all(hasattr(item, "dtype") and len(item.shape) == 1 for item in items):
        return False
    return len(items) < len(items[0]) or isinstance(getattr(items[0], "name", None), str)
