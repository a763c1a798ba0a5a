"""Slopes and standard errors of what a fit's response depends on."""

from collections.abc import Callable

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.families.base import central_differences
from cdemodels.inference.predictor_variance import quadratic_form
from cdemodels.results.records import Fit
from cdemodels.results.side_values import OwnValues


def slope_by_eta(fit: Fit, function: Callable[[Array], Array], eta: Array) -> Array:
    """Differentiate a function of the linear predictor, row by row."""
    step = tuning.DELTA_STEP * np.maximum(np.abs(eta), fit.outline.units.spread)
    return (function(eta + step) - function(eta - step)) / (2 * step)


def slopes_by_values(fit: Fit, function: Callable[[Array], Array], own: OwnValues) -> Array:
    """Differentiate a function of the mean by the family's parameters, if it depends on them."""
    if fit.family.has_thresholds:
        return central_differences(function, own.values, tuning.DELTA_STEP)
    if fit.outline.distribution.has_plain_mean:
        return np.empty((*np.shape(function(own.values)), 0))
    return own.slopes(function)


def errors_and_freedom(fit: Fit, gradients: Array) -> tuple[Array, Array]:
    """The standard error and the degrees of freedom that go with each gradient."""
    covariance = fit.covariance
    errors = np.sqrt(quadratic_form(gradients, covariance.covering(gradients)))
    return errors, covariance.ddf(gradients)
