"""Repeated fits through joblib, on whichever backend is active."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from cdemodels._runtime.console import streams_work
from cdemodels._runtime.progress import advance, reach, reporting
from cdemodels._runtime.threads import using_threads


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
    import joblib

    tasks, data = list(tasks), _SharedData(shared)
    # joblib flushes both streams, unguarded, whenever it starts a process.
    prefer = {} if streams_work() else {"prefer": "threads"}
    with _start_method_left_open():
        # Results one by one, for the progress bar, where the backend can do that.
        backend = joblib.parallel.get_active_backend()[0]
        return_as = "generator" if backend.supports_return_generator else "list"
        # Copy-on-write maps count as writable, so workers reuse the cached kernels.
        pool = joblib.Parallel(n_jobs=n_jobs, mmap_mode="c", return_as=return_as, **prefer)
    threads = None if n_jobs is None and joblib.effective_n_jobs(pool.n_jobs) == 1 else 1
    calls = (joblib.delayed(_run_one)(function, data, task, threads) for task in tasks)
    outcomes = []
    with reporting(progress, description):
        for outcome in pool(calls):
            outcomes.append(outcome)
            reach(len(outcomes) / len(tasks))
            advance()
    return outcomes


@contextmanager
def _start_method_left_open() -> Iterator[None]:
    """Undo joblib's choice of start method, after which the user's `set_start_method` fails."""
    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if was_open:
            multiprocessing.set_start_method(None, force=True)
