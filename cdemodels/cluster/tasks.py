"""Finding a client, sending it work, and waiting for that."""

import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future, LocalCluster

from cdemodels._runtime.progress import advance
from cdemodels._runtime.threads import thread_count
from cdemodels.errors import CDEError, FormulaError, OptionError, muted

_SHORTEST_NAP, LONGEST_NAP = 0.001, 0.05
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
                # Processes would import the caller's script again, and our kernels free the GIL.
                size = {"n_workers": 1, "threads_per_worker": thread_count(), "processes": False}
                # Dask logs every shuffle as a warning.
                quiet = {"dashboard_address": None, "silence_logs": logging.ERROR}
                cluster = LocalCluster(**size, **quiet)
                _own[:] = [Client(cluster, set_as_default=False)]
            return _own[0]
    if client.asynchronous:
        raise OptionError("An asynchronous Dask client is not offered. Use an ordinary Client.")
    return client


def workers(client: Client, expected: int = 1) -> dict[str, int]:
    """The threads of each, after a short wait for so many."""
    began = time.monotonic()
    while len(found := client.nthreads()) < expected:
        if time.monotonic() > began + (_RESTART_SECONDS if found else _FIRST_WORKER_SECONDS):
            break
        advance("waiting for Dask's workers")
        time.sleep(LONGEST_NAP)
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
    futures: Sequence[Future], leases: Sequence[Future] = (), tick: Callable[[], None] = advance
) -> list[Any]:
    """Raise the first error, or `Lost` as soon as the worker of a lease has gone."""
    nap = _SHORTEST_NAP
    while True:
        for own in futures:
            if own.status in ("error", "cancelled"):
                _check(leases)
                own.result()
        _check(leases)
        if all(own.status == "finished" for own in futures):
            return [own.result() for own in futures]
        tick()
        time.sleep(nap)
        nap = min(1.2 * nap, LONGEST_NAP)


def _check(leases: Sequence[Future]) -> None:
    if any(lease.status != "finished" for lease in leases):
        raise Lost
