"""What runs on a worker that holds a share of a model's rows."""

import gc
import importlib
import pickle
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
from distributed import get_worker, secede

from cdemodels._base.types import Array
from cdemodels._runtime.memory import free_idle
from cdemodels._runtime.progress import unseen
from cdemodels._runtime.sharing import scratch, workers
from cdemodels._runtime.threads import using_threads
from cdemodels.cluster.exchange import ROWS_RELEASED, DaskWorkers, OutOfStep, Stopped, Traffic
from cdemodels.cluster.lead_parts import with_outline
from cdemodels.cluster.plugin import Share, own_plugin, own_share
from cdemodels.errors import CDEError, DataError, Withheld, muted
from cdemodels.families.base import Family
from cdemodels.formula import Design
from cdemodels.formula.partitions import arrays_of, with_arrays
from cdemodels.preparation.arranged import prepare
from cdemodels.results.records import Outline, PreparedRows
from cdemodels.rows.arranging.variation import require_variation
from cdemodels.tables.checksums import checksum

# Shares of a worker's memory limit. Large work arrays may take the first. Above the second, the
# pages of scratch files and then idle arrays are freed. Dask spills at 0.7, and ends it at 0.95.
_FOR_WORK, _TRIM_FROM = 0.3, 0.65
# The solver needs this much of the first for each effect outside the lead factor.
_BYTES_PER_EFFECT = 1500
_TRIM_SECONDS = 0.02
_ALIGNMENT = 64


class _OwnRows(PreparedRows):
    """Its `index` has the rows' places in the whole table."""

    @property
    def distinct_labels(self) -> pd.Index:
        return self.index


class Lease:
    """Owns a share of the rows, and frees it when the client releases it or disconnects.

    It is a Dask actor, so Dask never moves it or spills it to disk.
    """

    def __init__(self, token: str, packed_example: bytes, n_rows: int) -> None:
        plugin = own_plugin()
        with scratch.within(scratch.Budget(get_worker().local_directory, 0)):
            design = _blank(pickle.loads(packed_example), n_rows)
            plugin.shares[token] = Share((design, scratch.large_zeros(n_rows, np.int64)))
        weakref.finalize(self, plugin.drop, token).atexit = False


def _blank(example: Design, n_rows: int) -> Design:
    """A design like this one, whose arrays all lie in one file."""

    def length(like: Array) -> int:
        return -(-n_rows * like.itemsize // _ALIGNMENT) * _ALIGNMENT

    left = scratch.large_zeros(sum(map(length, arrays_of(example))), np.uint8)

    def cut(like: Array) -> Array:
        nonlocal left
        own, left = left[: length(like)], left[length(like) :]
        return own.view(like.dtype)[:n_rows]

    return with_arrays(example, cut)


@contextmanager
def _within_memory(worker: Any, rest_size: int) -> Iterator[None]:
    limit = worker.memory_manager.memory_limit or psutil.virtual_memory().total
    is_over = threading.Event()

    def watch() -> None:
        process, is_last = psutil.Process(), False
        while not is_last:
            is_last = is_over.wait(_TRIM_SECONDS)
            if process.memory_info().rss > _TRIM_FROM * limit:
                scratch.trim()
                if process.memory_info().rss > _TRIM_FROM * limit:
                    free_idle()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    memory = _FOR_WORK * limit - _BYTES_PER_EFFECT * rest_size
    try:
        with scratch.within(scratch.Budget(worker.local_directory, memory, rest_size)):
            yield
    finally:
        is_over.set()
        watcher.join()


def store(block: pd.DataFrame, token: str, rows: tuple[int, int]) -> tuple[int, int]:
    """Put a block from the shuffle in these rows of the share.

    Returns its fingerprint, and the checksum of all its columns of the design.
    """
    if len(block) != rows[1] - rows[0]:
        raise changed_data()
    if (raw := own_share(token).raw) is None:
        raise Stopped(ROWS_RELEASED)
    # Rows arrive in any order. Putting them in the table's order makes a fit repeatable.
    order, outs = np.argsort(block["place"].to_numpy(), kind="stable"), arrays_of(raw[0])
    for name, out in zip([*map(str, range(len(outs))), "place"], [*outs, raw[1]], strict=True):
        out[slice(*rows)] = block[name].to_numpy()[order]
    scratch.trim()
    return int(block["hash"].to_numpy().sum()), checksum(block[str(j)] for j in range(len(outs)))


def changed_data() -> DataError:
    return DataError(
        "The Dask frame gave other rows when it was read again. Fit again if its source has "
        "changed. If it is random, write it to Parquet first, and read that."
    )


def arrange(share: Share, family: Family, lead: int, runs: Array | None) -> Outline:
    """Turn the raw design into the rows that estimators read."""
    assert share.raw is not None
    (design, places), share.raw = share.raw, None
    with scratch.within(scratch.Budget(get_worker().local_directory, 0)):
        if runs is not None:
            design.terms[lead].codes[:] -= runs[0]
        require_variation(design.response)
        index = pd.Index(places, copy=False)
        own = prepare(replace(design, index=index, input_index=index), family, None, runs)
    # This needs an exchange and is cached. If a later call that was stopped halfway had cached it
    # on only some workers, the next call would be out of step.
    _ = own.problem.rows.multiplier_products
    share.prepared = _OwnRows(**vars(own))
    return own.outline


class Rows:
    """Among a function's arguments, marks the place of the worker's rows."""


def call(share: Share, address: tuple[str, str], args: tuple[Any, ...], kwargs: Any) -> Any:
    """Run a `needs_rows` function, found by its module and name."""
    if (prepared := share.prepared) is None:
        raise Stopped(ROWS_RELEASED)
    function = getattr(importlib.import_module(address[0]), address[1])
    own = (prepared if value is Rows else with_outline(value, prepared.outline) for value in args)
    return with_outline(function(*own, **kwargs), None)


class Outcome(NamedTuple):
    """Errors of our own are returned, as Dask would print whatever a task raises."""

    value: Any
    error: CDEError | None
    warnings: Withheld
    traffic: Traffic


def in_step(token: str, addresses: list[str], number: int, packed: bytes) -> Outcome:
    """Each worker's task: some work on its share, in step with all the others."""
    # The workers wait for each other, so they must not hold a thread that another fit needs.
    secede()
    worker, value, error = get_worker(), None, None
    try:
        share, loop = own_share(token), own_plugin().loop
    except Stopped as stopped:
        return Outcome(None, stopped, [], Traffic())
    work, *args = pickle.loads(packed)
    own = DaskWorkers(worker, addresses, token, number, share.host, loop)
    rest_size = share.prepared.outline.layout.rest_size if share.prepared else 0
    with (
        _within_memory(worker, rest_size),
        using_threads(worker.state.nthreads),
        muted() as warnings,
    ):
        try:
            with workers.joined(own), unseen() as share.progress:
                value = work(share, *args)
        except CDEError as raised:
            error = raised.with_traceback(None)
            error.__cause__ = error.__context__ = None
        finally:
            # A last exchange tells the others if this worker has failed, or has ended early.
            if not isinstance(error, OutOfStep | Stopped):
                with suppress(CDEError):
                    own.gather("end of the call", None)
    if error is not None:
        # An error can leave frames in a cycle, and an idle worker would keep their rows for long.
        gc.collect()
    return Outcome(value, error, warnings, own.traffic)


def progress_of(token: str) -> tuple[str, float] | None:
    share = own_plugin().shares.get(token)
    return share.progress() if share and share.progress else None
