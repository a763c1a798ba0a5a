"""Read the groups of a cluster-robust covariance."""

from typing import Any

import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, warn
from cdemodels.tables.dtypes import as_series, take
from cdemodels.tables.labels import encode
from cdemodels.tables.matching import check_labels
from cdemodels.tables.table import Table, check_aligned, split_columns


def read_groups(data: Any, groups: Any, kept: Array | None) -> list[Array]:
    """Return int32 cluster codes for the rows in use, one array per way of clustering.

    Parameters
    ----------
    data
        The fitted data, or None.
    groups
        A column name, a list of names, an array of 1 or 2 dimensions, a Series or a DataFrame;
        with a row for each row of the input, or for each row in use.
    kept
        `Design.kept`. If this and `data` are both None, the length cannot be checked here.

    Examples
    --------
    >>> read_groups({"site": ["b", "a", "b"]}, "site", None)[0].tolist()
    [1, 0, 1]
    """
    table = None if data is None else Table(data)
    columns = _columns(table, groups)
    if not columns:
        raise DataError("groups is empty. Name a column, or give one label for each row.")
    codes = []
    for name, values in columns:
        column = _rows_in_use(values, name, table, kept)
        if column.hasnans:
            raise DataError(
                f"The clusters in {name!r} are missing in {column.isna().sum():,} of the rows in "
                "use. Fill them in, or drop those rows before the fit."
            )
        found, labels = encode(column, name, keep_order=False)
        for note in check_labels(labels, name):
            warn(note)
        codes.append(found)
    return codes


def _columns(table: Table | None, groups: Any) -> list[tuple[str, Any]]:
    if isinstance(groups, str):
        groups = [groups]
    if isinstance(groups, list | tuple) and _are_names(groups, table):
        if table is None:
            raise DataError(
                f"There is no data frame to find {groups[0]!r} in. Pass the labels themselves."
            )
        return [(name, table[name].array) for name in groups]
    return [(name or "groups", values) for name, values in split_columns(groups, "groups")]


def _are_names(texts: Any, table: Table | None) -> bool:
    """Tell a list of column names, perhaps misspelt, from a list of labels."""
    if not texts or not all(isinstance(text, str) for text in texts):
        return False
    if table is not None and all(text in table for text in texts):
        return True
    is_short = len(texts) <= 5 and len(set(texts)) == len(texts)
    return is_short and (table is None or len(texts) != table.n_rows)


def _rows_in_use(values: Any, name: str, table: Table | None, kept: Array | None) -> pd.Series:
    column = as_series(values, name)
    n_input = len(kept) if kept is not None else len(column) if table is None else table.n_rows
    n_used = n_input if kept is None else int(kept.sum())
    if len(column) not in (n_input, n_used):
        sizes = f"{n_input:,} rows" + ("" if kept is None else f", of which {n_used:,} are in use")
        raise DataError(
            f"{name!r} has {len(column):,} values, but the data have {sizes}. "
            "Give one label for each row."
        )
    is_whole = len(column) == n_input
    if table is not None and table.has_index:
        check_aligned(values, table.index if is_whole else table.index[kept], name)
    return take(column, kept, name) if is_whole and kept is not None else column
