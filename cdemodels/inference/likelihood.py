"""Log-likelihoods, less the constant that depends on the response alone."""

import numpy as np

from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.marginal.integration import EVALUATORS
from cdemodels.estimation.solve.determinant import N_PROBES, Likelihood
from cdemodels.rows.problem import Problem
from cdemodels.rows.units import Units


def constant(problem: Problem, units: Units) -> float:
    """What turns a sum of M into the log-likelihood of the caller's response."""
    rows = problem.rows
    return rows.log_constant(problem.family) - rows.nobs * float(np.log(units.scale))


def of_fit(problem: Problem, fit: Estimate, n_probes: int = N_PROBES) -> Likelihood:
    """The likelihood that belongs to the fit's method."""
    if fit.approximation is not None:
        return EVALUATORS[fit.approximation].loglik(
            problem, fit.restart, fit.settings.seed, n_probes
        )
    if fit.latent is not None:
        return Likelihood(fit.latent.bound)
    state = fit.state
    sums = problem.rows.sums(problem.family, state.coefficients, state.effects, by_level=False)
    return Likelihood(sums.objective)
