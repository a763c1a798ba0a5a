"""A row's terms under expectation propagation, where eta is a posterior mean, not a mode.

Without this row, its eta would be normal with the *cavity* variance. The tilted distribution is
that normal times the row's likelihood, placed so that its mean is eta. Its log normaliser stands
in for M: it is concave, its slope is the mean score, and its curvature is the row's precision.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.compiler import allocating_kernel
from cdemodels._runtime.elementary import exp
from cdemodels.families.base import Family, ParameterTerms, RowTerms

N_NODES = 11
_NODES, _WEIGHTS = hermegauss(N_NODES)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_CENTRE = len(_NODES) // 2
# The tilt starts close to its solution. A step in it is in units of one over the posterior SD.
_NEWTON_STEPS, _LONGEST_STEP = 4, 1.5
# Hutchinson's estimator can put a variance below zero or a leverage above one, leaving no cavity.
_LEAST_VARIANCE, _MOST_LEVERAGE = 1e-12, 0.999
# The share of its mean curvature that a row keeps, so that the objective stays concave.
_LEAST_SHARE = 0.05


@allocating_kernel
def _tilt(heights: Array, nodes: Array, slope: Array, masses: Array) -> None:
    """Adjust each row's `slope` until ``exp(heights - slope * nodes)`` has mean zero."""
    n_rows = heights.shape[1]
    for step in range(_NEWTON_STEPS + 1):
        total, first, second = np.zeros(n_rows), np.zeros(n_rows), np.zeros(n_rows)
        for j in range(len(nodes)):
            x = nodes[j]
            for row in range(n_rows):
                mass = exp(heights[j, row] - slope[row] * x)
                masses[j, row] = mass
                total[row] += mass
                first[row] += mass * x
                second[row] += mass * x * x
        if step < _NEWTON_STEPS:
            for row in range(n_rows):
                mean = first[row] / total[row]
                move = mean / (second[row] / total[row] - mean * mean + _LEAST_VARIANCE)
                slope[row] += min(max(move, -_LONGEST_STEP), _LONGEST_STEP)


def tilt_of(variances: Array, curvatures: Array, copies: Array | None) -> Array:
    """The last two arguments of `tilted_terms`, for one copy of each row."""
    variances = np.maximum(variances, _LEAST_VARIANCE)
    leverages = variances * curvatures / (1.0 if copies is None else np.maximum(copies, TINY))
    return np.array([variances, np.minimum(leverages, _MOST_LEVERAGE)])


def tilted_terms(
    family: Family,
    y: Array,
    eta: Array,
    values: Array,
    weights: Array | None,
    variance: Array,
    leverage: Array,
) -> RowTerms:
    """As `Family.terms`, given each row's posterior variance and that times its precision.

    `family` is for the rows once at each node in turn.
    """
    shape, sd = (len(_NODES), len(y)), np.sqrt(variance)
    etas = (eta + np.outer(_NODES, sd)).ravel()
    at_nodes = family.evaluated_at(np.tile(y, len(_NODES)), etas, values)
    objective, score, curvature = (row.reshape(shape) for row in at_nodes.terms()[:3])
    # The nodes follow the posterior, which is narrower than the cavity by the leverage.
    heights = objective - objective[_CENTRE] + np.outer(_NODES**2 / 2, leverage)
    heights += np.log(_WEIGHTS)[:, None]
    masses = np.empty(shape)
    _tilt(heights, _NODES, score[_CENTRE] * sd, masses)
    total = masses.sum(axis=0)
    masses /= total

    mean_score = np.einsum("jr,jr->r", masses, score)
    mean_curvature = np.einsum("jr,jr->r", masses, curvature)
    gaps = score - mean_score
    weighted_gaps = masses * gaps
    explained = np.square(_NODES @ weighted_gaps) / (_NODES**2 @ masses + _LEAST_VARIANCE)
    scatter = np.einsum("jr,jr->r", weighted_gaps, gaps) - explained
    share = np.clip(1 - scatter / (mean_curvature + TINY), _LEAST_SHARE, 1.0)

    parameters = None
    if weights is not None:
        own_score = at_nodes.parameter_score((masses * weights).ravel())
        # Scaled as the curvature is, so that moving eta and all thresholds together is still free.
        masses *= share
        _, information, cross = at_nodes.parameter_terms((masses * weights).ravel())
        cross = np.einsum("jr,jrd->rd", masses, cross.reshape(*shape, -1))
        parameters = ParameterTerms(own_score, information, cross)
    height = objective[_CENTRE] + np.log(total)
    return RowTerms(height, mean_score, mean_curvature * share, parameters)
