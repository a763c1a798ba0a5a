"""Holding NumPy's and SciPy's BLAS to one thread. Callers take turns, under one lock.

A limit covers the whole process (OpenBLAS as in the wheels) or only the thread that sets it (MKL,
or OpenBLAS on OpenMP), and which it is also depends on threadpoolctl's version.
"""

import threading
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

# A number of threads for each of threadpoolctl's library controllers.
Limits = dict[Any, int]


class Libraries(NamedTuple):
    """The BLAS libraries, by how far a limit reaches."""

    process_wide: list[Any]
    per_thread: list[Any]


@cache
def _controller() -> ThreadpoolController:
    # SciPy's copy is found only once it is loaded, which numba would do halfway through a fit.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


@cache
def libraries() -> Libraries:
    """Sort the libraries by trial: set a limit, and see whether another thread has it."""
    found, elsewhere = _controller().lib_controllers, {}
    onlooker = threading.Thread(target=lambda: elsewhere.update(_read(found)))
    previous = hold(found)
    try:
        # Where no thread can start, the difference does not matter.
        with suppress(RuntimeError):
            onlooker.start()
            onlooker.join()
        here = _read(found)
    finally:
        restore(previous)
    per_thread = [library for library in elsewhere if elsewhere[library] != here[library]]
    return Libraries([library for library in found if library not in per_thread], per_thread)


def hold(chosen: list[Any]) -> Limits:
    """Limit these libraries to one thread, and return the limits that this replaces."""
    previous = {library: count for library, count in _read(chosen).items() if count > 1}
    _write(dict.fromkeys(previous, 1))
    return previous


def restore(previous: Limits) -> None:
    """Undo `hold`, except where the user has chosen another limit since."""
    _write({library: count for library, count in previous.items() if library.num_threads == 1})


def _read(chosen: list[Any]) -> Limits:
    return {library: library.num_threads or 1 for library in chosen}


def _write(limits: Limits) -> None:
    if not limits:
        return
    # threadpoolctl gives a process-wide limit to the first thread that sets it, and ignores the
    # others until that one leaves a `with` block. This block limits nothing, but hands it back.
    with _controller().select(user_api=[]).limit():
        for library, count in limits.items():
            library.set_num_threads(count)
