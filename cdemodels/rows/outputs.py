"""Passes that give something for each row. Results need them, and estimators do not."""

from collections.abc import Callable, Iterator

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING
from cdemodels._runtime.threads import map_threads
from cdemodels.families.base import Family, central_differences
from cdemodels.rows.integrating.lead import averaged_batches
from cdemodels.rows.protocol import Grid, LeadPosterior, Point
from cdemodels.rows.sorted_rows import Run, SortedRows

# The difference step for the curvature's slope by a family value, which varies on a scale of one.
_STEP = 1e-6
# Gives a row block's runs, with their unweighted scores for eta and for the family's values.
_Scores = Callable[[Run], Iterator[tuple[Run, Array, Array]]]


def linear_predictor(rows: SortedRows, coefficients: Array, effects: Array | None) -> Array:
    """eta for every row."""
    chunks = [chunk for row_block in rows.row_blocks for chunk in rows.chunks(row_block)]
    return np.concatenate(map_threads(rows.predictor(coefficients, effects), chunks))


def _plain_scores(
    rows: SortedRows, at: Point, with_values: bool, variances: Array | None
) -> _Scores:
    values, predict = at[1][rows.n_columns :], rows.predictor(*at[1:])

    def of_chunk(chunk: Run) -> tuple[Run, Array, Array]:
        family, y, eta = rows.family_for(at[0], chunk.rows), rows.y[chunk.rows], predict(chunk)
        by_value = family.value_scores(y, eta, values) if with_values else NOTHING
        if with_values and variances is not None:
            slopes = central_differences(lambda v: family.terms(y, eta, v, None)[2], values, _STEP)
            by_value -= variances[chunk.rows, None] * slopes / 2
        return chunk, family.terms(y, eta, values, None).score, by_value

    return lambda row_block: map(of_chunk, rows.chunks(row_block))


def _mean_scores(rows: SortedRows, at: Point, with_values: bool, grid: Grid) -> _Scores:
    batches = averaged_batches(rows, at, LeadPosterior.empty(grid))
    return lambda row_block: (
        (own.batch.run, own.score, own.value_scores() if with_values else NOTHING)
        for own in batches(row_block)
    )


def influence(
    rows: SortedRows,
    family: Family,
    coefficients: Array,
    effects: Array,
    by_coefficient: Array,
    by_effect: Array | None = None,
    *,
    variances: Array | None = None,
) -> Array:
    """Each row's gradient by the first coefficients and by the effects, times these two matrices.

    Integrated rows give its posterior mean. For others, the `variances` of eta add the
    determinant's part to the scores of the family's values.
    """
    p, at = rows.n_columns, (family, coefficients, effects)
    with_values = len(by_coefficient) > p
    if rows.grid is None:
        scores = _plain_scores(rows, at, with_values, variances)
    else:
        scores = _mean_scores(rows, at, with_values, rows.grid)
    out = np.empty((rows.n_rows, by_coefficient.shape[1]))
    predictors = [
        rows.predictor(column, None if by_effect is None else by_effect[:, j].copy(), False)
        for j, column in enumerate(by_coefficient.T)
    ]

    def work(row_block: Run) -> list[Array]:
        for run, score, by_value in scores(row_block):
            directions = np.reshape([predict(run) for predict in predictors], (-1, len(score)))
            block = (directions * score).T
            if with_values:
                block += by_value @ by_coefficient[p:]
            out[run.rows] = block * rows.weights_of(run)[:, None]
        return []

    rows.add_up("influence", work)
    return out
