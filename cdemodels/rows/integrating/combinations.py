"""The pass in which each level has one of a few points, with given probabilities."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.panels import flattened, padded, panel_zeros
from cdemodels._types import Array
from cdemodels.errors import OptionError
from cdemodels.families.base import Family
from cdemodels.rows import kernels
from cdemodels.rows.integrating import combination_kernels
from cdemodels.rows.lanes import Lanes, Run
from cdemodels.rows.protocol import MixtureSums, PointSums

# Combinations at a time: enough that threads seldom wait for Python, and few enough for the cache.
_BATCH = 32_768
# More for one row would take hours on any data that could support them.
_MOST_FOR_A_ROW = 1e5


def mixture_sums(
    rows: Lanes,
    family: Family,
    coefficients: Array,
    points: Sequence[Array],
    masses: Sequence[Array],
) -> MixtureSums:
    job, layout, p = _Pass(rows, family, coefficients, points, masses), rows.layout, rows.n_columns
    gram, by_value, *rest = rows.add_up(job.work)
    cells = dict(zip(layout.rest, zip(rest[::2], rest[1::2], strict=True), strict=True))
    cells[layout.lead] = job.lead_cells
    n, gram = len(coefficients), gram[:p, :p]
    information = np.empty((n, n))
    information[:p, :p] = np.tril(gram) + np.tril(gram, -1).T
    information[:, p:], information[p:, :p] = by_value, by_value[:p].T
    by_factor = [_given_point(*cells[k], own, p) for k, own in enumerate(masses)]
    own, mass = by_factor[layout.order[0]], masses[layout.order[0]]
    objective, gradient = np.vdot(own.height, mass), np.einsum("gjl,gl->j", own.gradient, mass)
    return MixtureSums(float(objective), gradient, information, by_factor, job.weights)


def _given_point(by_column: Array, others: Array, masses: Array, p: int) -> PointSums:
    """Put the levels last, and take each level's own mass out of its sums."""
    (size, n_levels), (_, n_lines, length) = masses.shape, others.shape
    out, n = np.empty((size, n_lines, p + length, n_levels)), p + length - n_lines
    scale = (1 / np.where(masses > 0, masses, np.inf))[:, None, None]
    for cells, target in ((by_column[:, :, :p], out[:, :, :p]), (others, out[:, :, p:])):
        by_level = cells.reshape(n_levels, size, *cells.shape[1:]).transpose(1, 2, 3, 0)
        np.multiply(by_level, scale, out=target)
    first, lines = out[:, 0], out[:, 1:]
    return PointSums(
        first[:, n], first[:, :n], lines[:, :, n], lines[:, :, n + 1 :], lines[:, :, :n]
    )


class _Batch(NamedTuple):
    """Some rows. `levels` and `strides` have a line for each factor, as the kernels take them."""

    run: Run
    fixed: Array
    begins: Array
    levels: Array
    strides: Array


class _Pass:
    """A *cell* is a level and one of its factor's points. Lanes write the lead's in place."""

    def __init__(
        self,
        rows: Lanes,
        family: Family,
        coefficients: Array,
        points: Sequence[Array],
        masses: Sequence[Array],
    ) -> None:
        self.rows, self.family, self.values = rows, family, coefficients[rows.n_columns :]
        self.predict, self.order = rows.predictor(coefficients, None), rows.layout.order[::-1]
        self.n_cells = [own.size for own in masses]
        self.lead_cells = self._zero_cells(rows.layout.lead)
        self.weights = work_array(rows.n_rows, 1)[:, 0]

        self.widest, parts = max(own.shape[1] for own in points), []
        for k in self.order:
            levels, chosen = np.nonzero(masses[k].T)
            effects = np.zeros((len(points[k]), self.widest))
            effects[:, : points[k].shape[1]] = points[k]
            counts, cells = np.count_nonzero(masses[k], axis=0), levels * len(effects) + chosen
            parts.append((counts, cells, masses[k][chosen, levels], effects.take(chosen, axis=0)))
        self.counts, self.cells, self.masses, self.effects = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.firsts = np.append(0, self.counts.cumsum())
        self.first_levels = np.cumsum([0] + [len(own[0]) for own in parts[:-1]])[:, None]
        most = math.prod(int(own[0].max()) for own in parts)
        if most > _MOST_FOR_A_ROW:
            raise OptionError(
                f"A row could have any of {most:,} combinations of support points, which is too "
                'many to sum over. Give a smaller n_support, or use method="pooled".'
            )

    def _zero_cells(self, k: int) -> tuple[Array, Array]:
        shape, p = (self.n_cells[k], 1 + self.rows.layout.factors[k].width), self.rows.n_columns
        by_column = panel_zeros(math.prod(shape), p).reshape(*shape, padded(p))
        return by_column, np.zeros((*shape, len(self.values) + shape[1]))

    def work(self, lane: Run) -> list[Array]:
        rows, p, d = self.rows, self.rows.n_columns, len(self.values)
        gram, by_value = panel_zeros(padded(p) + 1, p), np.zeros((p + d, d))
        rest = list(map(self._zero_cells, rows.layout.rest))
        for batch in self._batches(lane):
            columns = rows.columns(batch.run.rows)
            x = flattened(columns)
            by_row, information = self._add(batch, x, [self.lead_cells, *rest])
            self.weights[batch.run.rows] = weights = by_row[:, d].copy()
            kernels.gram(x, p, 0, weights, weights, gram)
            by_value += np.vstack([np.dot(columns.T, by_row[:, :d]), information])
        return [gram, by_value, *(part for cells in rest for part in cells)]

    def _batches(self, lane: Run) -> Iterator[_Batch]:
        rows = self.rows
        for chunk in rows.chunks(lane):
            sizes = np.diff(rows.starts[chunk.first : chunk.last + 1])
            lead = np.repeat(np.arange(chunk.first, chunk.last), sizes)
            levels = np.array([lead, *(rows.codes(k, chunk.rows) for k in self.order[1:])])
            levels += self.first_levels
            strides = np.ones((len(levels) + 1, len(lead)), np.intp)
            for k, own in enumerate(levels):
                np.multiply(strides[k], self.counts.take(own), out=strides[k + 1])
            begins, fixed = np.append(0, strides[-1].cumsum()), self.predict(chunk)
            targets = np.linspace(0, begins[-1], 2 + begins[-1] // _BATCH).astype(np.intp)
            for first, last in pairwise(np.unique(begins.searchsorted(targets)).tolist()):
                run = chunk._replace(rows=slice(chunk.rows.start + first, chunk.rows.start + last))
                own = levels[:, first:last].copy(), strides[:, first:last].copy()
                yield _Batch(run, fixed[first:last], begins[first : last + 1] - begins[first], *own)

    def _multipliers(self, run: Run) -> Array:
        if self.rows.multipliers is None:
            return np.empty((0, 0, 0))
        out = np.zeros((len(self.order), self.widest, run.rows.stop - run.rows.start))
        for own, k in zip(out, self.order, strict=True):
            own[: self.rows.layout.factors[k].width] = self.rows.multipliers_of(k, run.rows)
        return out

    def _add(
        self, batch: _Batch, x: Array, by_cell: list[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Add to the cells. Returns what the kernel gives by row, and the values' information."""
        rows, run, p, z = self.rows, batch.run, self.rows.n_columns, self._multipliers(batch.run)
        y, eta, masses = out = tuple(np.empty((3, batch.begins[-1])))
        own = rows.y[run.rows], batch.fixed, rows.weights_of(run)
        options = self.firsts, self.masses, self.effects
        combination_kernels.combine(batch.levels, z, options, own, out)
        family = rows.family_for(self.family, run.rows, np.diff(batch.begins))
        terms = family.terms(y, eta, self.values, masses if len(self.values) else None)
        by_value, information = (NOTHING, NOTHING), NOTHING
        if terms.parameters is not None:
            scores = np.ascontiguousarray(family.value_scores(y, eta, self.values))
            by_value = scores, np.ascontiguousarray(terms.parameters.cross)
            information = terms.parameters.information
        by_row = np.zeros((len(batch.fixed), len(self.values) + 1))
        for k, cells in enumerate(by_cell):
            combination_kernels.add_by_cell(
                (batch.begins, batch.levels[k], batch.strides[k]),
                (self.firsts, self.cells),
                (masses, *terms[:3]),
                by_value,
                (x, p, z[k] if len(z) else NOTHING),
                (*cells, NOTHING if k else by_row),
            )
        return by_row, information
