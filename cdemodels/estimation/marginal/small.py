"""A small model's search, made with all its starts in one batch, which is several times quicker.

The general search then begins at the peaks that were found, and has only to confirm them.
"""

from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.batch.batch_fits import batch_for
from cdemodels.estimation.batch.bfgs import Searches
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem

# With a smaller share of the variance left in the residuals, a batch loses too many digits.
_LEAST_RESIDUAL = 1e-6
# Beyond this a dispersion has run off to its limit, where its gradient is rounding error. The
# general search may fail to confirm such a peak, so it keeps its own restarts.
_LARGEST_LOG_PRECISION = 8.0


class Shortlist(NamedTuple):
    """The peaks that are nearly the highest, best first, and the best value after each step."""

    states: list[State]
    history: list[float]


class Verdict(NamedTuple):
    """Whether the model needs quadrature, and its peak."""

    is_integrated: bool
    state: State


def _contenders(searches: Searches) -> Array | None:
    """The parameters of the distinct peaks that are nearly the highest, unless that is no peak."""
    values, is_peak = searches.ends.value[0], searches.is_peak[0]
    order = np.argsort(-values, kind="stable")
    if not is_peak[order[0]]:
        return None
    order = order[is_peak[order] & (values[order] > values.max() - tuning.CLOSE_PEAK)]
    return searches.ends.parameters[
        0, order[np.diff(values[order], prepend=np.inf) < -tuning.RIDGE_HEIGHT]
    ]


@np.errstate(all="ignore")
def gaussian_peaks(problem: Problem, settings: Settings) -> Shortlist | None:
    batch = batch_for(problem, settings) if problem.family.is_location_scale else None
    if batch is None:
        return None
    rows = batch.rows
    likelihoods = batch.gaussian((rows.y - rows.offset)[None], rows.weights[None], 1.0)
    if (peaks := _contenders(searches := likelihoods.search())) is None:
        return None
    only = np.zeros(len(peaks), np.intp)
    coefficients, variances, _ = likelihoods.estimates(only, likelihoods.profile(only, peaks))
    if not (coefficients[:, -1] > np.log(_LEAST_RESIDUAL)).all():
        return None
    states = list(map(batch.state, coefficients, variances))
    return Shortlist(states, np.ravel(searches.history).tolist())


@np.errstate(all="ignore")
def laplace_peaks(problem: Problem, settings: Settings) -> list[State] | None:
    """For any other family. This costs more than one general search, but less than its restarts."""
    batch = None if problem.family.is_location_scale else batch_for(problem, settings)
    if batch is None:
        return None
    likelihoods = batch.laplace(batch.rows.y[None], batch.rows.weights[None])
    if (peaks := _contenders(likelihoods.search())) is None:
        return None
    coefficients, others = np.hsplit(peaks, [likelihoods.n_coefficients])
    if problem.family.dispersion_name and coefficients[0, -1] > _LARGEST_LOG_PRECISION:
        return None
    variances = likelihoods.roots.covariances(np.zeros(len(peaks), np.intp), others)
    return list(map(batch.state, coefficients, variances))


def verdict_on_laplace(problem: Problem, settings: Settings) -> Verdict | None:
    """For a model with one effect a row. A batch of many responses decides in the same way."""
    layout = problem.rows.layout
    batch = batch_for(problem, settings) if layout.lead_width == 1 and not layout.rest else None
    fits = batch and batch.fit(batch.rows.y[None])
    if not (batch and fits and fits.is_done[0]):
        return None
    return Verdict(fits.is_integrated[0], batch.state(fits.coefficients[0], fits.variances[0]))
