"""The one interface to the rows. It takes parameters, and returns sums."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cdemodels._runtime.blocks import NOTHING, invert, mean_block
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.panels import WIDTH, overreadable, padded, panel_zeros
from cdemodels._runtime.progress import advance
from cdemodels._runtime.threads import map_threads
from cdemodels._types import Array
from cdemodels.families.base import Family, RowTerms, central_differences
from cdemodels.rows import kernels
from cdemodels.rows.layout import Layout
from cdemodels.rows.tilting import tilted_terms

CHUNK_ROWS = 16_384
# Waking a thread costs about what it saves on fewer rows than this, with a few columns.
_LANE_ROWS = 49_152
# Each lane clears and adds up its own sums for the rest's effects, so it needs many more rows.
_LANE_ROWS_PER_EFFECT = 32
_MAX_LANES = 64
_ONES = np.ones(2 * CHUNK_ROWS)


class Run(NamedTuple):
    """Consecutive levels of the lead factor, and their rows."""

    first: int
    last: int
    rows: slice


@dataclass
class Sums:
    """What a pass returns. s is dM/deta and w is -d2M/deta2, both weighted.

    Attributes
    ----------
    objective
        The sum of M.
    gradient, information
        Its first and negative second derivatives by the coefficients, given the effects.
    level_objective, curvature
        For each factor, each level's sum of M and its block of Z'WZ.
    score
        Z's, flat.
    cross
        Z'WX, then the like for the family's values: a level matrix, one column a coefficient.
    weights
        w itself. Opaque outside this module: it is only handed back to other passes.
    """

    objective: float
    gradient: Array
    information: Array
    level_objective: list[Array]
    curvature: list[Array]
    score: Array
    cross: Array
    weights: Array

    def release(self) -> None:
        """Free the large arrays now, whoever still holds this record."""
        self.cross = self.weights = NOTHING

    def explained(self, layout: Layout, k: int) -> Array:
        """The part of `information` that factor k's effects would take away if they were free."""
        factor = layout.factors[k]
        cross = factor.of(self.cross)[:, :, : len(self.gradient)]
        ridge = 1e-12 * np.trace(self.mean_curvature[k]) * np.eye(factor.width)
        fitted = np.einsum("lab,lbp->lap", invert(self.curvature[k] + ridge)[0], cross)
        return np.tensordot(cross, fitted, ([0, 1], [0, 1]))

    @cached_property
    def mean_curvature(self) -> list[Array]:
        return [mean_block(stack) for stack in self.curvature]


class _Unit(Family):
    """Turns a pass into plain weighted sums and cross-products."""

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        ones = np.ones(len(y))
        return RowTerms(ones, ones, ones)


def _ones(chunk: Run) -> Array:
    n_rows = chunk.rows.stop - chunk.rows.start
    return _ONES[:n_rows] if n_rows <= len(_ONES) else np.ones(n_rows)


def _cut(starts: Array, n_parts: int) -> list[Run]:
    """Runs of equal work, in which a level costs about as much as six rows."""
    costs = starts + 6 * np.arange(len(starts))
    edges = sorted(set(costs.searchsorted(np.linspace(0, costs[-1], n_parts + 1)).tolist()))
    return [Run(a, b, slice(int(starts[a]), int(starts[b]))) for a, b in pairwise(edges)]


class Rows:
    """The data, sorted by the lead factor, with orthonormal columns. Never modified.

    Threads share out *lanes*, which are fixed by the size of the problem and summed in order.
    A lane is worked through in *chunks* that fit in cache.

    Attributes
    ----------
    starts, index, multipliers
        As `row_kernels` describes them.
    x
        The fixed part, flat and row-major, with `n_columns` columns. With `has_intercept`, the
        first is all ones.
    destination
        The position here of each of the caller's rows.
    weights
        Frequencies times trials, or None.
    nobs
        The sum of the frequencies.
    """

    def __init__(
        self,
        layout: Layout,
        starts: Array,
        index: Array,
        multipliers: Array | None,
        x: Array,
        n_columns: int,
        has_intercept: bool,
        destination: Array,
        y: Array,
        offset: Array | None,
        frequencies: Array | None,
        trials: Array | None,
    ) -> None:
        self.layout, self.starts, self.index, self.multipliers = layout, starts, index, multipliers
        self.x, self.n_columns, self.destination = x, n_columns, destination
        self.y, self.offset, self.trials = y, offset, trials
        self.n_rows, self.has_intercept = len(y), has_intercept
        self._set_frequencies(frequencies)
        self._tilt: Array | None = None
        self.rest_size = layout.size - layout.lead_size
        self._lead_width = layout.factors[layout.lead].width if layout.factors else 0
        lane_rows = _LANE_ROWS * WIDTH // padded(max(n_columns, 1))
        wanted = self.n_rows // max(lane_rows, _LANE_ROWS_PER_EFFECT * self.rest_size)
        wanted = min(max(wanted, 1 + (self.n_rows >= 2 * lane_rows)), _MAX_LANES)
        self._lanes = _cut(starts, 1 << (wanted.bit_length() - 1))

    def _set_frequencies(self, frequencies: Array | None) -> None:
        self.frequencies = self.weights = frequencies
        if self.trials is not None:
            self.weights = self.trials if frequencies is None else self.trials * frequencies
        self.nobs = float(self.n_rows if frequencies is None else frequencies.sum())
        self.total_weight = float(self.n_rows if self.weights is None else self.weights.sum())

    def with_frequencies(self, frequencies: Array) -> Rows:
        """The same rows, counted differently."""
        other = copy.copy(self)
        other._set_frequencies(frequencies)
        return other

    def with_factors(self, kept: Sequence[int]) -> Rows:
        """The same rows with only these factors, sorted by the largest of them."""
        old, layout = self.layout.factors, self.layout.with_factors(kept)
        factors, codes = dict(zip(kept, layout.factors, strict=True)), self.codes(kept[layout.lead])
        order = np.argsort(codes, kind="stable")
        slots = np.concatenate([np.r_[old[kept[k]].slots] for k in layout.order[::-1]])
        index = [
            self.codes(kept[k])[order] * factors[kept[k]].width + (layout.rest_span(k).start + a)
            for k in layout.rest
            for a in range(factors[kept[k]].width)
        ]
        x = overreadable(self.n_rows, self.n_columns)
        x[: self.matrix.size] = self.matrix[order].ravel()
        has_slopes = self.multipliers is not None and (self.multipliers[slots] != 1).any()
        return Rows(
            layout,
            np.append(0, np.cumsum(np.bincount(codes))),
            np.array(index, np.int32).reshape(-1, self.n_rows),
            self.multipliers[np.ix_(slots, order)] if has_slopes else None,  # type: ignore[index]
            x,
            self.n_columns,
            self.has_intercept,
            np.argsort(order)[self.destination],
            self.y[order],
            *(v if v is None else v[order] for v in (self.offset, self.frequencies, self.trials)),
        )

    @property
    def matrix(self) -> Array:
        return self.x[: self.n_rows * self.n_columns].reshape(self.n_rows, self.n_columns)

    @cached_property
    def multiplier_overlap(self) -> tuple[Array, Array]:
        """The rest's multipliers regressed on the lead's, and the mean products of what is left."""
        size, n = self._lead_width + len(self.index), self._lead_width
        products = np.ones((size, size))
        if self.multipliers is not None:
            weighted = self.multipliers if self.weights is None else self.multipliers * self.weights
            products = np.dot(weighted, self.multipliers.T) / self.total_weight
        shared = np.linalg.lstsq(products[:n, :n], products[:n, n:], rcond=1e-10)[0]
        return shared, products[n:, n:] - products[n:, :n] @ shared

    def codes(self, k: int, sample: Array | None = None) -> Array:
        """Each row's level of factor k, or that of the rows in a sample."""
        factor = self.layout.factors[k]
        if k != self.layout.lead:
            positions = self.index[factor.slots.start - self._lead_width]
            positions = positions if sample is None else positions[sample]
            return (positions - self.layout.rest_span(k).start) // factor.width
        if sample is None:
            return np.repeat(np.arange(factor.n_levels, dtype=np.int32), np.diff(self.starts))
        return self.starts.searchsorted(sample, "right") - 1

    def _structure(self, run: Run) -> tuple[Any, ...]:
        shapes = (0,) * self._lead_width, (0,) * len(self.index)
        return (*shapes, self.starts, self.index, self.multipliers, run.first, run.last)

    def _chunks(self, lane: Run) -> Iterator[Run]:
        first = lane.first
        while first < lane.last:
            begin = int(self.starts[first])
            if lane.rows.stop - begin < 1.5 * CHUNK_ROWS:
                last = lane.last
            else:
                last = int(self.starts.searchsorted(begin + CHUNK_ROWS))
            yield Run(first, last, slice(begin, int(self.starts[last])))
            first = last

    def _add_up(self, work: Callable[[Run], Sequence[Array]]) -> Sequence[Array]:
        totals, *others = map_threads(work, self._lanes)
        for parts in others:
            for total, part in zip(totals, parts, strict=True):
                total += part
        advance()
        return totals

    def _predictor(
        self, coefficients: Array, effects: Array | None, with_offset: bool = True
    ) -> Callable[[Run], Array]:
        beta = np.zeros(padded(max(self.n_columns, 1)))
        beta[: self.n_columns] = coefficients[: self.n_columns]

        lead = np.zeros(self.layout.size) if effects is None else effects
        arguments = self.x, self.n_columns, beta, lead, lead[self.layout.lead_size :]

        def predict(chunk: Run) -> Array:
            eta = np.empty(chunk.rows.stop - chunk.rows.start)
            kernels.linear_predictor(*self._structure(chunk), *arguments, eta)
            if with_offset and self.offset is not None:
                eta += self.offset[chunk.rows]
            return eta

        return predict

    def linear_predictor(self, coefficients: Array, effects: Array | None) -> Array:
        """eta for every row, for results. The estimators never ask for it."""
        predict, eta = self._predictor(coefficients, effects), np.empty(self.n_rows)

        def work(lane: Run) -> list[Array]:
            for chunk in self._chunks(lane):
                eta[chunk.rows] = predict(chunk)
            return []

        self._add_up(work)
        return eta

    def start(self, family: Family) -> Array:
        """The coefficients that come nearest to the family's constant starting eta."""
        level, values = family.start(self.y, self.weights)
        if self.offset is not None:
            mean_offset = float(np.average(self.offset, weights=self.weights))
            level -= mean_offset
            values = values + mean_offset if family.has_thresholds else values
        beta = np.zeros(self.n_columns)
        if self.has_intercept:
            beta[0] = level
        elif not family.has_thresholds:
            beta = level * self.unit_sums().gradient / self.total_weight
        return np.concatenate([beta, np.asarray(values, dtype=float)])

    def unit_sums(self) -> Sums:
        """The sums with s and w set to the rows' weights."""
        return self.sums(_Unit(), np.zeros(self.n_columns), None)

    def _weights(self, chunk: Run) -> Array:
        return _ones(chunk) if self.weights is None else self.weights[chunk.rows]

    def _terms(
        self, family: Family, chunk: Run, eta: Array, values: Array, with_parameters: bool
    ) -> RowTerms:
        weights = self._weights(chunk) if with_parameters else None
        if self._tilt is None:
            terms = family.terms(self.y[chunk.rows], eta, values, weights)
        else:
            variances = self._tilt[:, chunk.rows]
            terms = tilted_terms(family, self.y[chunk.rows], eta, values, weights, *variances)
        if self.weights is None:
            return terms
        weights = self.weights[chunk.rows]
        return RowTerms(terms[0] * weights, terms[1] * weights, terms[2] * weights, terms[3])

    def sums(
        self,
        family: Family,
        coefficients: Array,
        effects: Array | None,
        *,
        by_level: bool = True,
        by_coefficient: bool = True,
    ) -> Sums:
        """One pass at these parameters. Only with both kinds of sums is `cross` computed."""
        layout, p = self.layout, self.n_columns
        by_level = by_level and bool(layout.factors)
        values, predict = coefficients[p:], self._predictor(coefficients, effects)
        d = len(values) if by_coefficient else 0
        n_crossed = layout.size if by_level and by_coefficient else 0
        weights = work_array(self.n_rows if by_level else 0, 1)[:, 0]
        lead_sums = np.zeros((layout.lead_size * by_level, 2 + self._lead_width))
        cross, value_cross = panel_zeros(n_crossed, p + d), panel_zeros(n_crossed, d)
        rest_rows = self.rest_size if n_crossed else 0

        def work(lane: Run) -> list[Array]:
            objective, gram = np.zeros(1), panel_zeros(padded(p) + 1, p)
            value_sums = np.zeros((1 + p + d, d))
            rest_sums = np.zeros((self.rest_size * by_level, 2 + len(self.index)))
            rest_cross, rest_value_cross = panel_zeros(rest_rows, p + d), panel_zeros(rest_rows, d)
            for chunk in self._chunks(lane):
                structure, begin = self._structure(chunk), chunk.rows.start
                terms = self._terms(family, chunk, predict(chunk), values, d > 0)
                if by_level:
                    kernels.level_sums(*structure, *terms[:3], lead_sums, rest_sums, weights)
                else:
                    objective += terms.objective.sum()
                if by_coefficient:
                    kernels.gram(self.x, p, begin, terms.score, terms.curvature, gram)
                if n_crossed:
                    kernels.level_products(
                        *structure, self.x, p, begin, terms.curvature, cross, rest_cross
                    )
                if terms.parameters is None:
                    continue
                flat, counts = overreadable(len(terms.score), d), self._weights(chunk)
                row_cross = flat[:-WIDTH].reshape(-1, d)
                np.multiply(terms.parameters.cross, counts[:, None], out=row_cross)
                value_sums[0] += terms.parameters.score
                value_sums[1 : 1 + p] += np.dot(self.matrix[chunk.rows].T, row_cross)
                value_sums[1 + p :] += terms.parameters.information
                if n_crossed:
                    kernels.level_products(
                        *structure, flat, d, 0, _ones(chunk), value_cross, rest_value_cross
                    )
            return [objective, gram, value_sums, rest_sums, rest_cross, rest_value_cross]

        objective, gram, value_sums, rest_sums, rest_cross, rest_value_cross = self._add_up(work)
        if n_crossed:
            cross[layout.lead_size :], value_cross[layout.lead_size :] = (
                rest_cross,
                rest_value_cross,
            )
            cross[:, p : p + d] = value_cross[:, :d]
        information = np.empty((p + d, p + d))
        information[:p, :p] = np.tril(gram[:p, :p]) + np.tril(gram[:p, :p], -1).T
        information[:, p:], information[p:, :p] = value_sums[1:], value_sums[1 : 1 + p].T
        gradient = np.concatenate([gram[-1, :p], value_sums[0]])
        if not by_level:
            total = float(objective[0])
            return Sums(total, gradient, information, [], [], np.empty(0), cross, weights)
        parts = self._by_factor(lead_sums, rest_sums, 2)
        level_objective = [head[:, 0, 0] for head, _ in parts]
        return Sums(
            float(level_objective[layout.lead].sum()),
            gradient,
            information,
            level_objective,
            [blocks for _, blocks in parts],
            np.concatenate([lead_sums[:, 1], rest_sums[:, 1]]),
            cross,
            weights,
        )

    def _by_factor(self, lead: Array, rest: Array, n_head: int) -> list[tuple[Array, Array]]:
        """Split a kernel's sums into each factor's leading columns and its square blocks."""
        parts = []
        for k, factor in enumerate(self.layout.factors):
            is_lead = k == self.layout.lead
            sums = lead if is_lead else rest[self.layout.rest_span(k)]
            sums = sums.reshape(factor.n_levels, factor.width, -1)
            column = n_head + (0 if is_lead else factor.slots.start - self._lead_width)
            blocks = np.ascontiguousarray(sums[:, :, column : column + factor.width])
            parts.append((sums[:, :, :n_head], blocks))
        return parts

    def eliminate(
        self,
        weights: Array,
        covariances: Array,
        vectors: Array,
        *,
        given: Array = NOTHING,
        pulls: Array = NOTHING,
        product: bool = True,
    ) -> Array:
        """See `row_kernels.eliminate`. `pulls` is filled in."""

        def work(lane: Run) -> list[Array]:
            out = panel_zeros(*vectors.shape) if product else NOTHING
            kernels.eliminate(
                *self._structure(lane), weights, covariances, vectors, given, pulls, out
            )
            return [out]

        return self._add_up(work)[0]

    def eliminated_blocks(self, weights: Array, covariances: Array) -> dict[int, Array]:
        """For each of the rest's factors, what eliminating the lead takes from its blocks."""
        if not self.rest_size:
            return {}

        def work(lane: Run) -> list[Array]:
            cells = np.zeros(self.rest_size * self._lead_width)
            out = np.zeros((self.rest_size, len(self.index)))
            kernels.eliminated_blocks(*self._structure(lane), weights, covariances, cells, out)
            return [out]

        parts = self._by_factor(covariances, self._add_up(work)[0], 0)
        return {k: parts[k][1] for k in self.layout.rest}

    def pull_spreads(self, weights: Array, covariances: Array, pairs: Array) -> Array:
        """The posterior covariance of each lead level's pull; see `row_kernels.leverages`."""
        spreads = np.zeros_like(covariances)

        def work(lane: Run) -> list[Array]:
            kernels.leverages(
                *self._structure(lane), weights, covariances, pairs, spreads, np.empty(0)
            )
            return []

        self._add_up(work)
        return spreads

    def determinant_slopes(
        self,
        family: Family,
        coefficients: Array,
        effects: Array,
        weights: Array,
        covariances: Array,
        pairs: Array,
    ) -> tuple[Array, Array, Array, float]:
        """The fields of a `laplace.Determinant`."""
        p, predict = self.n_columns, self._predictor(coefficients, effects)
        spreads = np.zeros_like(covariances)
        lead_sums = np.zeros((self.layout.lead_size, 2 + self._lead_width))

        def work(lane: Run) -> list[Array]:
            gradient, moments = np.zeros(len(coefficients)), np.zeros(2)
            rest_sums = np.zeros((self.rest_size, 2 + len(self.index)))
            for chunk in self._chunks(lane):
                structure, eta = self._structure(chunk), predict(chunk)
                variance = np.zeros(len(eta))
                kernels.leverages(*structure, weights, covariances, pairs, spreads, variance)
                own = weights[chunk.rows]
                moments += own.sum(), np.dot(own * variance, variance)
                if self.weights is not None:
                    variance *= self.weights[chunk.rows]
                slope, by_values = family.curvature_slopes(
                    self.y[chunk.rows], eta, coefficients[p:], variance
                )
                variance *= slope
                gradient[:p] += np.dot(variance, self.matrix[chunk.rows])
                gradient[p:] += by_values
                kernels.level_sums(
                    *structure, variance, variance, variance, lead_sums, rest_sums, np.empty(0)
                )
            return [gradient, rest_sums, moments]

        gradient, rest_sums, moments = self._add_up(work)
        by_effect = np.concatenate([lead_sums[:, 1], rest_sums[:, 1]])
        width = float(np.sqrt(moments[1] / (moments[0] + 1e-300)))
        return spreads, -0.5 * gradient, -0.5 * by_effect, width

    def row_variances(
        self, weights: Array, covariances: Array, pairs: Array
    ) -> tuple[Array, Array]:
        """The `pull_spreads`, and an opaque record of the rows' variances for `tilted`."""
        spreads, record = np.zeros_like(covariances), np.zeros((2, self.n_rows))

        def work(lane: Run) -> list[Array]:
            variance, leverage = record[:, lane.rows]
            kernels.leverages(
                *self._structure(lane), weights, covariances, pairs, spreads, variance
            )
            np.maximum(variance, 1e-12, out=variance)
            copies = 1.0 if self.weights is None else np.maximum(self.weights[lane.rows], 1e-300)
            np.minimum(variance * weights[lane.rows] / copies, 0.999, out=leverage)
            return []

        self._add_up(work)
        return spreads, record

    def tilted(self, row_variances: Array | None) -> Rows:
        """The same rows, whose passes use `tilting.tilted_terms`."""
        other = copy.copy(self)
        other._tilt = row_variances
        return other

    def influence(
        self,
        family: Family,
        coefficients: Array,
        effects: Array,
        by_coefficient: Array,
        by_effect: Array | None = None,
        *,
        marginal: bool = False,
    ) -> Array:
        """Each row's gradient by the locations and the effects, times these two matrices.

        With `marginal`, the gradient is carried back, linearly, to effects of zero.
        """
        p, values = self.n_columns, coefficients[self.n_columns :]
        predict, fixed = self._predictor(coefficients, effects), self._predictor(coefficients, None)
        out = np.empty((self.n_rows, by_coefficient.shape[1]))
        directors = [
            self._predictor(column, None if by_effect is None else by_effect[:, j].copy(), False)
            for j, column in enumerate(by_coefficient.T)
        ]

        def work(lane: Run) -> list[Array]:
            for chunk in self._chunks(lane):
                y, eta, weights = self.y[chunk.rows], predict(chunk), self._weights(chunk)
                terms = family.terms(y, eta, values, weights if family.has_thresholds else None)
                shift = eta - fixed(chunk) if marginal else np.zeros(len(y))
                directions = np.reshape([direct(chunk) for direct in directors], (-1, len(y)))
                block = (directions * (terms.score + terms.curvature * shift)).T
                if terms.parameters is not None:
                    scores = central_differences(partial(family.objective, y, eta), values, 1e-6)
                    block += (scores + terms.parameters.cross * shift[:, None]) @ by_coefficient[p:]
                out[chunk.rows] = block * weights[:, None]
            return []

        self._add_up(work)
        return out

    def log_constant(self, family: Family) -> float:
        """What the sum of M lacks of the full log-likelihood."""

        def work(lane: Run) -> list[Array]:
            total = np.zeros(1)
            for chunk in self._chunks(lane):
                trials = None if self.trials is None else self.trials[chunk.rows]
                terms = family.log_constant(self.y[chunk.rows], trials)
                total += (
                    terms.sum()
                    if self.frequencies is None
                    else terms @ self.frequencies[chunk.rows]
                )
            return [total]

        return float(self._add_up(work)[0][0])
