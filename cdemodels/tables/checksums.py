"""Checksums that tell whether two readings of a table gave the same rows, in any order."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cdemodels._base.types import Array

# A column that Dask computes, such as a group's mean, may be rounded differently in each reading.
_IGNORED_BITS = 16
_CHUNK = 1 << 15


def hash_rows(columns: Iterable[pd.Series]) -> Array:
    """A hash of each row's values, whatever its label."""
    hashes = np.zeros(1, np.uint64)
    for column in columns:
        hashes, earlier = _bits(column), hashes
        hashes ^= earlier
        for start in range(0, len(hashes), _CHUNK):  # In chunks that stay in the cache.
            hashes[start : start + _CHUNK] = pd.util.hash_array(hashes[start : start + _CHUNK])
    return hashes


def checksum(columns: Iterable[pd.Series]) -> int:
    """Those of a table's partitions add up to the table's, modulo 2**64."""
    return int(hash_rows(columns).sum())


def _bits(column: pd.Series) -> Array:
    """The values as integers, in a new array that may be overwritten."""
    if column.dtype.kind in "iub":
        return column.to_numpy().astype(np.uint64)
    if column.dtype.kind == "f":
        bits = np.add(column.to_numpy(), 0.0, dtype=np.float64).view(np.uint64)
        bits += np.uint64(2 ** (_IGNORED_BITS - 1))
        return np.right_shift(bits, np.uint64(_IGNORED_BITS), out=bits)
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy(copy=True)
    except (TypeError, ValueError):  # Lists and tuples
        return _bits(column.map(str))
