"""The client's side of a model whose rows are shared between the workers."""

import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from distributed import Client, Future

from cdemodels._runtime import progress
from cdemodels.cluster import tasks, worker_tasks
from cdemodels.cluster.exchange import OutOfStep, Stopped, Traffic
from cdemodels.cluster.lead_parts import cut, joined, joined_layout, with_outline
from cdemodels.cluster.plugin import SharesPlugin
from cdemodels.cluster.source import Source
from cdemodels.errors import CDEError, muted, warn
from cdemodels.families.base import Family
from cdemodels.formula.plan import Plan
from cdemodels.results.distant import DistantRows
from cdemodels.rows.arranging.arrange import require_countable

_ATTEMPTS = 4
_PROGRESS_SECONDS = 0.5
# A second registration returns at once, even if the first has not yet reached the workers.
_registering = threading.Lock()


def _register_plugin(client: Client) -> None:
    with _registering:
        try:
            client.register_plugin(SharesPlugin())
        except OSError as error:
            raise tasks.Lost from error


class SharedRows(DistantRows):
    """If the workers lose the rows, or an interrupt releases them, their next use reads them again.

    Attributes
    ----------
    traffic
        Each worker's, in the last call.
    """

    def __init__(self, frame: Any, plan: Plan, family: Family) -> None:
        self.source, self._lock, self._numbers = frame, threading.RLock(), itertools.count()
        self._frame = Source(tasks.current_client(), frame, plan, family)
        self._leases: list[Future] = []
        self._addresses: list[str] = []
        self._is_loaded, self._is_new = False, True
        self.traffic: list[Traffic] = []
        self.count, self.column_checksums = self._frame.count, self._frame.column_checksums
        self.n_input_rows = self.count.n_input
        self.has_trials = self._frame.example.response.trials is not None
        self._with_rows(lambda: None)

    def run(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        layout, address = self.outline.layout, (function.__module__, function.__name__)
        bare = tuple(worker_tasks.Rows if own is self else with_outline(own, None) for own in args)

        def of_worker(rank: int) -> tuple[Any, ...]:
            levels = slice(self._runs[rank][0], self._runs[rank][-1])
            return worker_tasks.call, address, *cut((bare, kwargs), layout, levels)

        values = self._with_rows(lambda: self._on_workers(of_worker))
        return with_outline(joined(values, layout), self.outline)

    def release(self) -> None:
        """Stop the workers, and free their memory and files."""
        self._is_loaded = False
        while self._leases:
            self._leases.pop().release()

    def _with_rows(self, work: Callable[[], Any]) -> Any:
        with self._lock:
            for _ in range(_ATTEMPTS):
                try:
                    if not (self._is_loaded and tasks.are_held(self._leases)):
                        self._load()
                    return work()
                except (tasks.Lost, Stopped):
                    self.release()
                except BaseException as error:
                    # After an error of ours the workers have all come back, and the rows are sound.
                    if not (self._is_loaded and isinstance(error, CDEError)):
                        self.release()
                    raise
        raise CDEError(
            f"Dask's workers died {_ATTEMPTS} times during this work. Their logs say why. If they "
            "ran out of memory, add workers or raise their memory_limit."
        )

    def _load(self) -> None:
        self.release()
        source = self._frame
        if source.client.status != "running":
            source.client, self._addresses = tasks.current_client(), []
        progress.reach(0.0, "shuffling the rows")
        threads = tasks.workers(source.client, max(len(self._addresses), 1))
        _register_plugin(source.client)
        self._token, self._addresses, bounds = uuid.uuid4().hex, [], [0]
        ends = np.cumsum(list(threads.values())) / sum(threads.values()) * source.starts[-1]
        for address, end in zip(threads, ends, strict=True):
            if (nearest := int(np.abs(source.starts - end).argmin())) > bounds[-1]:
                self._addresses.append(address)
                bounds.append(nearest)
        spans = list(itertools.pairwise(bounds))
        self._runs = [source.edges[first : last + 1] for first, last in spans]
        self._lease(spans)
        fingerprint, checksum = self._store(spans)

        progress.reach(0.0, "arranging the rows")
        work = worker_tasks.arrange, source.family, source.lead
        runs = self._runs if source.example.terms else [None] * len(spans)
        with muted() as warnings:
            outlines = self._on_workers(lambda rank: (*work, runs[rank]))
        layout = joined_layout([own.layout for own in outlines])
        if self._is_new:
            levels = {term.factor: term.labels for term in source.example.terms}
            self.outline = replace(
                outlines[0], spec=source.example.spec, levels=levels, layout=layout
            )
            self.fingerprint, self._checksum, self._is_new = fingerprint, checksum, False
            for message, category in warnings:
                warn(message, category)
        pairs = zip(layout.factors, self.outline.layout.factors, strict=True)
        if checksum != self._checksum or any((a.rank != b.rank).any() for a, b in pairs):
            raise worker_tasks.changed_data()
        self._is_loaded = True

    def _lease(self, spans: Sequence[tuple[int, int]]) -> None:
        source, example = self._frame, tasks.packed(self._frame.slim_example())
        for address, (first, last) in zip(self._addresses, spans, strict=True):
            n_rows = int(source.starts[last] - source.starts[first])
            require_countable(n_rows)
            self._leases.append(
                self._submit(address, worker_tasks.Lease, self._token, example, n_rows, actor=True)
            )
        while not all(lease.done() for lease in self._leases):
            if not set(self._addresses) <= set(source.client.nthreads()):
                raise tasks.Lost
            progress.advance()
            time.sleep(tasks.POLL_SECONDS / 5)
        for lease in self._leases:
            if lease.status == "error":
                lease.result()

    def _store(self, spans: Sequence[tuple[int, int]]) -> list[int]:
        """Shuffle the blocks to their workers. Returns the fingerprint and the checksum."""
        starts = self._frame.starts.tolist()
        with tasks.released([]) as stored:
            with tasks.released(self._frame.blocks()) as blocks:
                for address, (first, last) in zip(self._addresses, spans, strict=True):
                    for j in range(first, last):
                        rows = starts[j] - starts[first], starts[j + 1] - starts[first]
                        stored.append(
                            self._submit(address, worker_tasks.store, blocks[j], self._token, rows)
                        )

            def tick() -> None:
                progress.reach(sum(own.done() for own in stored) / len(stored))
                progress.advance()

            sums = tasks.results(stored, self._leases, tick)
            return [sum(own) % 2**64 for own in zip(*sums, strict=True)]

    def _submit(self, address: str, function: Any, *args: Any, **how: Any) -> Future:
        client = self._frame.client
        with tasks.sending(client):
            return client.submit(function, *args, workers=[address], pure=False, priority=1, **how)

    def _on_workers(self, work_of: Callable[[int], tuple[Any, ...]]) -> list[Any]:
        """`work_of` gives each worker a function of its share, and that function's arguments."""
        given = self._token, self._addresses, next(self._numbers)
        with tasks.released([]) as pending, self._following() as tick:
            for rank, address in enumerate(self._addresses):
                pending.append(
                    self._submit(address, worker_tasks.in_step, *given, tasks.packed(work_of(rank)))
                )
            outcomes = tasks.results(
                pending, self._leases, tick, lambda own: isinstance(own.error, Stopped)
            )
        self.traffic, errors = [own.traffic for own in outcomes], [own.error for own in outcomes]
        for message, category in outcomes[0].warnings:
            warn(message, category)
        # One worker's own error puts the others out of step.
        for error in sorted(filter(None, errors), key=lambda own: isinstance(own, OutOfStep)):
            raise error
        return [own.value for own in outcomes]

    @contextmanager
    def _following(self) -> Iterator[Callable[[], None]]:
        """Gives a function that moves any progress bar to where the first worker is."""
        due = time.monotonic() + _PROGRESS_SECONDS

        def tick() -> None:
            nonlocal due
            if asked and asked[0].done():
                with tasks.released([asked.pop()]) as (answer,):
                    if answer.status == "finished" and (found := answer.result()) and found[0]:
                        progress.reach(found[1], found[0])
            if not asked and progress.is_drawn() and time.monotonic() > due:
                asked.append(
                    self._submit(self._addresses[0], worker_tasks.progress_of, self._token)
                )
                due = time.monotonic() + _PROGRESS_SECONDS
            progress.advance()

        with tasks.released([]) as asked:
            yield tick
