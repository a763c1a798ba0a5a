"""Passes that give something for each row. They serve results, and no estimator needs them."""

from functools import partial

import numpy as np

from cdemodels._runtime.threads import map_threads
from cdemodels._types import Array
from cdemodels.families.base import Family, central_differences
from cdemodels.rows.lanes import Lanes, Run

# For a threshold's score. The objective is smooth on a scale of one.
_STEP = 1e-6


def linear_predictor(rows: Lanes, coefficients: Array, effects: Array | None) -> Array:
    """eta for every row."""
    chunks = [chunk for lane in rows.lanes for chunk in rows.chunks(lane)]
    return np.concatenate(map_threads(rows.predictor(coefficients, effects), chunks))


def influence(
    rows: Lanes,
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
    p, values = rows.n_columns, coefficients[rows.n_columns :]
    predict, fixed = rows.predictor(coefficients, effects), rows.predictor(coefficients, None)
    out = np.empty((rows.n_rows, by_coefficient.shape[1]))
    directors = [
        rows.predictor(column, None if by_effect is None else by_effect[:, j].copy(), False)
        for j, column in enumerate(by_coefficient.T)
    ]

    def work(lane: Run) -> list[Array]:
        for chunk in rows.chunks(lane):
            y, eta, weights = rows.y[chunk.rows], predict(chunk), rows.weights_of(chunk)
            terms = family.terms(y, eta, values, weights if family.has_thresholds else None)
            shift = eta - fixed(chunk) if marginal else np.zeros(len(y))
            directions = np.reshape([direct(chunk) for direct in directors], (-1, len(y)))
            block = (directions * (terms.score + terms.curvature * shift)).T
            if terms.parameters is not None:
                scores = central_differences(partial(family.objective, y, eta), values, _STEP)
                block += (scores + terms.parameters.cross * shift[:, None]) @ by_coefficient[p:]
            out[chunk.rows] = block * weights[:, None]
        return []

    rows.add_up(work)
    return out
