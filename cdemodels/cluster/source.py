"""From a Dask frame to its model's columns, in blocks that each hold some of the lead's levels."""

import operator
import pickle
from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from distributed import Client, Future, futures_of

from cdemodels._base.types import Array
from cdemodels._runtime.progress import reach
from cdemodels.cluster import tasks
from cdemodels.cluster.worker_tasks import changed_data
from cdemodels.errors import CDEError, muted
from cdemodels.families.base import Family
from cdemodels.families.options import distribution_of
from cdemodels.formula import Design
from cdemodels.formula.fitted_rows import select_rows
from cdemodels.formula.partitions import Census, Reading, arrays_of, census, conclude, with_arrays
from cdemodels.formula.plan import Plan
from cdemodels.preparation.arranged import check_factors
from cdemodels.results.records import row_hashes
from cdemodels.rows.arranging.arrange import by_size
from cdemodels.tables.checksums import checksum
from cdemodels.tables.matching import ready_for_threads
from cdemodels.tables.table import Table
from cdemodels.tables.whole import Whole

# A block is in memory a few times over while it is stored. With several for each worker,
# the workers' shares are more even.
_BLOCK_BYTES, _BLOCKS_PER_WORKER = 2**26, 4
_MERGED_AT_ONCE = 3


class Source:
    """A frame whose census has been taken: a first pass that collects counts, labels and sums.

    Attributes
    ----------
    example
        The design of a few rows, with the spec and the labels of them all.
    edges, starts
        Each block's first level of the lead and its first row, and one past the last.
    """

    def __init__(self, client: Client, frame: Any, plan: Plan, family: Family) -> None:
        wanted = {*plan.variables, plan.weights}
        self.client, self.family = client, family
        keys = dict.fromkeys(key for key in frame.columns if str(key) in wanted)
        with tasks.sending(client):
            self.partitions = frame[list(keys)].to_delayed()
        found, whole = self._counted(plan)
        self.count, self.places = found.count, np.cumsum([0, *found.sizes])
        self.checksums, self.column_checksums = found.checksums, found.column_checksums
        self.reading, sizes, notes = conclude(plan, found, whole)
        self.example = _design(self.reading, family, None, notes)
        check_factors(self.example, family, self.count.n_used)

        n_bytes = self.count.n_used * sum(own.itemsize for own in arrays_of(self.example))
        n_blocks = max(n_bytes // _BLOCK_BYTES, _BLOCKS_PER_WORKER * len(tasks.workers(client)))
        cuts = np.linspace(0, self.count.n_used, n_blocks + 1)
        self.lead, self.edges = 0, np.unique(cuts.astype(np.int64))
        self.starts = self.edges
        if terms := self.example.terms:
            self.lead = by_size({t.factor: len(t.labels) * len(t.columns) for t in terms})[0]
            starts = np.append(0, sizes[self.lead].cumsum())
            # Both ends of the level that a cut falls in, so that a huge level gets its own block.
            ends = np.unique(starts.searchsorted(cuts))
            huge = np.flatnonzero(sizes[self.lead] > cuts[1])
            self.edges = np.union1d(ends, huge)
            self.starts = starts[self.edges]
        nothing = with_arrays(self.example, lambda own: own[:0])
        self.empty = _as_block(nothing, np.empty(0, np.int64), self.lead, self.edges)
        # Packed once, as the caller may later change a variable that the formula uses.
        self._packed = tasks.packed((self.reading, family, self.lead, self.edges, self.empty))

    def _counted(self, plan: Plan) -> tuple[Census, Whole]:
        """One pass, and one more for each step of a transformation that depends on all the rows."""
        whole = Whole()
        while True:
            reach(0.0, "reading the data")
            given = self._sent(tasks.packed((plan, whole, self.family.kind == "ordinal")))
            with tasks.sending(self.client):
                parts = [delayed(_census)(own, given) for own in self.partitions]
                while len(parts) > 1:
                    groups = range(0, len(parts), _MERGED_AT_ONCE)
                    parts = [delayed(_added)(*parts[at : at + _MERGED_AT_ONCE]) for at in groups]
                pending = self.client.compute(parts[0])
            with tasks.released([pending, given]):
                found = tasks.results([pending])[0]
            if isinstance(found, CDEError):
                raise found
            if not found.questions:
                return found, whole
            for topic, (answer, _) in found.questions.items():
                whole.answers.setdefault(topic, []).append(answer)

    def _sent(self, packed: bytes) -> Future:
        with tasks.sending(self.client):
            return self.client.submit(pickle.loads, packed, pure=False)

    def slim_example(self) -> Design:
        """Without rows or labels, for the workers."""
        design = with_arrays(self.example, lambda own: own[:2].copy())
        terms = tuple(
            replace(term, labels=pd.RangeIndex(len(term.labels))) for term in design.terms
        )
        return replace(design, terms=terms, spec=replace(design.spec, groupings=()))

    def blocks(self) -> list[Future]:
        """Start reading and shuffling."""
        given = self._sent(self._packed)
        with tasks.released([given]), tasks.sending(self.client):
            counted = zip(self.partitions, self.places[:-1].tolist(), self.checksums, strict=True)
            parts = [delayed(_encoded)(own, given, *known) for own, *known in counted]
            coded = dd.from_delayed(parts, self.empty, verify_meta=False)
            # The last division is inclusive, and no block has that number.
            cuts = list(range(len(self.edges)))
            shuffled = coded.set_index("block", divisions=cuts, shuffle_method="p2p")
            return sorted(futures_of(self.client.persist(shuffled)), key=lambda own: own.key[-1])


def _census(partition: Any, given: tuple[Plan, Whole, bool]) -> Census | CDEError:
    """Errors of our own are returned, as Dask would print whatever a task raises."""
    try:
        with muted():
            return census(given[0], partition, *given[1:])
    except CDEError as error:
        return error.with_traceback(None)


def _added(*parts: Census | CDEError) -> Census | CDEError:
    if errors := [part for part in parts if isinstance(part, CDEError)]:
        return errors[0]
    try:
        return reduce(operator.add, parts)
    except CDEError as error:
        return error.with_traceback(None)


def _design(reading: Reading, family: Family, rows: Any, notes: list[str]) -> Design:
    design = reading.design(rows, notes)
    response = distribution_of(family, "zi" in design.sides).prepare(design.response)
    return replace(design, response=response)


def _encoded(partition: Any, given: tuple[Any, ...], first: int, expected: int) -> pd.DataFrame:
    """`first` is the place of its first row, and `expected` its checksum in the census."""
    reading, family, lead, edges, empty = given
    rows = select_rows(Table(partition), reading.plan.variables, reading.plan.weights)[0]
    if (checksum(rows.columns.values()) if len(rows) else 0) != expected:
        raise changed_data()
    if not len(rows):
        return empty
    for grouping in reading.levels:
        for labels in grouping.part_labels:
            ready_for_threads(labels)
    with muted():
        design = with_arrays(_design(reading, family, rows, []), lambda own: own[: len(rows)])
    block = _as_block(replace(design, index=rows.index), first + np.arange(len(rows)), lead, edges)
    if len(block.columns) != len(empty.columns) or any(t.codes.min() < 0 for t in design.terms):
        raise changed_data()
    return block.astype(empty.dtypes)


def _as_block(design: Design, places: Array, lead: int, edges: Array) -> pd.DataFrame:
    columns: dict[Hashable, Array] = {str(j): own for j, own in enumerate(arrays_of(design))}
    response, keys = design.response, design.terms[lead].codes if design.terms else places
    columns["place"] = places
    columns["block"] = edges.searchsorted(keys, "right").astype(np.int32) - 1
    columns["hash"] = row_hashes(
        design.index[: len(places)], response.values, design.weights, response.trials
    )
    return pd.DataFrame(columns, copy=False)
