"""The pass that adds up the family's objective and its derivatives."""

from collections.abc import Sequence

import numpy as np

from cdemodels._runtime.memory import work_array
from cdemodels._runtime.panels import WIDTH, overreadable, padded, panel_zeros
from cdemodels._types import Array
from cdemodels.families.base import Family, ParameterTerms, RowTerms
from cdemodels.rows import kernels
from cdemodels.rows.lanes import Lanes, Run
from cdemodels.rows.protocol import Sums
from cdemodels.rows.tilting import tilted_terms


def sums(
    rows: Lanes,
    family: Family,
    coefficients: Array,
    effects: Array | None,
    *,
    by_level: bool = True,
    by_coefficient: bool = True,
) -> Sums:
    values, predict = coefficients[rows.n_columns :], rows.predictor(coefficients, effects)
    n_values, by_level = len(values) * by_coefficient, by_level and bool(rows.layout.factors)
    own = _CoefficientSums(rows, n_values)
    levels = _LevelSums(rows, by_level)
    cross = _CrossSums(rows, n_values, by_level and by_coefficient)

    def work(lane: Run) -> list[Array]:
        objective, totals = np.zeros(1), (own.zeros(), levels.zeros(), cross.zeros())
        for chunk in rows.chunks(lane):
            terms = _weighted_terms(rows, family, chunk, predict(chunk), values, n_values > 0)
            if by_level:
                levels.add(chunk, terms, *totals[1])
            else:
                objective += terms.objective.sum()
            if by_coefficient:
                by_value = terms.parameters and _value_columns(rows, chunk, terms.parameters)
                own.add(chunk, terms, by_value, *totals[0])
                cross.add(chunk, terms, by_value, *totals[2])
        return [objective, *totals[0], *totals[1], *totals[2]]

    objective, gram, by_values, rest_sums, *rest_cross = rows.add_up(work)
    level_objective, curvature, score = levels.result(rest_sums)
    total = level_objective[rows.layout.lead].sum() if by_level else objective[0]
    return Sums(
        float(total),
        *own.result(gram, by_values),
        level_objective,
        curvature,
        score,
        cross.result(*rest_cross),
        levels.weights,
    )


def _weighted_terms(
    rows: Lanes, family: Family, chunk: Run, eta: Array, values: Array, with_values: bool
) -> RowTerms:
    arguments = rows.y[chunk.rows], eta, values, rows.weights_of(chunk) if with_values else None
    if rows.tilt is None:
        terms = family.terms(*arguments)
    else:
        terms = tilted_terms(family, *arguments, *rows.tilt[:, chunk.rows])
    if rows.weights is None:
        return terms
    weights = rows.weights[chunk.rows]
    return RowTerms(terms[0] * weights, terms[1] * weights, terms[2] * weights, terms[3])


def _value_columns(rows: Lanes, chunk: Run, terms: ParameterTerms) -> Array:
    """What WX is to the coefficients, for the family's values: flat, as kernels read it."""
    flat = overreadable(*terms.cross.shape)
    out = flat[:-WIDTH].reshape(terms.cross.shape)
    np.multiply(terms.cross, rows.weights_of(chunk)[:, None], out=out)
    return flat


class _CoefficientSums:
    """X's and X'WX, then the like for the family's d values. Each lane has its own `zeros`."""

    def __init__(self, rows: Lanes, n_values: int) -> None:
        self.rows, self.p, self.d = rows, rows.n_columns, n_values

    def zeros(self) -> list[Array]:
        return [panel_zeros(padded(self.p) + 1, self.p), np.zeros((1 + self.p + self.d, self.d))]

    def add(
        self, chunk: Run, terms: RowTerms, by_value: Array | None, gram: Array, by_values: Array
    ) -> None:
        kernels.gram(self.rows.x, self.p, chunk.rows.start, terms.score, terms.curvature, gram)
        if terms.parameters is not None and by_value is not None:
            columns = by_value[:-WIDTH].reshape(-1, self.d)
            by_values[0] += terms.parameters.score
            by_values[1 : 1 + self.p] += np.dot(self.rows.matrix[chunk.rows].T, columns)
            by_values[1 + self.p :] += terms.parameters.information

    def result(self, gram: Array, by_values: Array) -> tuple[Array, Array]:
        p, information = self.p, np.empty((self.p + self.d, self.p + self.d))
        information[:p, :p] = np.tril(gram[:p, :p]) + np.tril(gram[:p, :p], -1).T
        information[:, p:], information[p:, :p] = by_values[1:], by_values[1 : 1 + p].T
        return np.concatenate([gram[-1, :p], by_values[0]]), information


class _LevelSums:
    """Each level's M, Z's and block of Z'WZ. Lanes write the lead's in place."""

    def __init__(self, rows: Lanes, wanted: bool) -> None:
        self.rows, self.wanted = rows, wanted
        self.weights = work_array(rows.n_rows * wanted, 1)[:, 0]
        self.lead = np.zeros((rows.layout.lead_size * wanted, 2 + rows.layout.lead_width))

    def zeros(self) -> list[Array]:
        return [np.zeros((self.rows.layout.rest_size * self.wanted, 2 + len(self.rows.index)))]

    def add(self, chunk: Run, terms: RowTerms, rest: Array) -> None:
        kernels.level_sums(*self.rows.structure(chunk), *terms[:3], self.lead, rest, self.weights)

    def result(self, rest: Array) -> tuple[list[Array], list[Array], Array]:
        parts = self.rows.layout.split_sums(self.lead, rest, 2) if self.wanted else []
        score = np.concatenate([self.lead[:, 1], rest[:, 1]])
        return [head[:, 0, 0] for head, _ in parts], [blocks for _, blocks in parts], score


class _CrossSums:
    """Z'WX, and the like for the family's values."""

    def __init__(self, rows: Lanes, n_values: int, wanted: bool) -> None:
        self.rows, self.p, self.d, self.wanted = rows, rows.n_columns, n_values, wanted
        self.whole = self.zeros(rows.layout.size)

    def zeros(self, size: int | None = None) -> Sequence[Array]:
        size = self.wanted * (self.rows.layout.rest_size if size is None else size)
        return [panel_zeros(size, self.p + self.d), panel_zeros(size, self.d)]

    def add(self, chunk: Run, terms: RowTerms, by_value: Array | None, *rest: Array) -> None:
        if not self.wanted:
            return
        structure, columns = self.rows.structure(chunk), (self.rows.x, self.p, chunk.rows.start)
        kernels.level_products(*structure, *columns, terms.curvature, self.whole[0], rest[0])
        if by_value is not None:
            columns = by_value, self.d, 0
            kernels.level_products(*structure, *columns, chunk.ones, self.whole[1], rest[1])

    def result(self, *rest: Array) -> Array:
        for whole, part in zip(self.whole, rest, strict=True):
            whole[len(whole) - len(part) :] = part
        self.whole[0][:, self.p : self.p + self.d] = self.whole[1][:, : self.d]
        return self.whole[0]


def log_constant(rows: Lanes, family: Family) -> float:
    def work(lane: Run) -> list[Array]:
        total = np.zeros(1)
        for chunk in rows.chunks(lane):
            trials = None if rows.trials is None else rows.trials[chunk.rows]
            counts = chunk.ones if rows.frequencies is None else rows.frequencies[chunk.rows]
            total += family.log_constant(rows.y[chunk.rows], trials) @ counts
        return [total]

    return float(rows.add_up(work)[0][0])
