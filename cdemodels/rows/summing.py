"""The pass that adds up the family's objective and its derivatives."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.matrices import symmetric
from cdemodels._runtime.memory import work_array
from cdemodels._runtime.panels import WIDTH, overreadable, padded, panel_zeros
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.scratch import large_zeros, put_away
from cdemodels.families.base import Family, ParameterTerms, RowTerms
from cdemodels.rows import coded_terms, kernels
from cdemodels.rows.integrating.lead import averaged_batches
from cdemodels.rows.protocol import LeadPosterior, Sums
from cdemodels.rows.sorted_rows import Run, SortedRows
from cdemodels.rows.tilting import N_NODES, tilted_terms


class _Totals(NamedTuple):
    """What each row block adds up by itself. The last three are for the rest's effects."""

    objective: Array
    gram: Array
    indicated: Array
    by_value: Array
    by_level: Array
    cross: Array
    value_cross: Array


def sums(
    rows: SortedRows,
    family: Family,
    coefficients: Array,
    effects: Array | None,
    *,
    by_level: bool = True,
    by_coefficient: bool = True,
) -> Sums:
    d, lead = len(coefficients) - rows.n_columns, None
    if rows.grid is None:
        terms_of = _plain_terms(rows, family, coefficients, effects, by_coefficient and d > 0)
    else:
        d, lead = d + rows.layout.lead_width**2, LeadPosterior.empty(rows.grid)
        assert effects is not None
        averaged = averaged_batches(rows, (family, coefficients, effects), lead)

        def terms_of(row_block: Run) -> Iterator[tuple[Run, RowTerms]]:
            for own in averaged(row_block):
                yield own.batch.run, own.weighted_terms(by_coefficient)

    job = _Pass(rows, d * by_coefficient, by_level, by_coefficient)

    def work(row_block: Run) -> _Totals:
        totals = job.zeros()
        for chunk, terms in terms_of(row_block):
            job.add_by_level(chunk, terms, totals)
            if by_coefficient:
                job.add_by_column(chunk, terms, totals)
            if terms.parameters is not None:
                job.add_by_value(chunk, terms.parameters, totals)
        return totals

    return job.assemble(_Totals(*rows.add_up("sums", work)), lead)


def _plain_terms(
    rows: SortedRows, family: Family, coefficients: Array, effects: Array | None, with_values: bool
) -> Callable[[Run], Iterator[tuple[Run, RowTerms]]]:
    """A function that gives a row block's chunks, each with its weighted terms."""
    values, predict = coefficients[rows.n_columns :], rows.predictor(coefficients, effects)

    def terms_of(row_block: Run) -> Iterator[tuple[Run, RowTerms]]:
        for chunk in rows.chunks(row_block):
            weights = rows.weights_of(chunk)
            given = rows.y[chunk.rows], predict(chunk), values, weights if with_values else None
            if rows.tilt is None:
                terms = rows.family_for(family, chunk.rows).terms(*given)
            else:
                tiled = rows.family_for(family, np.tile(np.r_[chunk.rows], N_NODES))
                terms = tilted_terms(tiled, *given, *rows.tilt[:, chunk.rows])
            if rows.weights is not None:
                objective, score, curvature = (own * weights for own in terms[:3])
                terms = RowTerms(objective, score, curvature, terms.parameters)
            yield chunk, terms

    return terms_of


class _Pass:
    """The sums for p columns and d of the family's values. The lead's are written in place."""

    def __init__(self, rows: SortedRows, d: int, by_level: bool, by_coefficient: bool) -> None:
        layout, self.rows, self.p, self.d = rows.layout, rows, rows.n_columns, d
        self.indicators = rows.indicators if by_coefficient else None
        self.n_raw = self.p if self.indicators is None else len(self.indicators.mixing)
        self.by_level = by_level and bool(layout.factors)
        self.is_crossed = self.by_level and by_coefficient
        self.weights = work_array(rows.n_rows * self.by_level, 1)[:, 0]
        self.lead = large_zeros((layout.lead_size * self.by_level, 2 + layout.lead_width))
        self.cross, self.value_cross = self._cross_zeros(layout.size)

    def _cross_zeros(self, size: int) -> list[Array]:
        widths = max(self.n_raw, self.p + self.d), self.d
        return [panel_zeros(size * self.is_crossed, width) for width in widths]

    def zeros(self) -> _Totals:
        p, d, dense, size = self.p, self.d, self.rows.n_dense, self.rows.layout.rest_size
        gram, by_value = panel_zeros(padded(dense) + 1, dense), np.zeros((1 + p + d, d))
        indicated = NOTHING if self.indicators is None else np.zeros((self.n_raw + 1, self.n_raw))
        by_level = np.zeros((size * self.by_level, 2 + len(self.rows.index)))
        return _Totals(np.zeros(1), gram, indicated, by_value, by_level, *self._cross_zeros(size))

    def add_by_level(self, chunk: Run, terms: RowTerms, totals: _Totals) -> None:
        """Each level's M, its score Z's and its block of Z'WZ, or else the total of M alone."""
        if self.by_level:
            out = self.lead, totals.by_level, self.weights
            kernels.level_sums(self.rows.structure(chunk), *terms[:3], *out)
        else:
            totals.objective[0] += terms.objective.sum()

    def add_by_column(self, chunk: Run, terms: RowTerms, totals: _Totals) -> None:
        """The score X's, and the products X'WX and Z'WX."""
        structure, columns = self.rows.structure(chunk), (self.rows.x, self.rows.n_dense)
        derivatives, out = (terms.score, terms.curvature), (self.cross, totals.cross)
        kernels.gram(*columns, chunk.rows.start, *derivatives, totals.gram)
        if self.is_crossed:
            kernels.level_products(structure, *columns, chunk.rows.start, terms.curvature, *out)
        if self.indicators is not None:
            given = structure, self.indicators.hot, *columns, *derivatives
            coded_terms.add_sums(*given, totals.indicated, *out)

    def add_by_value(self, chunk: Run, terms: ParameterTerms, totals: _Totals) -> None:
        """The same for the family's values, whose `cross` takes the place of WX."""
        flat = overreadable(*terms.cross.shape)
        weighted = flat[:-WIDTH].reshape(terms.cross.shape)
        np.multiply(terms.cross, self.rows.weights_of(chunk)[:, None], out=weighted)
        totals.by_value[0] += terms.score
        totals.by_value[1 : 1 + self.p] += self.rows.column_totals(weighted, chunk.rows)
        totals.by_value[1 + self.p :] += terms.information
        if self.is_crossed:
            out = self.value_cross, totals.value_cross
            kernels.level_products(self.rows.structure(chunk), flat, self.d, 0, chunk.ones, *out)

    def _by_column(self, totals: _Totals) -> tuple[Array, Array]:
        """The score X's and the information X'WX."""
        n = self.rows.n_dense
        score, gram = totals.gram[-1, :n], totals.gram[:n, :n]
        if self.rows.indicators is None:
            return score, _from_lower(gram)
        if self.indicators is None:
            return np.zeros(self.p), np.zeros((self.p, self.p))
        raw, mixing = totals.indicated, self.indicators.mixing
        raw[-1, :n], raw[:n, :n] = score, gram
        return raw[-1] @ mixing, symmetric(mixing.T @ _from_lower(raw[:-1]) @ mixing)

    def assemble(self, totals: _Totals, lead: LeadPosterior | None) -> Sums:
        layout, p, d = self.rows.layout, self.p, self.d
        gradient, information = np.empty(p + d), np.empty((p + d, p + d))
        gradient[:p], information[:p, :p] = self._by_column(totals)
        gradient[p:] = totals.by_value[0]
        information[:, p:], information[p:, :p] = totals.by_value[1:], totals.by_value[1 : 1 + p].T
        self.cross[layout.lead_size :] = totals.cross
        if self.indicators is not None:
            self.cross = self.indicators.mixed(self.cross, p + d)
        self.value_cross[layout.lead_size :] = totals.value_cross
        self.cross[:, p : p + d] = self.value_cross[:, :d]
        parts = layout.split_sums(self.lead, totals.by_level, 2) if self.by_level else []
        by_level, curvature = [head[:, 0, 0] for head, _ in parts], [stack for _, stack in parts]
        total = totals.objective[0]
        if by_level:
            total = workers.total("objective", by_level[layout.lead].sum())
        score = put_away(np.concatenate([self.lead[:, 1], totals.by_level[:, 1]]))
        by_effect = by_level, curvature, score, self.cross
        return Sums(layout, float(total), gradient, information, *by_effect, self.weights, lead)


def _from_lower(matrix: Array) -> Array:
    places = np.arange(len(matrix))
    return np.where(places <= places[:, None], matrix, matrix.T)


def log_constant(rows: SortedRows, family: Family) -> float:
    def of_chunk(chunk: Run) -> Array:
        trials = None if rows.trials is None else rows.trials[chunk.rows]
        return family.log_constant(rows.y[chunk.rows], trials)

    return float(rows.add_up_observations("log constant", of_chunk))
