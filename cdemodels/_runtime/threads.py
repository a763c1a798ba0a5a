"""Plain Python threads that run kernels that release the GIL.

numba's own threading layers either abort when two threads fit at once or hang after a fork.
Work is cut by the size of the problem, never by the number of threads, and BLAS is held to one
thread meanwhile, so that results do not depend on how many there are.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from queue import SimpleQueue
from typing import Any, TypeVar

import numba

from cdemodels._runtime import blas
from cdemodels._runtime.memory import recycle
from cdemodels._runtime.warning_filters import FilterSnapshot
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
    """What all fits in a process share: the helper threads, and the state to put back."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.n_helpers = 0
        # The limits to put back: those of each thread that is in a fit, and the process's.
        self.thread_limits: dict[int, blas.Limits] = {}
        self.process_limits: blas.Limits = {}
        self.filters, self.have_overlapped = FilterSnapshot(), False

    def enter(self, thread: int) -> None:
        with self.lock:
            libraries = blas.libraries()
            self.have_overlapped = bool(self.thread_limits)
            if not self.have_overlapped:
                self.filters = FilterSnapshot()
                recycle(True)
            self.thread_limits[thread] = blas.hold(libraries.per_thread)
            self.process_limits |= blas.hold(libraries.process_wide)

    def leave(self, thread: int) -> None:
        with self.lock:
            blas.restore(self.thread_limits.pop(thread, {}))
            self._release_if_idle()

    def _release_if_idle(self) -> None:
        if not self.thread_limits:
            blas.restore(self.process_limits)
            self.process_limits = {}
            recycle(False)
            if self.have_overlapped:
                self.have_overlapped = False
                self.filters.remove_stranded()

    def forget_other_threads(self) -> None:
        """Only the thread that forks lives on in the child, so the others' fits are over."""
        self.lock.release()
        self.jobs, self.n_helpers = SimpleQueue(), 0
        for thread in self.thread_limits.keys() - {threading.get_ident()}:
            del self.thread_limits[thread]
        self._release_if_idle()

    def call_helpers(self, job: _Job, count: int) -> None:
        if self.n_helpers < count:
            with self.lock:
                arguments = self.jobs, blas.libraries().per_thread
                for _ in range(self.n_helpers, count):
                    threading.Thread(target=_help, args=arguments, daemon=True).start()
                    self.n_helpers += 1
        for _ in range(count):
            self.jobs.put(job)


def _help(jobs: SimpleQueue[_Job], per_thread_blas: list[Any]) -> None:
    _requested.set(1)
    blas.hold(per_thread_blas)
    while True:
        jobs.get().work()


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_shared.lock.acquire,
        after_in_parent=_shared.lock.release,
        after_in_child=_shared.forget_other_threads,
    )


def thread_count() -> int:
    """The threads to use now. NUMBA_NUM_THREADS, which joblib sets in workers, is the default."""
    available = numba.config.NUMBA_NUM_THREADS
    requested = _requested.get()
    if requested is None:
        return available
    return requested if requested > 0 else max(1, available + 1 + requested)


@contextmanager
def using_threads(n_jobs: int | None = None) -> Iterator[None]:
    """Run kernels on `n_jobs` threads (None keeps the present number), and BLAS on one.

    When the last such block in the process ends, BLAS and the warning filters are as they were.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs={n_jobs!r} is not valid. Give a count, or -1 for all cores.")
    token = _requested.set(_requested.get() if n_jobs is None else n_jobs)
    thread = threading.get_ident()
    is_outermost = thread not in _shared.thread_limits
    try:
        if is_outermost:
            _shared.enter(thread)
        yield
    finally:
        if is_outermost:
            _shared.leave(thread)
        _requested.reset(token)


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
