"""Many responses in an array, a sparse matrix or a table, read a few columns at a time."""

from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.table import Table, check_aligned, is_table, split_columns


class Columns:
    """`argument` is what the caller passed them as. They must have the rows of `table`."""

    def __init__(self, given: Any, table: Table, argument: str) -> None:
        if isinstance(given, pd.Series):
            given = given.to_frame()
        if table.has_index:
            check_aligned(given, table.index, argument)
        if hasattr(given, "tocsc"):
            given = given.tocsc()
        elif is_table(given) and not isinstance(given, pd.DataFrame):
            pairs = split_columns(given, argument)
            given = pd.DataFrame({name: as_series(own, str(name)).array for name, own in pairs})
        elif not isinstance(given, pd.DataFrame | np.ndarray):
            given = np.asarray(given)
        given = given[:, None] if given.ndim == 1 else given
        if given.ndim != 2 or given.shape[0] != table.n_rows or not given.shape[1]:
            cure = " Transpose it." * (given.shape[1:] == (table.n_rows,))
            raise DataError(
                f"{argument} has the shape {given.shape}, but needs a row for each of the data's "
                f"{table.n_rows:,}, and a column for each response.{cure}"
            )
        is_frame = isinstance(given, pd.DataFrame)
        self._given = given.copy(deep=False) if is_frame else given
        self.names = given.columns if is_frame else pd.RangeIndex(given.shape[1])
        if not self.names.is_unique:
            repeated = self.names[self.names.duplicated()][0]
            raise DataError(f"{argument} has several columns named {repeated!r}. Rename them.")

    def frame(self, numbers: Any) -> pd.DataFrame:
        if isinstance(self._given, pd.DataFrame):
            return self._given.iloc[:, numbers]
        part = self._given[:, numbers]
        return pd.DataFrame(part.toarray() if hasattr(part, "toarray") else part).infer_objects()

    def column(self, number: int) -> pd.Series:
        return as_series(self.frame([number]).iloc[:, 0].array, str(self.names[number]))

    def numbers(self, numbers: Array) -> Array | None:
        """(columns, rows) in a new array, with NaN for a gap. None unless all hold numbers."""
        frame = self.frame(numbers)
        if not all(dtype.kind in "fiub" for dtype in set(frame.dtypes)):
            return None
        return np.array(frame.to_numpy(float, na_value=np.nan).T, order="C")

    def categories(self) -> pd.Series:
        """Every value that occurs. Categoricals that are alike keep their order."""
        found = self.column(0).iloc[:0]
        for number in range(len(self.names)):
            own = self.column(number).dropna().drop_duplicates()
            if not own.isin(found).all():
                found = pd.concat([found, own]).drop_duplicates() if len(found) else own
        return found
