"""Chooses the start and the approximation whose marginal fit a pooled table reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cdemodels.estimation.laplace import Laplace
from cdemodels.estimation.marginal import MarginalFit, fit_marginal
from cdemodels.estimation.newton import Problem
from cdemodels.estimation.propagation import Propagation
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.start import State

# Laplace's approximation is checked once the rows' posterior variance is this wide, where its bias
# nears 1%. It is given up if it is off by this many standard errors.
_WIDE_POSTERIOR = {"logit": 0.45, "log": 0.45, "cloglog": 0.3, "probit": 0.25}
_MATERIAL_ERROR = 0.5
_MAX_CHECK_ITERATIONS = 40


def _scattered(start: State, order: Sequence[int], seed: Sequence[int]) -> State:
    rng = np.random.default_rng(seed)
    scales = dict(zip(order, rng.lognormal(sigma=1.5, size=len(order)), strict=True))
    return replace(start, covariances=[c * scales[k] for k, c in enumerate(start.covariances)])


def _best_marginal(
    problem: Problem, settings: Settings, kind: type[Laplace], start: State | None
) -> MarginalFit:
    search = partial(fit_marginal, problem, kind, settings.maxiter, settings.tol, settings.seed)
    fit = search(start)
    for attempt in range(1, settings.n_starts):
        rival = search(
            _scattered(fit.start, problem.rows.layout.order, [settings.seed, 2, attempt])
        )
        # Fits that found the same peak differ only by where they stopped.
        if rival.converged and (not fit.converged or rival.history[-1] > fit.history[-1] + 0.01):
            fit = replace(rival, start=fit.start)
    return fit


def reliable_marginal(problem: Problem, settings: Settings, start: State | None) -> MarginalFit:
    """Laplace's approximation, which is lme4's, unless it is materially wrong on these data."""
    family = problem.family
    if settings.approximation == "ep" and not family.is_location_scale:
        return _best_marginal(problem, settings, Propagation, start)
    fit = _best_marginal(problem, settings, Laplace, start)
    if settings.approximation == "laplace" or family.kind == "continuous":
        return fit
    if fit.width < _WIDE_POSTERIOR.get(family.link, np.inf):
        return fit
    # Both are wrong by any amount under separation, which has its own warning.
    if np.diag(fit.cov).max(initial=0.0) > 1e3:
        return fit
    check = replace(settings, n_starts=1, maxiter=min(settings.maxiter, _MAX_CHECK_ITERATIONS))
    finer = _best_marginal(problem, check, Propagation, fit.start)
    if not finer.converged:
        return replace(fit, is_doubtful=True)
    gap = (fit.state.coefficients - finer.state.coefficients)[: len(finer.cov)]
    is_biased = (np.abs(gap) > _MATERIAL_ERROR * np.sqrt(np.diag(finer.cov))).any()
    return finer if is_biased or not fit.converged else fit
