"""The arrays that hold the rows, and how a pass walks over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.panels import WIDTH, flattened, padded
from cdemodels._runtime.progress import advance
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels._runtime.threads import map_threads, thread_count
from cdemodels.families.base import Family
from cdemodels.rows import kernels
from cdemodels.rows.coded_terms import Indicators
from cdemodels.rows.layout import Layout
from cdemodels.rows.protocol import Grid

_CHUNK_ROWS = 16_384
# Waking a thread costs about what it saves on fewer rows than this, with a few columns.
_BLOCK_ROWS = 49_152
# Each block has its own sums for the effects outside the lead, so it needs many rows for each.
_BLOCK_ROWS_PER_EFFECT = 32
_MAX_BLOCKS = 64
# A lead level costs a pass about as much as this many rows.
_ROWS_PER_LEVEL = 6
# From this many rows on, kernels are compiled for a model's own widths, and then run twice as fast.
# The first number is for intercepts alone. The second is for slopes, which have many more shapes.
_SPECIALISED_FROM = 30_000, 200_000
# Every worker holds the whole of a sample, so on a cluster one stops growing at this size.
_MOST_GATHERED_ROWS = 100_000
_ALL = slice(None)
_ONES = np.ones(2 * _CHUNK_ROWS)


class Run(NamedTuple):
    """Consecutive levels of the lead factor, and their rows."""

    first: int
    last: int
    rows: slice

    @property
    def ones(self) -> Array:
        n_rows = self.rows.stop - self.rows.start
        return _ONES[:n_rows] if n_rows <= len(_ONES) else np.ones(n_rows)


@dataclass(eq=False, repr=False)
class SortedRows:
    """The data, sorted by the lead factor, with orthonormal columns. Never modified.

    A Dask worker has `n_rows` of the `total_rows`: all those of some of the lead's levels. The
    methods that give totals, means and maxima give them for all the rows.

    Threads share out *row blocks*: runs that are fixed by the size of the problem, and are summed
    in order. A block is worked through in *chunks* that fit in cache.

    Attributes
    ----------
    starts, index, multipliers
        As `kernels` describes them.
    x
        The fixed part X, flat and row-major. With `indicators`, only the dense raw columns.
    destination
        The position here of each of the caller's rows.
    weights
        Frequencies times trials, or None.
    tilt
        Under expectation propagation, each row's posterior variance and its leverage.
    grid
        How the lead is integrated out, if it is.
    side
        (columns, rows): what the family's own parameters depend on. See `Regressed`.
    """

    layout: Layout
    starts: Array
    index: Array
    multipliers: Array | None
    x: Array
    n_columns: int
    has_intercept: bool
    destination: Array
    y: Array
    offset: Array | None
    frequencies: Array | None
    trials: Array | None
    tilt: Array | None = None
    grid: Grid | None = None
    side: Array | None = None
    indicators: Indicators | None = None

    def __post_init__(self) -> None:
        self.n_rows, self.weights = len(self.y), row_weights(self.frequencies, self.trials)
        counts = (None, self.frequencies, self.weights)
        own_totals = tuple(self.n_rows if own is None else own.sum() for own in counts)
        totals = workers.total("numbers of rows", own_totals)
        self.total_rows, (self.nobs, self.total_weight) = int(totals[0]), map(float, totals[1:])
        self.cache: dict[Any, Any] = {}

    @property
    def n_dense(self) -> int:
        return self.n_columns if self.indicators is None else self.indicators.n_dense

    def dense(self, rows: slice | Array = _ALL) -> Array:
        return self.x[: self.n_rows * self.n_dense].reshape(self.n_rows, self.n_dense)[rows]

    def columns(self, rows: slice | Array = _ALL) -> Array:
        """These rows of X."""
        if self.indicators is None:
            return self.dense(rows)
        return self.indicators.times(self.dense(rows), rows, np.eye(self.n_columns))

    def columns_times(self, right: Array, rows: slice | Array = _ALL) -> Array:
        """These rows of X, times a vector or a matrix."""
        if self.indicators is None:
            return self.dense(rows) @ right
        return self.indicators.times(self.dense(rows), rows, right)

    @property
    def spans(self) -> list[slice]:
        """Slices that cover the rows, short enough for temporary arrays to stay small."""
        return workers.row_spans(self.n_rows)

    def total(self, work: Callable[[slice], Any], spans: Sequence[slice] = ()) -> Any:
        """The sum over all the rows, of which `work` gives one span's part."""
        return workers.total("total over rows", reduce(np.add, map(work, spans or self.spans)))

    def mean(self, read: Callable[[slice], Any]) -> Any:
        """The mean of what `read` gives for each row, along its last axis, under the `weights`."""
        return workers.row_mean("mean over rows", read, self.n_rows, self.weights)

    def frequency_mean(self, read: Callable[[slice], Any]) -> Any:
        """As `mean`, but a row counts by its frequency alone, however many trials it has."""
        return workers.row_mean("mean over observations", read, self.n_rows, self.frequencies)

    def largest(self, read: Callable[[slice], Array]) -> Any:
        """The maximum of what `read` gives for the rows."""
        return workers.largest("maximum over rows", max(read(span).max() for span in self.spans))

    def level_totals(self, k: int, read: Callable[[slice], Array | None]) -> Array:
        """For each level of factor k, the sum of what `read` gives its rows. None counts them."""
        totals = np.zeros(self.layout.factors[k].n_levels)
        for span in self.spans:
            totals += np.bincount(self.codes(k, span), read(span), len(totals))
        return totals if k == self.layout.lead else workers.total("totals by level", totals)

    def standard_normal(self, rng: np.random.Generator) -> Array:
        """An independent draw for each row."""
        if not workers.is_alone():
            # Every worker has the same generator, and must leave it in the same state.
            first = self.layout.factors[self.layout.lead].held.start
            rng = np.random.default_rng([rng.integers(2**63), first])
        return rng.standard_normal(out=large_zeros(self.n_rows))

    @property
    def max_sample_size(self) -> float:
        """The size beyond which a sample should not grow, as it is costly to make `whole`."""
        return np.inf if workers.is_alone() else _MOST_GATHERED_ROWS

    def whole(self, sample: list[Array]) -> list[Array]:
        """Complete arrays whose last axis runs over a sample of the rows that are held here."""
        parts = zip(*workers.gathered("sample of rows", sample), strict=True)
        return [np.concatenate(own, axis=-1) for own in parts]

    def column_totals(self, values: Array, rows: slice = _ALL) -> Array:
        """X' times a vector or a matrix, over these rows."""
        if self.indicators is None:
            return np.dot(values.T, self.dense(rows)).T
        return self.indicators.totals(self.dense(rows), rows, values)

    def fixed_part_at(self, rows: Array) -> dict[str, Any]:
        """The attributes that hold X, for a copy that has these rows."""
        indicators = self.indicators and self.indicators.at(rows)
        return {"x": flattened(self.dense(rows)), "indicators": indicators}

    def codes(self, k: int, sample: Array | slice | None = None) -> Array:
        """Each row's level of factor k, or that of a sample."""
        factor = self.layout.factors[k]
        if k != self.layout.lead:
            positions = self.index[factor.slots.start - self.layout.lead_width]
            positions = positions if sample is None else positions[sample]
            return (positions - self.layout.rest_span(k).start) // factor.width
        if sample is None:
            return np.repeat(np.arange(factor.n_levels, dtype=np.int32), np.diff(self.starts))
        return np.asarray(self.starts.searchsorted(np.r_[sample], "right")) - 1

    def multipliers_of(self, k: int, sample: Array | slice = slice(None)) -> Array:
        """(factor k's effects, rows), or a single 1 for all the rows if no term has a slope."""
        slots = self.layout.factors[k].slots
        return np.ones((1, 1)) if self.multipliers is None else self.multipliers[slots][:, sample]

    @cached_property
    def row_blocks(self) -> list[Run]:
        """Runs of about equal cost. Their number is a power of two."""
        block_rows = _BLOCK_ROWS * WIDTH // padded(max(self.n_columns, 1))
        wanted = self.n_rows // max(block_rows, _BLOCK_ROWS_PER_EFFECT * self.layout.rest_size)
        wanted = min(max(wanted, 1 + (self.n_rows >= 2 * block_rows)), _MAX_BLOCKS)
        return self.even_runs(self.run(0, len(self.starts) - 1), 1 << (wanted.bit_length() - 1))

    def even_runs(self, whole: Run, count: int) -> list[Run]:
        if not workers.is_alone():
            # Each block's sums take memory, and rounding depends on the cluster anyway.
            count = min(count, thread_count())
        levels = np.arange(whole.first, whole.last + 1)
        costs = self.starts[levels] + _ROWS_PER_LEVEL * levels
        edges = np.unique(levels[costs.searchsorted(np.linspace(costs[0], costs[-1], count + 1))])
        return [self.run(first, last) for first, last in pairwise(edges.tolist())]

    def run(self, first: int, last: int) -> Run:
        return Run(first, last, slice(int(self.starts[first]), int(self.starts[last])))

    def chunks(self, row_block: Run, size: int = _CHUNK_ROWS) -> Iterator[Run]:
        first = row_block.first
        while first < row_block.last:
            begin, last = int(self.starts[first]), row_block.last
            if row_block.rows.stop - begin >= 1.5 * size:
                last = int(self.starts.searchsorted(begin + size))
            yield self.run(first, last)
            first = last

    def add_up(
        self, label: str, work: Callable[[Run], Sequence[Array]], row_blocks: Sequence[Run] = ()
    ) -> Sequence[Array]:
        """Do some work on every row block, and sum the arrays that it returns over all the rows.

        `label` names this pass, so that workers can check that they are making the same one.
        """
        totals, *others = map_threads(work, row_blocks or self.row_blocks)
        for parts in others:
            for total, part in zip(totals, parts, strict=True):
                total += part
        del others
        workers.add_in_place(label, totals)
        advance()
        return totals

    def add_up_observations(self, label: str, read: Callable[[Run], Array]) -> Array:
        """Sum what `read` gives for a chunk's rows along its last axis, each by its frequency."""

        def of_chunk(chunk: Run) -> Array:
            counts = chunk.ones if self.frequencies is None else self.frequencies[chunk.rows]
            return np.dot(read(chunk), counts)

        return self.add_up(label, lambda own: [np.asarray(sum(map(of_chunk, self.chunks(own))))])[0]

    @property
    def _is_specialised(self) -> bool:
        return self.n_rows >= _SPECIALISED_FROM[self.multipliers is not None]

    def shape(self, width: int) -> kernels.Shape:
        """A width for a kernel, as a length. A tuple's length is known at compile time."""
        return (0,) * width if self._is_specialised else _ONES[:width]

    def structure(self, run: Run) -> kernels.Structure:
        shapes = self.shape(self.layout.lead_width), self.shape(len(self.index))
        multipliers = self.multipliers
        if multipliers is None and not self._is_specialised:
            multipliers = NOTHING
        return (*shapes, self.starts, self.index, multipliers, run.first, run.last)

    def weights_of(self, chunk: Run) -> Array:
        return chunk.ones if self.weights is None else self.weights[chunk.rows]

    def family_for(
        self, family: Family, rows: slice | Array = slice(None), copies: int | Array | None = None
    ) -> Family:
        """The family as these rows have it, with each of them repeated `copies` times."""
        if self.side is None:
            return family
        side = self.side[:, rows]
        return family.on_rows(side if copies is None else np.repeat(side, copies, axis=1))

    def predictor(
        self, coefficients: Array, effects: Array | None, with_offset: bool = True
    ) -> Callable[[Run], Array]:
        """A function that gives a chunk's eta."""
        beta, raw = np.zeros(padded(max(self.n_dense, 1))), coefficients[: self.n_columns]
        raw = raw if self.indicators is None else self.indicators.mixing @ raw
        beta[: self.n_dense] = raw[: self.n_dense]
        lead = np.zeros(self.layout.size) if effects is None else effects
        arguments = self.x, self.n_dense, beta, lead, lead[self.layout.lead_size :]

        def predict(chunk: Run) -> Array:
            eta = np.empty(chunk.rows.stop - chunk.rows.start)
            kernels.linear_predictor(self.structure(chunk), *arguments, eta)
            for hot in () if self.indicators is None else self.indicators.hot:
                eta += raw.take(hot[chunk.rows])
            if with_offset and self.offset is not None:
                eta += self.offset[chunk.rows]
            return eta

        return predict


def row_weights(frequencies: Array | None, trials: Array | None) -> Array | None:
    """How many times each row's M counts, or None if once."""
    if frequencies is None or trials is None:
        return trials if frequencies is None else frequencies
    return np.multiply(trials, frequencies, out=large_zeros(len(trials)))
