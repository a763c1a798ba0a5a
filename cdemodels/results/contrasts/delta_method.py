"""Slopes and standard errors of what a fit's response depends on."""

from collections.abc import Callable

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.families.base import central_differences
from cdemodels.inference.predictor_variance import quadratic_form
from cdemodels.results.records import Fit


def slope_by_eta(fit: Fit, function: Callable[[Array], Array], eta: Array) -> Array:
    """Differentiate a function of the linear predictor, row by row."""
    step = tuning.DELTA_STEP * np.maximum(np.abs(eta), fit.outline.units.spread)
    return (function(eta + step) - function(eta - step)) / (2 * step)


def slopes_by_thresholds(fit: Fit, function: Callable[[Array], Array]) -> Array:
    """Differentiate a function of the family's values by those that are among ``params``."""
    if not fit.family.has_thresholds:
        return np.empty((*np.shape(function(fit.family_values)), 0))
    return central_differences(function, fit.family_values, tuning.DELTA_STEP)


def errors_and_freedom(fit: Fit, gradients: Array) -> tuple[Array, Array]:
    """The standard error and the degrees of freedom that go with each gradient by ``params``."""
    covariance = fit.covariance
    return np.sqrt(quadratic_form(gradients, covariance.matrix)), covariance.ddf(gradients)
