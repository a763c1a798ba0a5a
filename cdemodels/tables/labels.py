"""Turn a column of labels into int32 codes."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError

_CHUNK = 1 << 16
_SMALL_RANGE = 1 << 16
LARGEST_EXACT_FLOAT = 2.0**53


def encode(column: pd.Series, name: str, *, keep_order: bool = True) -> tuple[Array, pd.Index]:
    """Return the codes of a column without gaps, and the labels that occur in it.

    Labels are sorted, but for those of a categorical that is ordered or under `keep_order`.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = encode_integers(column.array.codes)
        labels = _plain(column.dtype.categories[used])
        return (codes, labels) if keep_order or column.dtype.ordered else _sort(codes, labels)
    if column.dtype.kind in "iu":
        codes, values = encode_integers(column.to_numpy())
        return codes, pd.Index(values)
    if column.dtype == np.float64 and _are_whole(column.to_numpy()):
        codes, values = encode_integers(column.to_numpy().astype(np.int64))
        return codes, pd.Index(values.astype(np.float64))
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{name!r} holds values such as {column.iloc[0]!r}, which cannot be labels. "
            "Convert them to text."
        ) from error
    return _sort(codes, _plain(labels))


def _are_whole(values: Array) -> bool:
    """Spot integer ids that a gap turned into floats."""
    chunks = (values[start : start + _CHUNK] for start in range(0, len(values), _CHUNK))
    return all(((c == np.rint(c)) & (np.abs(c) < LARGEST_EXACT_FLOAT)).all() for c in chunks)


def _plain(labels: pd.Index) -> pd.Index:
    """Give labels the same dtype however their column was stored."""
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index()
    if labels.dtype.kind in "fiub":
        return pd.Index(labels.to_numpy())
    if pd.api.types.is_string_dtype(labels.dtype):
        return pd.Index(labels.to_numpy(object), tupleize_cols=False)
    return labels


def _sort(codes: Array, labels: pd.Index) -> tuple[Array, pd.Index]:
    try:
        order = labels.argsort()
    except TypeError:
        keys = [(type(label).__name__, str(label)) for label in labels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return ranks[codes], labels[order]


def encode_integers(values: Array) -> tuple[Array, Array]:
    """Return codes and sorted distinct values, by a lookup table if their range is small.

    That is faster than ``pd.factorize``, and takes half the memory.
    """
    wide = np.uint64 if values.dtype == np.uint64 else np.int64
    if len(values) == 0:
        return np.empty(0, np.int32), np.empty(0, wide)
    low = values.min().astype(wide)
    width = int(values.max()) - int(low) + 1
    if width > min(max(2 * len(values), _SMALL_RANGE), np.iinfo(np.int32).max):
        codes, distinct = pd.factorize(values, sort=True)
        return codes.astype(np.int32), distinct.astype(wide)

    codes = np.empty(len(values), np.int32)
    occurs = np.zeros(width, bool)
    chunks = [slice(start, start + _CHUNK) for start in range(0, len(values), _CHUNK)]
    for chunk in chunks:
        shifted = np.subtract(values[chunk], low, dtype=wide).view(np.int64)
        occurs[shifted] = True
        codes[chunk] = shifted
    if not occurs.all():
        ranks = np.cumsum(occurs, dtype=np.int32) - 1
        for chunk in chunks:
            codes[chunk] = ranks.take(codes[chunk])
    return codes, np.flatnonzero(occurs).astype(wide) + low


def hashable(index: pd.Index) -> pd.Index:
    """The index, or its labels as text where pandas cannot hash them, as with tuples."""
    is_odd = index.dtype == object and index.inferred_type in ("mixed", "mixed-integer")
    return index.map(repr) if is_odd and not isinstance(index, pd.MultiIndex) else index


def tidy(label: Any) -> Any:
    """Show 2.0 as 2, since one gap in a column of integers turns them all into floats."""
    is_whole = isinstance(label, float) and label.is_integer()
    return int(label) if is_whole and abs(label) < LARGEST_EXACT_FLOAT else label


def show(labels: Sequence[Any], limit: int = 5) -> str:
    """List the first few labels for a message."""
    shown = ", ".join(map(repr, labels[:limit]))
    return shown + (f" and {len(labels) - limit:,} more" if len(labels) > limit else "")


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Return labels as an index, each with its own type."""
    # Given a type and not a dtype, pandas swaps the warning filters, which all threads share.
    return pd.Index(list(labels), dtype=np.dtype(object), tupleize_cols=False)
