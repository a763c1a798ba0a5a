"""What turns a gaussian fit's likelihood into the restricted one, which is lme4's REML."""

import math
from dataclasses import replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.fit import Estimate
from cdemodels.inference.covariance import marginal, scale_correction
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.units import Units


def final_covariance(problem: LocalProblem, fit: Estimate) -> Array:
    """The least squares covariance at the estimates. The search's is from before its last step."""
    return marginal(problem, replace(fit, marginal_cov=None))


def _constant(units: Units) -> float:
    """The part that depends on the columns alone. It changes with their coding."""
    jacobian = np.linalg.slogdet(units.basis * units.scale)[1]
    return float(jacobian + len(units.basis) * math.log(2 * math.pi) / 2)


def restriction(problem: LocalProblem, fit: Estimate, units: Units) -> float:
    """The log of the likelihood's integral over the coefficients, less that of its peak."""
    covariance, n = final_covariance(problem, fit), problem.rows.n_columns
    gain = np.linalg.slogdet(covariance)[1] / 2 + _constant(units)
    if not fit.is_normal:
        # Least squares keeps the maximum-likelihood variance, and corrects it afterwards.
        gain += (n - (problem.rows.nobs - n) * math.log(scale_correction(problem, fit))) / 2
    return float(gain)
