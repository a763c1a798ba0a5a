"""How kernels are compiled and cached."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from cdemodels._runtime import progress
from cdemodels._runtime.pipeline import LeanCompiler

# NumPy's error model drops the zero test before each division, which would stop vectorisation.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
# Without numba's memory manager there are no reference counts, which are half of what it compiles.
_LEAN = _OPTIONS | {"_nrt": False, "no_rewrites": True, "pipeline_class": LeanCompiler}
INLINED = _LEAN | {"forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk. It cannot make arrays."""
    return _cached(function, _LEAN)


def allocating_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that can make arrays, and takes longer to compile."""
    return _cached(function, _OPTIONS)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    dispatcher = numba.njit(**options)(function)
    # The cache builds on numba's internals. Should they change, kernels go uncached.
    with suppress(Exception):
        from cdemodels._runtime.cache import KernelCache

        dispatcher._cache = KernelCache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it, so that their loops still vectorise."""
    return numba.njit(**INLINED)(function)


class _CompilationNotice(event.Listener):
    """Explains the wait when one of our kernels is not in the cache."""

    def on_start(self, compilation: Any) -> None:
        if (compilation.data["dispatcher"].py_func.__module__ or "").startswith("cdemodels."):
            progress.compiling()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())

# A child forked while another thread compiles would wait for that thread's lock for ever.
with suppress(ImportError, AttributeError):
    from numba.core.compiler_lock import global_compiler_lock

    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
