"""Finding a client, sending it work, and waiting for that."""

import asyncio
import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import contextmanager
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future, LocalCluster

from cdemodels._runtime.progress import advance
from cdemodels._runtime.threads import thread_count
from cdemodels.errors import CDEError, FormulaError, OptionError, muted

POLL_SECONDS = 0.05
# When a worker dies, its task may fail this long before the scheduler reports the death.
_REPORT_SECONDS = 0.3
# How long a cluster may take to bring its first worker, and to replace one that died.
_FIRST_WORKER_SECONDS, _RESTART_SECONDS = 120.0, 10.0

_starting = threading.Lock()
_own: list[Client] = []


class Lost(CDEError):
    """A worker has gone, and its rows with it."""


def current_client() -> Client:
    """The caller's, or else one of our own, which is nobody's default and lasts until exit."""
    try:
        client = Client.current()
    except ValueError:
        with _starting:
            if not _own or _own[0].status != "running":
                _own[:] = [Client(_local_cluster(), set_as_default=False)]
            return _own[0]
    if client.asynchronous:
        raise OptionError("An asynchronous Dask client is not offered. Use an ordinary Client.")
    return client


def _local_cluster() -> LocalCluster:
    """One worker in this process. A new process would import the caller's script again."""
    # Dask always serves a few status pages, by default on a fixed port and to the whole network.
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=1,
        threads_per_worker=thread_count(),
        processes=False,
        silence_logs=logging.ERROR,  # It logs every shuffle as a warning.
        scheduler_kwargs=pages,
        worker_dashboard_address=pages["dashboard_address"],
    )


def workers(client: Client, expected: int = 1) -> dict[str, int]:
    """Each worker's number of threads, after a short wait for the expected number of workers."""
    began = time.monotonic()
    with released([]) as waiting:
        while len(found := client.nthreads()) < expected:
            if time.monotonic() > began + (_RESTART_SECONDS if found else _FIRST_WORKER_SECONDS):
                break
            if not (found or waiting):
                # An adaptive cluster starts a worker only when a task is waiting.
                waiting.append(client.submit(int, pure=False))
            advance("waiting for Dask's workers")
            time.sleep(POLL_SECONDS)
    if not found:
        raise CDEError("The Dask cluster has no workers. Start some, as with cluster.scale(2).")
    return dict(sorted(found.items()))


def packed(value: Any) -> bytes:
    """Dask would search an argument for tasks, and hash it. It leaves bytes alone."""
    try:
        with muted():
            return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except (TypeError, pickle.PicklingError) as error:
        raise FormulaError(
            f"The model uses something that cannot be sent to Dask's workers: {error}. Compute "
            "that column beforehand."
        ) from error


@contextmanager
def sending(client: Client) -> Iterator[None]:
    """Large arguments go inside their tasks on purpose: scattered ones would die with a worker."""
    limit = {"distributed.admin.large-graph-warning-threshold": 2**62}
    with client.as_current(), dask.config.set(limit):
        yield


def results(
    futures: Sequence[Future],
    leases: Sequence[Future] = (),
    tick: Callable[[], None] = advance,
    is_loss: Callable[[Any], bool] = lambda _: False,
) -> list[Any]:
    """Raise the first error, or `Lost` as soon as a lease's worker has gone or a result says so.

    Dask would wait for ever for a task that must run on that worker.
    """
    client = futures[0].client
    # A fetch ends when its future is released. If it were cancelled, Dask would print an error.
    fetches = [
        asyncio.run_coroutine_threadsafe(
            client.gather(own, asynchronous=True), client.loop.asyncio_loop
        )
        for own in futures
    ]
    waiting = set(fetches)
    while waiting:
        done, waiting = wait(waiting, POLL_SECONDS, FIRST_COMPLETED)
        if leases and any(own.cancelled() or own.exception() for own in done):
            time.sleep(_REPORT_SECONDS)
        if not are_held(leases) or any(is_loss(own.result()) for own in done):
            raise Lost
        tick()
    return [own.result() for own in fetches]


@contextmanager
def released(futures: list[Future]) -> Iterator[list[Future]]:
    """A notebook keeps the last traceback, and with it any future that was merely dropped."""
    try:
        yield futures
    finally:
        for own in futures:
            own.release()


def are_held(leases: Sequence[Future]) -> bool:
    return all(lease.status == "finished" for lease in leases)
