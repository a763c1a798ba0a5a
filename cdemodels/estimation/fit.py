"""The three methods, from a start to a finished fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation.discrete import DiscreteFit, first_supports, fit_discrete
from cdemodels.estimation.laplace import Laplace
from cdemodels.estimation.marginal import MarginalFit, fit_marginal
from cdemodels.estimation.newton import Problem, fit_given_effects
from cdemodels.estimation.pooling import Mixture, pool_effects
from cdemodels.estimation.propagation import Propagation
from cdemodels.estimation.smoothing import smooth
from cdemodels.estimation.start import State, cold_start, normal_mode
from cdemodels.estimation.support import Support

METHODS = ("pooled", "smoothed", "discrete")
APPROXIMATIONS = ("auto", "laplace", "ep")
DEFAULT_MAXITER = 500
# Laplace's approximation is checked once the rows' posterior variance is this wide, where its bias
# nears 1%. It is given up if it is off by this many standard errors.
_WIDE_POSTERIOR = {"logit": 0.45, "log": 0.45, "cloglog": 0.3, "probit": 0.25}
_MATERIAL_ERROR = 0.5
_MAX_CHECK_ITERATIONS = 40


@dataclass(frozen=True)
class Settings:
    method: str
    sizes: tuple[int, ...]
    n_starts: int = 1
    maxiter: int = DEFAULT_MAXITER
    tol: float | None = None
    seed: int = 0
    approximation: str = "auto"


@dataclass(frozen=True)
class Estimate:
    """A finished fit, in internal coordinates. It holds no rows.

    Attributes
    ----------
    state
        The coefficients, the reported effects and their covariances.
    restart
        Where a warm start begins: the normal prior's modes, or Algorithm 1's solution.
    information
        The coefficients' information given the effects, at or very near the solution.
    discrete, supports
        Unless pooled: Algorithm 1's solution, and its supports located to suit `state`.
    mixtures, marginal_cov, ranks, approximation
        If pooled: each factor's prior, the locations' covariance, the rank of each of the
        effects' covariances, and how the effects were integrated out.
    is_doubtful
        Whether Laplace's approximation was used where it is poor, for want of a better one.
    """

    settings: Settings
    state: State
    restart: State
    history: list[float]
    converged: bool
    information: Array
    discrete: DiscreteFit | None = None
    supports: list[Support] = field(default_factory=list)
    mixtures: list[Mixture] = field(default_factory=list)
    marginal_cov: Array | None = None
    ranks: list[int] = field(default_factory=list)
    approximation: str | None = None
    is_doubtful: bool = False


def _empirical_state(problem: Problem, coefficients: Array, effects: Array) -> State:
    factors = problem.rows.layout.factors
    covariances = [np.atleast_2d(np.cov(f.of(effects), rowvar=False, bias=True)) for f in factors]
    return State(coefficients, effects, covariances)


def best_discrete(problem: Problem, settings: Settings, start: State | None) -> DiscreteFit:
    """Algorithm 1 from each start, keeping the highest."""
    start = start or cold_start(problem)[0]
    fits = []
    for attempt in range(settings.n_starts):
        rng = np.random.default_rng([settings.seed, 2, attempt]) if attempt else None
        supports = first_supports(problem, start, settings.sizes, rng)
        fits.append(
            fit_discrete(problem, start.coefficients, supports, settings.maxiter, settings.tol)
        )
    return max(fits, key=lambda fit: fit.history[-1])


def _plain(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    coefficients = problem.rows.start(problem.family) if start is None else start.coefficients
    fit = fit_given_effects(problem, coefficients, None, settings.tol or 1e-14, settings.maxiter)
    state = State(fit.coefficients, np.empty(0), [])
    return Estimate(settings, state, state, fit.history, fit.converged, fit.sums.information)


def _published(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    rows, fit = problem.rows, best_discrete(problem, settings, start)
    effects = rows.layout.join([support.effects for support in fit.supports])
    state = restart = _empirical_state(problem, fit.coefficients, effects)
    converged, supports = fit.converged, fit.supports
    if settings.method == "smoothed":
        refit, effects, supports = smooth(problem, fit)
        state = _empirical_state(problem, refit.coefficients, effects)
        converged &= refit.converged
    sums = rows.sums(problem.family, state.coefficients, effects, by_level=False)
    return Estimate(
        settings, state, restart, fit.history, converged, sums.information, fit, supports
    )


def _scattered(start: State, seed: Sequence[int]) -> State:
    rng = np.random.default_rng(seed)
    return replace(start, covariances=[c * rng.lognormal(sigma=1.5) for c in start.covariances])


def _best_marginal(
    problem: Problem, settings: Settings, kind: type[Laplace], start: State | None
) -> MarginalFit:
    search = partial(fit_marginal, problem, kind, settings.maxiter, settings.tol, settings.seed)
    fit = search(start)
    for attempt in range(1, settings.n_starts):
        rival = search(_scattered(fit.start, [settings.seed, 2, attempt]))
        # Fits that found the same peak differ only by where they stopped.
        if rival.converged and (not fit.converged or rival.history[-1] > fit.history[-1] + 0.01):
            fit = replace(rival, start=fit.start)
    return fit


def _reliable_marginal(problem: Problem, settings: Settings, start: State | None) -> MarginalFit:
    """Laplace's approximation, which is lme4's, unless it is materially wrong on these data."""
    family = problem.family
    if settings.approximation == "ep" and not family.is_location_scale:
        return _best_marginal(problem, settings, Propagation, start)
    fit = _best_marginal(problem, settings, Laplace, start)
    if settings.approximation == "laplace" or family.kind == "continuous":
        return fit
    if fit.width < _WIDE_POSTERIOR.get(family.link, np.inf):
        return fit
    check = replace(settings, n_starts=1, maxiter=min(settings.maxiter, _MAX_CHECK_ITERATIONS))
    finer = _best_marginal(problem, check, Propagation, fit.start)
    # Both are wrong by any amount under separation, which has its own warning.
    if np.diag(fit.cov).max(initial=0.0) > 1e3:
        return fit
    if not finer.converged:
        return replace(fit, is_doubtful=True)
    gap = (fit.state.coefficients - finer.state.coefficients)[: len(finer.cov)]
    is_biased = (np.abs(gap) > _MATERIAL_ERROR * np.sqrt(np.diag(finer.cov))).any()
    return finer if is_biased or not fit.converged else fit


def _pooled(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    fit = _reliable_marginal(problem, settings, start)
    if fit.approximation == "ep":
        fit = replace(
            fit, state=replace(fit.state, effects=normal_mode(problem, fit.state).effects)
        )
    effects, mixtures = pool_effects(problem, fit.state, settings.sizes)
    return Estimate(
        settings,
        replace(fit.state, effects=effects),
        fit.state,
        fit.history,
        fit.converged,
        fit.information,
        mixtures=mixtures,
        marginal_cov=fit.cov,
        ranks=fit.ranks,
        approximation=fit.approximation,
        is_doubtful=fit.is_doubtful,
    )


def estimate(problem: Problem, settings: Settings, start: State | None = None) -> Estimate:
    if not problem.rows.layout.factors:
        return _plain(problem, settings, start)
    return (_pooled if settings.method == "pooled" else _published)(problem, settings, start)
