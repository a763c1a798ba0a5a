"""Bring the many ways to store a column down to a few."""

import importlib.util
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.tables.arrow import read_dictionary

_DATE_KINDS = ("date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64")
_BEYOND_ARROW = ("Object", "Int128", "UInt128")


def as_series(values: Any, name: str) -> pd.Series:
    """Return one column as a Series on a range index, without a copy where that is possible.

    Numbers and booleans get a NumPy dtype. Only integers and booleans with gaps stay masked,
    as floats would round large ids.
    """
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif type(values).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals"):
        values = _from_foreign(values, name)
    elif isinstance(values, list | tuple):
        values = pd.Series(values, dtype=object).to_numpy()
    elif not isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = np.asanyarray(values).reshape(-1)
    if values.ndim != 1:
        raise DataError(f"{name!r} must have one value a row, but has shape {values.shape}.")
    if isinstance(values, np.ndarray):
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        if values.dtype == np.float16:
            values = values.astype(np.float64)
        if values.dtype.kind in "ST":
            values = values.astype(str if values.dtype.kind == "S" else object)
    dtype = values.dtype if values.dtype == object else None
    return _simplify(pd.Series(values, dtype=dtype, copy=False))


def _simplify(series: pd.Series) -> pd.Series:
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series.array.__arrow_array__())
    if isinstance(dtype, pd.SparseDtype):
        return _simplify(series.sparse.to_dense())
    if isinstance(dtype, np.dtype):
        return _from_objects(series) if dtype.kind == "O" else series
    if dtype.kind == "f":
        return pd.Series(series.to_numpy(np.float64, na_value=np.nan), copy=False)
    if dtype.kind in "iub" and not series.hasnans:
        return pd.Series(series.to_numpy(dtype.numpy_dtype), copy=False)
    return series


def _from_objects(series: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        floats = series.where(series.notna(), np.nan).astype(np.float64)
        if kind != "decimal" or not _are_whole_decimals(series, floats):
            return floats
        whole = [None if gap else int(v) for v, gap in zip(series, floats.isna(), strict=True)]
        kind, series = "integer", pd.Series(whole, dtype=object)
    if kind in ("datetime", "timedelta"):
        return series.infer_objects()
    # By hand, as convert_dtypes() passes through floats and rounds large ids beside a gap.
    targets = {"integer": ("Int64", "UInt64"), "boolean": ("boolean",)}
    for target in targets.get(kind, ()):
        gaps = series.isna().to_numpy()
        try:
            dtype = pd.api.types.pandas_dtype(target)
            filled = np.array(series.where(~gaps, 0).tolist(), dtype=dtype.numpy_dtype)
        except OverflowError:
            continue
        return _simplify(pd.Series(dtype.construct_array_type()(filled, gaps)))
    return series


def _are_whole_decimals(series: pd.Series, floats: pd.Series) -> bool:
    """Spot ids from a database, which floats may round."""
    present = floats.notna()
    return bool((floats[present] % 1 == 0).all()) and all(v == int(v) for v in series[present])


def _from_foreign(values: Any, name: str) -> Any:
    import narwhals as nw

    if type(values).__module__.startswith("pyarrow"):
        return pd.arrays.ArrowExtensionArray(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        raise DataError(f"{name!r} must be one column, not a {type(values).__name__}.")
    if series.dtype == nw.Enum:
        order = list(series.to_native().dtype.categories)
        return pd.Categorical(as_series(series.cast(nw.String), name), order, ordered=True)
    if series.dtype == nw.Categorical:  # Its order is an accident of the rows.
        series = series.cast(nw.String)
    if series.dtype.is_float():
        return series.to_numpy()
    fits_arrow = str(series.to_native().dtype) not in _BEYOND_ARROW
    if fits_arrow and importlib.util.find_spec("pyarrow") is not None:
        return pd.arrays.ArrowExtensionArray(series.to_arrow())
    if fits_arrow and series.dtype.is_integer() and series.null_count() == 0:
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype=object).to_numpy()


def _from_arrow(array: Any) -> pd.Series:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_dictionary(kind):
        return read_dictionary(array, _from_arrow)
    if str(kind) in ("string", "large_string", "string_view"):
        return pd.Series(pd.arrays.ArrowExtensionArray(array.cast(pa.large_string())))
    if pa.types.is_integer(kind) and array.null_count:
        values, gaps = array.fill_null(0).to_numpy(), array.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, gaps))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return pd.Series(array.to_numpy(), copy=False)
    return _simplify(array.to_pandas())


def is_number(series: pd.Series) -> bool:
    """Say whether a column holds real numbers or booleans."""
    return series.dtype.kind in "fiub" or has_wide_integers(series)


def has_wide_integers(series: pd.Series) -> bool:
    """Say whether a column holds Python's integers, as it must if some are beyond 64 bits."""
    may_have = series.dtype == object and len(series) > 0 and isinstance(series.iloc[0], int)
    return may_have and pd.api.types.infer_dtype(series) == "integer"


def is_date(values: pd.Series | pd.Index) -> bool:
    """Say whether a column holds dates, times or durations."""
    return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in _DATE_KINDS


def take(column: pd.Series, kept: Array, name: str) -> pd.Series:
    """Return some rows of a column, in a plain dtype if that leaves no gaps."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return as_series(values[kept], name)
