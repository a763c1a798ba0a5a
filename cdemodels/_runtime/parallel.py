"""Repeated fits through joblib, on whichever backend is active."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum
from typing import Any

from cdemodels._runtime.console import streams_work
from cdemodels._runtime.progress import advance, reach, reporting
from cdemodels._runtime.threads import map_threads, thread_count, using_threads

# Processes take seconds to start, so they are worth it only for more work than this.
_START_SECONDS = 8.0
# How many tasks are given out together, for each process and for each thread.
_TASKS_AHEAD, _THREAD_TASKS = 32, 4


class _SharedData:
    """Wraps the data that all tasks share.

    joblib's Dask backend sends an argument once, rather than with each task, only if it reports
    a size above a kilobyte, and Python counts none of an object's contents.
    """

    def __init__(self, contents: Any) -> None:
        self.contents = contents

    def __sizeof__(self) -> int:
        return 2**20


def _run_one(
    function: Callable[[Any, Any], Any], data: _SharedData, task: Any, threads: int | None
) -> Any:
    with using_threads(threads), reporting(False, ""):
        return function(data.contents, task)


def run_repeated(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Iterable[Any],
    *,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    description: str = "fitting",
) -> list[Any]:
    """Return ``function(shared, task)`` for each task, in order.

    With several workers each fit gets one thread. With ``n_jobs=None`` and no joblib backend
    chosen, the fits run in turn, each on all cores.
    """
    tasks, outcomes = list(tasks), []
    with reporting(progress, description):
        for outcome in _by_joblib(function, _SharedData(shared), tasks, n_jobs):
            outcomes.append(outcome)
            reach(len(outcomes) / len(tasks))
            advance()
    return outcomes


def _by_joblib(
    function: Callable[[Any, Any], Any], data: _SharedData, tasks: list[Any], n_jobs: int | None
) -> Iterable[Any]:
    import joblib

    # joblib flushes both streams, unguarded, whenever it starts a process.
    prefer = {} if streams_work() else {"prefer": "threads"}
    with _start_method_left_open():
        # Results one by one, for the progress bar, where the backend can do that.
        backend = joblib.parallel.get_active_backend()[0]
        return_as = "generator" if backend.supports_return_generator else "list"
        # Copy-on-write maps count as writable, so workers reuse the cached kernels.
        pool = joblib.Parallel(n_jobs=n_jobs, mmap_mode="c", return_as=return_as, **prefer)
    threads = None if n_jobs is None and joblib.effective_n_jobs(pool.n_jobs) == 1 else 1
    return pool(joblib.delayed(_run_one)(function, data, task, threads) for task in tasks)


class Way(Enum):
    """How tasks can share the cores. Threads suit only work that is mostly outside Python."""

    IN_TURN, THREADS, PROCESSES = range(3)


def spread(
    function: Callable[[Any, Any], Any],
    shared: Any,
    read: Callable[[Any], Any],
    parts: Sequence[Any],
    way: Way,
) -> Iterator[Any]:
    """Give ``function(shared, read(part))`` for each part in order, reading only a few ahead.

    A joblib backend that the caller chose gets all the work. Otherwise processes are started only
    once the tasks so far show that those which are left will repay it.
    """
    import joblib

    with _start_method_left_open():
        backend, n_chosen = joblib.parallel.get_active_backend()
    uses_joblib = type(backend).__name__ != "LokyBackend" or n_chosen not in (None, 1)
    n_workers = max(joblib.effective_n_jobs(n_chosen or -1), 1) if uses_joblib else thread_count()
    data, done, times = _SharedData(shared), 0, list[float]()
    while done < len(parts):
        # The first task may have compiled kernels.
        left = (len(parts) - done) * statistics.fmean(times[1:] or [0.0])
        uses_joblib |= way is Way.PROCESSES and n_workers > 1 and left > _START_SECONDS
        if uses_joblib:
            tasks = list(map(read, parts[done : done + _TASKS_AHEAD * n_workers]))
            yield from _by_joblib(function, data, tasks, n_workers)
        elif way is Way.THREADS and len(parts) > 1:
            tasks = list(parts[done : done + _THREAD_TASKS * n_workers])
            yield from map_threads(lambda part: _run_one(function, data, read(part), 1), tasks)
        else:
            tasks, began = [parts[done]], time.monotonic()
            yield _run_one(function, data, read(parts[done]), None)
            times = [*times[-_TASKS_AHEAD:], time.monotonic() - began]
        done += len(tasks)


@contextmanager
def on_dask_client() -> Iterator[None]:
    """Make Dask the joblib backend, if there is a client."""
    with ExitStack() as stack:
        with suppress(KeyError, ValueError):
            import joblib

            sys.modules["distributed"].default_client()
            stack.enter_context(joblib.parallel_config(backend="dask"))
        yield


@contextmanager
def _start_method_left_open() -> Iterator[None]:
    """Undo joblib's choice of start method, after which the user's `set_start_method` fails."""
    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if was_open:
            multiprocessing.set_start_method(None, force=True)
