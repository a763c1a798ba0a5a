"""Plain Python threads over kernels that release the GIL.

numba's own threading layers either abort when two threads fit at once or hang after a fork.
Work is cut by the size of the problem, never by the number of threads, and BLAS is held to one
thread meanwhile, so that results do not depend on how many there are.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from queue import SimpleQueue
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

from cdemodels._runtime.memory import recycle
from cdemodels.errors import OptionError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


class _Job:
    """Tasks that any thread may take. A pass can be over in 100 microseconds, so this is lean."""

    def __init__(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> None:
        self.waiting = [(position, function, task) for position, task in enumerate(tasks)][::-1]
        self.finished: SimpleQueue[tuple[int, Any, Exception | None]] = SimpleQueue()

    def work(self) -> None:
        while True:
            try:
                position, function, task = self.waiting.pop()
            except IndexError:
                return
            try:
                self.finished.put((position, function(task), None))
            except Exception as error:
                self.finished.put((position, None, error))


class _Shared:
    """What all fits in a process share. A forked child starts afresh."""

    blas: Any = None
    blas_limit: Any = None

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.n_helpers = 0
        self.active_fits = 0

    def call_helpers(self, job: _Job, count: int) -> None:
        if self.n_helpers < count:
            with self.lock:
                for _ in range(self.n_helpers, count):
                    threading.Thread(target=_help, args=(self.jobs,), daemon=True).start()
                    self.n_helpers += 1
        for _ in range(count):
            self.jobs.put(job)


def _help(jobs: SimpleQueue[_Job]) -> None:
    _requested.set(1)
    while True:
        jobs.get().work()


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.reset)


def thread_count() -> int:
    """The threads to use now. NUMBA_NUM_THREADS, which joblib sets in workers, is the default."""
    available = numba.config.NUMBA_NUM_THREADS
    requested = _requested.get()
    if requested is None:
        return available
    return requested if requested > 0 else max(1, available + 1 + requested)


@contextmanager
def using_threads(n_jobs: int | None = None) -> Iterator[None]:
    """Run kernels on `n_jobs` threads (None keeps the present number), and BLAS on one."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs={n_jobs!r} is not valid. Give a count, or -1 for all cores.")
    token = _requested.set(_requested.get() if n_jobs is None else n_jobs)
    with _shared.lock:
        if _shared.active_fits == 0:
            if _shared.blas is None:
                _shared.blas = ThreadpoolController().select(user_api="blas")
            _shared.blas_limit = _shared.blas.limit(limits=1)
            recycle(True)
        _shared.active_fits += 1
    try:
        yield
    finally:
        _requested.reset(token)
        with _shared.lock:
            _shared.active_fits = max(0, _shared.active_fits - 1)
            if _shared.active_fits == 0:
                _shared.blas_limit.restore_original_limits()
                recycle(False)


def map_threads(function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """``[function(task) for task in tasks]``, shared between this thread and the pool."""
    n_helpers = min(thread_count(), len(tasks)) - 1
    if n_helpers <= 0:
        return [function(task) for task in tasks]
    job = _Job(function, tasks)
    outcomes: list[Any] = [None] * len(tasks)
    try:
        _shared.call_helpers(job, n_helpers)
        job.work()
        for _ in tasks:
            position, outcome, error = job.finished.get()
            if error is not None:
                raise error
            outcomes[position] = outcome
    finally:
        # After an interrupt, the helpers stop with the tasks that they have in hand.
        job.waiting.clear()
    return outcomes


def spans(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
