"""Aligned work arrays, with the large ones recycled during a fit.

The allocator hands large blocks back to the system, and faulting them in again at every pass
costs a sixth of a large fit.
"""

import ctypes
import weakref
from collections import deque

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.sharing import scratch

_CACHE_LINE_BYTES = 64
_RECYCLED_FROM = 2**16

# Idle blocks by size, while any fit is running. It needs no lock, as only atomic operations touch
# it. They are held in deques because a list cannot have a weak reference.
_idle: dict[int, deque[Array]] | None = None


def recycle(enabled: bool) -> None:
    """Start recycling, or stop and free the idle blocks."""
    global _idle
    _idle = {} if enabled else None


def free_idle() -> None:
    for free_list in list((_idle or {}).values()):
        free_list.clear()


class _Lease:
    """Owns a block for as long as any array views it."""

    def __init__(self, block: Array, free_list: deque[Array]) -> None:
        self._block, self._free_list = block, weakref.ref(free_list)
        self.__array_interface__ = block.__array_interface__

    def __del__(self) -> None:
        free_list = self._free_list()
        if free_list is not None:
            free_list.append(self._block)


def _aligned(shape: tuple[int, int]) -> Array:
    allocate = scratch.large_zeros if scratch.is_long(shape[0]) else np.empty
    block = allocate(shape[0] * shape[1] + _CACHE_LINE_BYTES // 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(block.data)) % _CACHE_LINE_BYTES
    return np.ndarray(shape, float, block, skip)


def work_array(n_rows: int, width: int) -> Array:
    """An uninitialised float64 matrix that starts on a cache line."""
    size, idle = n_rows * width, _idle
    if size < _RECYCLED_FROM or idle is None:
        return _aligned((n_rows, width))
    free_list = idle.setdefault(size, deque())
    try:
        block = free_list.pop()
    except IndexError:
        block = _aligned((n_rows, width))
    return np.asarray(_Lease(block, free_list)).reshape(n_rows, width)
