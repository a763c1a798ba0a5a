"""An interval for a new count, from the quantiles of its predictive distribution."""

from functools import partial

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.threads import spans
from cdemodels.results.prediction.deviations import Deviations
from cdemodels.results.records import Fit

# The integral over eta has this many cells, and reaches this many standard deviations.
_N_CELLS, _REACH = 20, 4.5
_ROWS_AT_ONCE = 8192
_LARGEST_COUNT = 2.0**52


def count_quantiles(
    fit: Fit, eta: Array, values: Array, deviations: Deviations, probability: float
) -> Array:
    """For each row, the least count at or below which a new one falls with this probability."""
    values = np.broadcast_to(values.T, (len(eta), len(values))).T
    found = np.full(len(eta), np.nan)
    known = np.flatnonzero(np.isfinite(deviations.variance + values.sum(axis=0)))
    for span in spans(len(known), _ROWS_AT_ONCE):
        rows = known[span]
        # Double until the quantile is passed, and then bisect.
        low, high = np.full(len(rows), -1.0), np.full(len(rows), np.inf)
        while len(left := np.flatnonzero((high - low > 1) & (low < _LARGEST_COUNT))):
            at = rows[left]
            middle = np.where(np.isinf(high), 2 * low + 2, np.floor((low + high) / 2))[left]
            given = np.vstack([values[:, at], middle])
            above = deviations.at(at).average(partial(_exceeding, fit), eta[at], given)
            is_passed = above <= 1 - probability
            high[left[is_passed]], low[left[~is_passed]] = middle[is_passed], middle[~is_passed]
        found[rows] = high
    return found


def _exceeding(fit: Fit, eta: Array, given: Array, variance: Array) -> Array:
    """The probability of more than the count in the last row of `given`, for a normal eta.

    For a large count that rises from 0 to 1 within a narrow range of eta, which fixed
    quadrature nodes would miss. So the cells cover only where it rises and eta is likely.
    """
    from scipy.special import ndtr

    values, count, deviation = given[:-1], given[-1], np.sqrt(variance) + TINY
    rise = np.log(count + 1)
    noise = fit.family.variance(rise, values[fit.outline.has_zi :])
    width = (_REACH + 1) * np.sqrt(noise) / (count + 1)
    low, high = (
        np.clip(rise + sign * width, eta - _REACH * deviation, eta + _REACH * deviation)
        for sign in (-1, 1)
    )
    edges = np.linspace(low, high, _N_CELLS + 1)
    shares = np.diff(ndtr((edges - eta) / deviation), axis=0, prepend=0.0, append=1.0)
    places = np.vstack([low, (edges[1:] + edges[:-1]) / 2, high])
    tails = fit.outline.distribution.tails
    return (shares * [tails(count, at, values)[1] for at in places]).sum(axis=0)
