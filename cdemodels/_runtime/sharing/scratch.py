"""Large arrays in files, for a process that may not have the memory to hold them.

The files are unnamed, so each is deleted with its last array, or when the process ends. The system
keeps in memory what fits, and `trim` frees the pages that count against this process.
"""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import CDEError

# A smaller array is not worth a file.
_SMALL_BYTES = 2**16


class Budget(NamedTuple):
    """Large arrays go to files in `folder`, once those in memory have this many bytes in all.

    Work arrays of at most `short` rows never do: they are read at random, which a file makes slow.
    """

    folder: str
    memory: float
    short: int = 0


_budget: ContextVar[Budget | None] = ContextVar("budget", default=None)
# These are keyed by id, so that copying their values is safe while other threads add theirs.
_files: dict[int, weakref.ref[mmap.mmap]] = {}
_in_memory: dict[int, int] = {}


@contextmanager
def within(budget: Budget) -> Iterator[None]:
    token = _budget.set(budget)
    try:
        yield
    finally:
        _budget.reset(token)


def is_long(n_rows: int) -> bool:
    budget = _budget.get()
    return budget is not None and n_rows > budget.short


def large_zeros(shape: int | tuple[int, ...], dtype: Any = float) -> Array:
    """Zeros in memory or in a file, as the current budget allows."""
    if (budget := _budget.get()) is None:
        return np.zeros(shape, dtype)
    size = math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize
    if size < _SMALL_BYTES:
        return np.zeros(shape, dtype)
    if sum(list(_in_memory.values())) + size > budget.memory:
        return np.frombuffer(_mapped(size, budget.folder), dtype).reshape(shape)
    array = np.zeros(shape, dtype)
    _in_memory[id(array)] = size
    weakref.finalize(array, _in_memory.pop, id(array))
    return array


def large_empty(size: int) -> Array:
    return np.empty(size) if _budget.get() is None else large_zeros(size)


def put_away(array: Array) -> Array:
    """For an array that will be kept for a while: itself, or a copy made by `large_zeros`."""
    if _budget.get() is None or array.nbytes < _SMALL_BYTES:
        return array
    copy = large_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def _mapped(size: int, folder: str) -> mmap.mmap:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            # If the disk were to fill up later, writing to the array would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.truncate(size)
            mapped = mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise CDEError(
            f"A scratch file of {size / 1e6:,.0f} MB cannot be made in {folder}: {error}. Free "
            "some space, or point Dask's temporary-directory setting to a larger disk."
        ) from error
    _files[id(mapped)] = weakref.ref(mapped)
    weakref.finalize(mapped, _files.pop, id(mapped))
    return mapped


def _open_files() -> list[mmap.mmap]:
    return [mapped for link in list(_files.values()) if (mapped := link()) is not None]


def bytes_in_files() -> int:
    return sum(map(len, _open_files()))


def trim() -> None:
    """Safe at any time, as the files keep whatever was written."""
    for mapped in _open_files() if hasattr(mmap, "MADV_DONTNEED") else ():
        mapped.madvise(mmap.MADV_DONTNEED)
