"""Measures of a fit that wait until first use, as they pass over the rows again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import ConvergenceWarning, warn
from cdemodels.estimation.fit import best_discrete
from cdemodels.estimation.settings import DEFAULT_MAXITER
from cdemodels.estimation.solve.determinant import N_PROBES, Likelihood
from cdemodels.inference.likelihood import constant, of_fit
from cdemodels.results.records import Fit, PreparedRows, kept_in_fit


@kept_in_fit
def log_constant(fit: Fit, prepared: PreparedRows) -> float:
    return constant(prepared.problem, fit.outline.units)


@kept_in_fit
def likelihood(fit: Fit, prepared: PreparedRows) -> Likelihood:
    return probed_likelihood(fit, prepared, N_PROBES)


def probed_likelihood(fit: Fit, prepared: PreparedRows, n_probes: int) -> Likelihood:
    with using_threads(fit.n_jobs), reporting("auto", "likelihood"):
        found = of_fit(prepared.problem, fit.estimate, n_probes)
    return found._replace(value=found.value + log_constant(fit, prepared))


@kept_in_fit
def support_aic(fit: Fit, prepared: PreparedRows) -> float:
    """The paper's criterion for the support sizes. A pooled fit runs Algorithm 1 for it."""
    if not fit.outline.levels:
        return 2 * fit.n_params - 2 * likelihood(fit, prepared).value
    discrete = fit.estimate.discrete
    if discrete is None:
        settings = replace(fit.estimate.settings, maxiter=DEFAULT_MAXITER, tol=None)
        with reporting("auto", "support AIC"):
            discrete = best_discrete(prepared.problem, settings, None)
        if not discrete.converged:
            warn("Algorithm 1 did not converge, so support_aic is too high.", ConvergenceWarning)
    return 2 * discrete.n_params - 2 * (discrete.objective + log_constant(fit, prepared))


def history(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """The objective at the start and after each iteration, on the scale of `llf`."""
    values = np.array(fit.estimate.history) + log_constant(fit, prepared)
    return pd.Series(values, pd.RangeIndex(len(values), name="iteration"), name="objective")


@kept_in_fit
def residual_variance(fit: Fit, prepared: PreparedRows) -> float | None:
    """The row-level variance on the scale of the link."""
    mean = float(np.average(prepared.problem.rows.y, weights=prepared.problem.rows.weights))
    return fit.family.residual_variance(fit.family_values, mean)
