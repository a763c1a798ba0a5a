"""A small model's search, made with all its starts in one batch, which is several times quicker.

The general search then begins at the peaks that were found, and has only to confirm them.
"""

from typing import NamedTuple

import numpy as np

from cdemodels.estimation import tuning
from cdemodels.estimation.batch.batch_fits import Batch, batch_for
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem

# Beyond so many effects outside the lead factor, or so many rows, the general search is quicker.
_MOST_REST, _MOST_ROWS = 64, 5000
# With a smaller share of the variance left in the residuals, a batch loses too many digits.
_LEAST_RESIDUAL = 1e-6


class Shortlist(NamedTuple):
    """The peaks that are nearly the highest, best first, and the best value after each step."""

    states: list[State]
    history: list[float]


class Verdict(NamedTuple):
    """Whether the model needs quadrature, and its peak."""

    is_integrated: bool
    state: State


def _batch(problem: Problem, settings: Settings) -> Batch | None:
    return batch_for(problem, settings, _MOST_REST, _MOST_ROWS)


@np.errstate(all="ignore")
def gaussian_peaks(problem: Problem, settings: Settings) -> Shortlist | None:
    batch = _batch(problem, settings) if problem.family.is_location_scale else None
    if batch is None:
        return None
    rows = batch.rows
    likelihoods = batch.gaussian((rows.y - rows.offset)[None], rows.weights[None], 1.0)
    ends, (is_peak,), history = likelihoods.search()
    values = ends.value[0]
    order = np.argsort(-values, kind="stable")
    if not is_peak[order[0]]:
        return None
    order = order[is_peak[order] & (values[order] > values.max() - tuning.CLOSE_PEAK)]
    order = order[np.diff(values[order], prepend=np.inf) < -tuning.RIDGE_HEIGHT]
    only = np.zeros(len(order), np.intp)
    at = likelihoods.profile(only, ends.parameters[0, order])
    coefficients, variances, _ = likelihoods.estimates(only, at)
    if not (coefficients[:, -1] > np.log(_LEAST_RESIDUAL)).all():
        return None
    return Shortlist(list(map(batch.state, coefficients, variances)), np.ravel(history).tolist())


def verdict_on_laplace(problem: Problem, settings: Settings) -> Verdict | None:
    """For a model with one effect a row. A batch of many responses decides in the same way."""
    layout = problem.rows.layout
    batch = _batch(problem, settings) if layout.lead_width == 1 and not layout.rest else None
    fits = batch and batch.fit(batch.rows.y[None])
    if not (batch and fits and fits.is_done[0]):
        return None
    return Verdict(fits.is_integrated[0], batch.state(fits.coefficients[0], fits.variances[0]))
