"""The pass in which each level's effects are a mixture of a few points or normal distributions."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.panels import flattened, padded, panel_zeros
from cdemodels.errors import OptionError
from cdemodels.families.base import Family, ParameterTerms, RowTerms
from cdemodels.rows import kernels
from cdemodels.rows.integrating import combination_kernels
from cdemodels.rows.integrating.rules import normal_rule
from cdemodels.rows.protocol import Components, MixtureSums, PointSums
from cdemodels.rows.sorted_rows import Run, SortedRows

# Combinations at a time: enough that threads seldom wait for Python, and few enough for the cache.
_BATCH = 32_768
# More for one row would take hours on any data that could support them.
_MOST_FOR_A_ROW = 1e5
# Nodes closer than this would lose the differences between their scores in rounding.
_LEAST_SD = 1e-5


def mixture_sums(
    rows: SortedRows,
    family: Family,
    coefficients: Array,
    effects: Sequence[Components],
    n_nodes: int,
) -> MixtureSums:
    job, masses = _Pass(rows, family, coefficients, effects, n_nodes), [e.masses for e in effects]
    layout, p = rows.layout, rows.n_columns
    gram, by_value, *rest = rows.add_up("mixture sums", job.work)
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
    (size, n_levels), (_, n_parts, length) = masses.shape, others.shape
    out, n = np.empty((size, n_parts, p + length, n_levels)), p + length - n_parts
    scale = (1 / np.where(masses > 0, masses, np.inf))[:, None, None]
    for cells, target in ((by_column[:, :, :p], out[:, :, :p]), (others, out[:, :, p:])):
        by_level = cells.reshape(n_levels, size, *cells.shape[1:]).transpose(1, 2, 3, 0)
        np.multiply(by_level, scale, out=target)
    first, by_effect = out[:, 0], out[:, 1:]
    return PointSums(
        first[:, n], first[:, :n], by_effect[:, :, n], by_effect[:, :, n + 1 :], by_effect[:, :, :n]
    )


def _options(effects: Components, widest: int, has_normals: bool) -> tuple[Array, ...]:
    """Each level's count of components with any mass, and their cells, masses and moments."""
    (size, n_levels), width = effects.masses.shape, effects.means.shape[1]
    levels, chosen = np.nonzero(effects.masses.T)
    means = np.zeros((len(levels), widest))
    means[:, :width] = np.broadcast_to(effects.means, (size, width, n_levels))[chosen, :, levels]
    covariances = np.zeros((len(levels) * has_normals, widest, widest))
    if effects.covariances is not None:
        covariances[:, :width, :width] = effects.covariances[chosen, :, :, levels]
    counts, masses = np.count_nonzero(effects.masses, axis=0), effects.masses[chosen, levels]
    return counts, levels * size + chosen, masses, means, covariances.reshape(-1, widest**2)


def _averaged_terms(
    family: Family, point: tuple[Array, Array, Array], masses: Array, sd: Array, n_nodes: int
) -> tuple[RowTerms, Array]:
    """The terms and the values' scores, averaged over a normal eta. `point` is y, eta and values.

    The curvature comes from the scores, by Stein's identity. It is then the exact derivative of
    the quadrature sum by the variance, so that the search's gradient agrees with its objective.
    """
    (y, eta, values), (nodes, weights) = point, normal_rule(n_nodes)
    at_nodes = family.evaluated_at(np.tile(y, n_nodes), (eta + np.outer(nodes, sd)).ravel(), values)

    def mean(by_node: Array, weights: Array = weights) -> Array:
        return (weights @ by_node.reshape(n_nodes, -1)).reshape(len(y), *by_node.shape[1:])

    terms = at_nodes.terms()
    curvature = mean(terms.score, -weights * nodes) / sd
    averaged = RowTerms(mean(terms.objective), mean(terms.score), curvature)
    if not len(values):
        return averaged, NOTHING
    # Thresholds take the curvature's scale, so that moving them along with eta changes nothing.
    scale = np.ones(len(y))
    if family.has_thresholds:
        scale = (curvature / (mean(terms.curvature) + TINY)).clip(0, 2)
    own = at_nodes.parameter_terms(np.outer(weights, masses * scale).ravel())
    parameters = ParameterTerms(own.score, own.information, mean(own.cross) * scale[:, None])
    return averaged._replace(parameters=parameters), mean(at_nodes.value_scores())


class _Batch(NamedTuple):
    """Some rows. `levels` and `strides` have a row for each factor, as the kernels take them."""

    run: Run
    fixed: Array
    begins: Array
    levels: Array
    strides: Array


class _Pass:
    """A *cell* is a level and one of its factor's points. Row blocks write the lead's in place."""

    def __init__(
        self,
        rows: SortedRows,
        family: Family,
        coefficients: Array,
        effects: Sequence[Components],
        n_nodes: int,
    ) -> None:
        self.rows, self.family, self.values = rows, family, coefficients[rows.n_columns :]
        self.predict, self.order = rows.predictor(coefficients, None), rows.layout.order[::-1]
        self.n_cells = [own.masses.size for own in effects]
        self.lead_cells = self._zero_cells(rows.layout.lead)
        self.weights = work_array(rows.n_rows, 1)[:, 0]

        has_normals = any(own.covariances is not None for own in effects)
        self.n_nodes = n_nodes if has_normals else 1
        self.widest = max(factor.width for factor in rows.layout.factors)
        parts = [_options(effects[k], self.widest, has_normals) for k in self.order]
        self.counts, self.cells, self.masses, self.effects, self.covariances = map(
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

    def work(self, row_block: Run) -> list[Array]:
        rows, p, d = self.rows, self.rows.n_columns, len(self.values)
        gram, by_value = panel_zeros(padded(p) + 1, p), np.zeros((p + d, d))
        rest = list(map(self._zero_cells, rows.layout.rest))
        for batch in self._batches(row_block):
            columns = rows.columns(batch.run.rows)
            x = flattened(columns)
            by_row, information = self._add(batch, x, [self.lead_cells, *rest])
            self.weights[batch.run.rows] = weights = by_row[:, d].copy()
            kernels.gram(x, p, 0, weights, weights, gram)
            by_value += np.vstack([np.dot(columns.T, by_row[:, :d]), information])
        return [gram, by_value, *(part for cells in rest for part in cells)]

    def _batches(self, row_block: Run) -> Iterator[_Batch]:
        rows = self.rows
        for chunk in rows.chunks(row_block):
            sizes = np.diff(rows.starts[chunk.first : chunk.last + 1])
            lead = np.repeat(np.arange(chunk.first, chunk.last), sizes)
            levels = np.array([lead, *(rows.codes(k, chunk.rows) for k in self.order[1:])])
            levels += self.first_levels
            strides = np.ones((len(levels) + 1, len(lead)), np.intp)
            for k, own in enumerate(levels):
                np.multiply(strides[k], self.counts.take(own), out=strides[k + 1])
            begins, fixed = np.append(0, strides[-1].cumsum()), self.predict(chunk)
            targets = np.linspace(0, begins[-1], 2 + begins[-1] * self.n_nodes // _BATCH).astype(
                np.intp
            )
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

    def _combined(self, batch: _Batch, fixed: Array, z: Array, effects: Array) -> Array:
        """Each combination's y, its sum of `fixed` and `z` times `effects`, and its mass."""
        out = np.empty((3, batch.begins[-1]))
        by_row = self.rows.y[batch.run.rows], fixed, self.rows.weights_of(batch.run)
        options = self.firsts, self.masses, effects
        combination_kernels.combine(batch.levels, z, options, by_row, tuple(out))
        return out

    def _terms(self, batch: _Batch, z: Array) -> tuple[Array, RowTerms, Array]:
        """Each combination's mass, its terms, and its scores by the family's values."""
        y, eta, masses = self._combined(batch, batch.fixed, z, self.effects)
        rows, copies, values = batch.run.rows, np.diff(batch.begins), self.values
        if self.n_nodes == 1:
            family = self.rows.family_for(self.family, rows, copies)
            terms = family.terms(y, eta, values, masses if len(values) else None)
            return masses, terms, family.value_scores(y, eta, values) if len(values) else NOTHING
        products = (z[:, :, None] * z[:, None]).reshape(len(z), z.shape[1] ** 2, z.shape[2])
        variance = self._combined(batch, 0 * batch.fixed, products, self.covariances)[1]
        family = self.family
        if self.rows.side is not None:
            family = self.rows.family_for(family, np.tile(np.r_[rows].repeat(copies), self.n_nodes))
        sd = np.sqrt(np.maximum(variance, _LEAST_SD**2))
        return masses, *_averaged_terms(family, (y, eta, values), masses, sd, self.n_nodes)

    def _add(
        self, batch: _Batch, x: Array, by_cell: list[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Add to the cells. Returns what the kernel gives by row, and the values' information."""
        p, z = self.rows.n_columns, self._multipliers(batch.run)
        masses, terms, scores = self._terms(batch, z)
        by_value, information = (NOTHING, NOTHING), NOTHING
        if terms.parameters is not None:
            by_value = np.ascontiguousarray(scores), np.ascontiguousarray(terms.parameters.cross)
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
