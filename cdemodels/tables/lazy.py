"""Lazy Polars frames and DuckDB relations.

A query need not give its rows in the same order twice, so all the columns come in one collection.
"""

import importlib.util
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from cdemodels.errors import DataError

# A list that is longer than this holds a value for each row, and not column names.
_MOST_NAMES = 20
# The term that stands for all the other columns.
_DOT = re.compile(r"(?<![\w.)\]`])\.(?![\w.])")


class Collected(NamedTuple):
    """Some columns of a lazy frame, and the names of the others."""

    frame: Any
    left_out: tuple[str, ...]


def is_lazy(data: Any) -> bool:
    names = {kind.__name__ for kind in type(data).__mro__}
    package = type(data).__module__.partition(".")[0].lstrip("_")
    return package in ("polars", "duckdb") and bool(names & {"LazyFrame", "DuckDBPyRelation"})


def is_dask(data: Any) -> bool:
    """Whether it is a Dask data frame, which is never collected."""
    package = type(data).__module__.partition(".")[0]
    return package in ("dask", "dask_expr") and type(data).__name__ == "DataFrame"


def empty_like(dask_frame: Any) -> pd.DataFrame:
    from dask.dataframe.utils import make_meta

    return make_meta(dask_frame)


def collected(data: Any, is_wanted: Callable[[str], bool] = bool) -> Any:
    """A `Collected` if the data are lazy, and otherwise the data."""
    if not is_lazy(data):
        return data
    is_polars = hasattr(type(data), "collect_schema")
    try:
        names = data.collect_schema().names() if is_polars else list(data.columns)
        positions = [j for j, name in enumerate(names) if is_wanted(name)]
        frame = (_from_polars if is_polars else _from_duckdb)(data, positions)
    except Exception as error:
        raise DataError(f"The lazy frame's query failed, so correct that first: {error}") from error
    return Collected(frame, tuple(name for name in names if not is_wanted(name)))


# Both go by position, as a name such as "a.b" or "^a$" means something else to them.
def _from_polars(data: Any, positions: list[int]) -> Any:
    import polars as pl

    if not positions:
        return pd.DataFrame(index=range(data.select(pl.len()).collect().item()))
    return data.select(pl.nth(positions)).collect()


def _from_duckdb(data: Any, positions: list[int]) -> Any:
    if not positions:
        return pd.DataFrame(index=range(len(data)))
    chosen, names = data.project(", ".join(f"#{j + 1}" for j in positions)), data.columns
    if importlib.util.find_spec("pyarrow") is None:
        return chosen.df().set_axis([names[j] for j in positions], axis=1)
    import pyarrow as pa

    # An ENUM is ordered, but DuckDB does not mark it so for Arrow.
    columns = [
        column.cast(pa.dictionary(column.type.index_type, column.type.value_type, ordered=True))
        if kind.id == "enum"
        else column
        for column, kind in zip(chosen.to_arrow_table().columns, chosen.types, strict=True)
    ]
    return pa.table(columns, names=[names[j] for j in positions])


def _texts(argument: Any) -> Iterator[str]:
    if isinstance(argument, str):
        yield argument
    elif isinstance(argument, Mapping):
        for part in argument.values():
            yield from _texts(part)
    elif isinstance(argument, list | tuple):
        yield from (part for part in argument[:_MOST_NAMES] if isinstance(part, str))


def is_mentioned(name: str, arguments: Iterable[Any]) -> bool:
    """Whether these formulas, names, or lists or dicts of them may refer to the column."""
    whole = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w(])")
    texts = [text for argument in arguments for text in _texts(argument)]
    return any(whole.search(text) or _DOT.search(text) for text in texts)


def collected_for(data: Any, *arguments: Any) -> Any:
    return collected(data, lambda name: is_mentioned(name, arguments))
