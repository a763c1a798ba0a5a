"""The pass in which each level has one of a few points, with given probabilities."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.panels import padded, panel_zeros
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
    objective, gram, by_value, *rest = rows.add_up(job.work)
    cells = dict(zip(layout.rest, rest, strict=True)) | {layout.lead: job.lead_cells}
    n, gram = len(coefficients), gram[:p, :p]
    information = np.empty((n, n))
    information[:p, :p] = np.tril(gram) + np.tril(gram, -1).T
    information[:, p:], information[p:, :p] = by_value, by_value[:p].T
    by_factor = [_given_point(cells[k], own, n) for k, own in enumerate(masses)]
    return MixtureSums(float(objective[0]), information, by_factor, job.weights)


def _given_point(cells: Array, masses: Array, n: int) -> PointSums:
    """Put the levels last, and take each level's own mass out of its sums."""
    by_level = cells.reshape(*masses.shape[::-1], *cells.shape[1:]).transpose(1, 2, 3, 0)
    scale = (1 / np.where(masses > 0, masses, np.inf))[:, None, None]
    first = np.multiply(by_level[:, :1, : n + 1], scale, order="C")[:, 0]
    others = np.multiply(by_level[:, 1:, : n + cells.shape[1]], scale, order="C")
    return PointSums(
        first[:, n], first[:, :n], others[:, :, n], others[:, :, n + 1 :], others[:, :, :n]
    )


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
        self.predict, self.order = rows.predictor(coefficients, None), rows.layout.order
        self.shapes = [
            (own.size, 1 + factor.width, padded(len(coefficients) + 1 + factor.width))
            for own, factor in zip(masses, rows.layout.factors, strict=True)
        ]
        self.lead_cells = self._zero_cells(rows.layout.lead)
        self.weights = work_array(rows.n_rows, 1)[:, 0]

        self.widest, parts = max(own.shape[1] for own in points), []
        for k in self.order:
            cells, size = np.flatnonzero(masses[k].T), len(points[k])
            levels, chosen = np.divmod(cells, size)
            effects = np.zeros((size, self.widest))
            effects[:, : points[k].shape[1]] = points[k]
            counts = np.bincount(levels, minlength=masses[k].shape[1])
            parts.append((counts, cells, masses[k][chosen, levels], effects[chosen]))
        counts, *by_option = map(np.concatenate, zip(*parts, strict=True))
        self.counts, self.options = (
            counts.astype(float),
            (np.append(0, counts.cumsum()), *by_option),
        )
        self.first_levels = np.cumsum([0] + [len(own[0]) for own in parts[:-1]])[:, None]

    def _zero_cells(self, k: int) -> Array:
        n_cells, n_lines, width = self.shapes[k]
        return panel_zeros(n_cells * n_lines, width).reshape(self.shapes[k])

    def work(self, lane: Run) -> list[Array]:
        rows, p, d = self.rows, self.rows.n_columns, len(self.values)
        sums = [np.zeros(1), panel_zeros(padded(p) + 1, p), np.zeros((p + d, d))]
        rest = {k: self._zero_cells(k) for k in rows.layout.rest}
        for batch in self._batches(lane):
            self._add(*batch, sums, rest | {rows.layout.lead: self.lead_cells})
        return [*sums, *rest.values()]

    def _batches(self, lane: Run) -> Iterator[tuple[Run, Array, Array, int]]:
        """Runs of rows, each with its levels, its fixed eta and its number of combinations."""
        rows = self.rows
        for chunk in rows.chunks(lane):
            sizes = np.diff(rows.starts[chunk.first : chunk.last + 1])
            lead = np.repeat(np.arange(chunk.first, chunk.last), sizes)
            levels = np.array([*(rows.codes(k, chunk.rows) for k in self.order[:-1]), lead])
            levels += self.first_levels
            counts = self.counts[levels].prod(axis=0)
            if counts.max() > _MOST_FOR_A_ROW:
                raise OptionError(
                    f"A row could have any of {counts.max():,.0f} combinations of support points, "
                    'which is too many to sum over. Lower n_support, or use method="pooled".'
                )
            firsts, fixed = np.append(0, counts.cumsum()), self.predict(chunk)
            targets = np.linspace(0, firsts[-1], 2 + int(firsts[-1] // _BATCH))
            for begin, end in pairwise(np.unique(firsts.searchsorted(targets)).tolist()):
                run = chunk._replace(rows=slice(chunk.rows.start + begin, chunk.rows.start + end))
                size = int(firsts[end] - firsts[begin])
                yield run, levels[:, begin:end].copy(), fixed[begin:end], size

    def _multipliers(self, run: Run) -> Array:
        if self.rows.multipliers is None:
            return np.empty((0, 0, 0))
        out = np.zeros((len(self.order), self.widest, run.rows.stop - run.rows.start))
        for own, k in zip(out, self.order, strict=True):
            own[: self.rows.layout.factors[k].width] = self.rows.multipliers_of(k, run.rows)
        return out

    def _add(
        self,
        run: Run,
        levels: Array,
        fixed: Array,
        size: int,
        sums: list[Array],
        by_cell: dict[int, Array],
    ) -> None:
        rows, p, z = self.rows, self.rows.n_columns, self._multipliers(run)
        owners, cells = np.empty(size, np.intp), np.empty((len(levels), size), np.intp)
        eta, masses = np.empty(size), np.empty(size)
        out = owners, cells, eta, masses
        combination_kernels.combine(levels, z, self.options, fixed, rows.weights_of(run), out)
        given = rows.y[run.rows].take(owners), eta, self.values
        terms = self.family.terms(*given, masses if len(self.values) else None)

        def by_row(values: Array) -> Array:
            out = np.zeros((len(fixed), values.shape[1]))
            combination_kernels.add_by_row(owners, masses, values, out)
            return out

        objective, gram, information = sums
        objective += np.dot(masses, terms.objective)
        self.weights[run.rows] = weights = by_row(terms.curvature[:, None].copy())[:, 0]
        kernels.gram(rows.x, p, run.rows.start, weights, weights, gram)
        by_value = NOTHING, NOTHING
        if terms.parameters is not None:
            value_scores = np.ascontiguousarray(self.family.value_scores(*given))
            by_value = value_scores, np.ascontiguousarray(terms.parameters.cross)
            information[:p] += np.dot(rows.matrix[run.rows].T, by_row(by_value[1]))
            information[p:] += terms.parameters.information
        columns = rows.x[run.rows.start * p :], p
        for slot, k in enumerate(self.order):
            own = z[slot] if len(z) else NOTHING
            combination_kernels.add_by_cell(
                (owners, cells[slot], masses), terms[:3], by_value, *columns, own, by_cell[k]
            )
