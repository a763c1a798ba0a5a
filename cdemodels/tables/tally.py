"""The distinct values of some columns, in a form that can be added up over a table's partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.tables.dtypes import as_series
from cdemodels.tables.labels import encode, encode_integers

# Far more than a model can have as categories, and enough to place any quantile closely.
MOST_VALUES = 4096


class Rows(NamedTuple):
    """Some rows of a table, with their labels."""

    columns: dict[str, pd.Series]
    index: pd.Index

    def at(self, positions: Array) -> "Rows":
        columns = {name: _taken(column, positions) for name, column in self.columns.items()}
        return Rows(columns, self.index[positions])


def stacked(parts: Sequence[pd.Series], name: str) -> pd.Series:
    """One column from several partitions. Categories that differ between them are sorted."""
    dtypes = [part.dtype for part in parts]
    categorical = [own for own in dtypes if isinstance(own, pd.CategoricalDtype)]
    is_alike = all(own == dtypes[0] for own in dtypes)
    if is_alike and all(own.categories.equals(dtypes[0].categories) for own in categorical):
        return pd.concat(parts, ignore_index=True)
    if any(own.ordered for own in categorical):
        raise DataError(
            f"The ordered categories of {name!r} differ between partitions. State them once, "
            "with .astype(pd.CategoricalDtype([...], ordered=True))."
        )
    if not all(own.kind in "fiu" for own in dtypes):
        parts = [part.astype(object) for part in parts]
    column = as_series(pd.concat(parts, ignore_index=True), name)
    return pd.Series(pd.Categorical.from_codes(*encode(column, name))) if categorical else column


def stacked_rows(parts: Sequence[Rows]) -> Rows:
    columns = {name: stacked([p.columns[name] for p in parts], name) for name in parts[0].columns}
    return Rows(columns, parts[0].index.append([part.index for part in parts[1:]]))


def _taken(column: pd.Series, positions: Array) -> pd.Series:
    return column.iloc[positions].reset_index(drop=True)


@dataclass(frozen=True)
class Tally:
    """Each combination of the `keys` once.

    Attributes
    ----------
    sums
        (quantities, combinations): totals over the rows that have each.
    examples
        The first such row, if rows are kept.
    most
        Beyond about this many combinations, neighbours in sorted order are counted together.
    """

    name: str
    keys: list[pd.Series]
    sums: Array
    examples: Rows | None = None
    most: int | None = MOST_VALUES

    def condensed(self) -> "Tally":
        """The same tally, with repeated combinations merged."""
        codes = self._codes()
        size = int(codes.max(initial=-1)) + 1
        sums = np.array([np.bincount(codes, own, size) for own in self.sums])
        firsts = np.full(size, len(codes))
        np.minimum.at(firsts, codes, np.arange(len(codes)))
        if self.most is not None and size > self.most:
            # Evenly by rank and evenly by mass, so that no gap hides many values or many rows.
            places, mass = np.linspace(0, 1, self.most // 2), sums[-1].cumsum()
            by_rank = (places * (size - 1)).astype(int)
            kept = np.union1d(by_rank, mass.searchsorted(places * mass[-1]))
            sums, firsts = np.add.reduceat(sums, np.append(0, kept[:-1] + 1), axis=1), firsts[kept]
        keys, examples = [_taken(key, firsts) for key in self.keys], self.examples
        return Tally(self.name, keys, sums, examples and examples.at(firsts), self.most)

    def _codes(self) -> Array:
        codes = None
        for key in self.keys:
            is_text = isinstance(key.dtype, pd.StringDtype | pd.ArrowDtype)
            needs_order = self.most is not None or not is_text
            own, labels = encode(key, self.name) if needs_order else pd.factorize(key)
            if codes is not None:
                own = encode_integers(codes * np.int64(len(labels)) + own)[0]
            codes = own
        return np.asarray(codes)

    def __add__(self, other: "Tally") -> "Tally":
        keys = [stacked(pair, self.name) for pair in zip(self.keys, other.keys, strict=True)]
        pair = [own for own in (self.examples, other.examples) if own is not None]
        examples = stacked_rows(pair) if len(pair) == 2 else None
        sums = np.hstack([self.sums, other.sums])
        return Tally(self.name, keys, sums, examples, self.most).condensed()
