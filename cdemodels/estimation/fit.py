"""The methods, from a start to a finished fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.threads import using_threads
from cdemodels.estimation.discrete.pooling import Mixture, pool_effects
from cdemodels.estimation.discrete.smoothing import smooth
from cdemodels.estimation.discrete.support import Support
from cdemodels.estimation.discrete.sweeps import DiscreteFit, first_supports, fit_discrete
from cdemodels.estimation.marginal.integration import EVALUATORS, maximise_reliably
from cdemodels.estimation.marginal.multistart import SecondPeak
from cdemodels.estimation.marginal.quadrature import on_grid
from cdemodels.estimation.mixture.choice import Choice, Comparison, NormalFit, choose, choose_exact
from cdemodels.estimation.mixture.solution import FittedGroups, MixtureFit
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.estimation.solve.start import State, cold_start, normal_mode
from cdemodels.rows.problem import Posed, Problem
from cdemodels.rows.protocol import Grid

# The default `tol` of a model without factors, whose steps are cheap and end sharply.
_PLAIN_TOL = 1e-14


@dataclass(frozen=True)
class Estimate:
    """A finished fit, in internal coordinates. It holds no rows.

    Attributes
    ----------
    state
        The coefficients, the effects and their covariances. See `with_reported_effects`.
    restart
        Where a warm start begins: the normal prior's modes, or Algorithm 1's solution.
    information
        The coefficients' information given the effects, at or very near the solution.
    discrete, supports
        Of the paper's methods: Algorithm 1's solution, and its supports located to suit `state`.
    mixtures, marginal_cov, ranks, approximation
        If pooled: each factor's prior, the locations' covariance, the rank of each of the
        effects' covariances, and how the effects were integrated out.
    is_doubtful
        Whether the approximation is poor here, and was used for want of a better one.
    second_peak
        Another maximum of the marginal likelihood, if one is nearly as high.
    grid, joint_cov
        Under quadrature: the nodes that the effects needed, and the covariance of the coefficients
        and the covariances' entries together.
    latent
        Of the mixture estimator: its groups. It has a `marginal_cov` too. Where it finds every
        factor to be a continuum, its estimate is a pooled one instead.
    comparison
        Of the mixture estimator: the candidates that it tried.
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
    second_peak: SecondPeak | None = None
    grid: Grid | None = None
    joint_cov: Array | None = None
    latent: MixtureFit | None = None
    comparison: Comparison | None = None
    _reported: list[Estimate] = field(default_factory=list, init=False, repr=False)

    @property
    def is_pooled(self) -> bool:
        return self.approximation is not None

    @property
    def is_marginal(self) -> bool:
        """Whether it has effects, and integrates them out."""
        return self.is_pooled or self.latent is not None

    @property
    def priors(self) -> Sequence[Mixture | FittedGroups]:
        """Each factor's distribution, with its levels' posteriors, if the method has them."""
        return self.mixtures if self.latent is None else self.latent.groups

    def as_integrated(self, problem: Posed) -> Posed:
        """The problem whose passes see the lead's posterior as this fit's approximation did."""
        return problem if self.grid is None else on_grid(problem, self.grid, self.state.covariances)

    def with_reported_effects(self, problem: Problem) -> Estimate:
        """A pooled fit's table needs only the modes, so its `mixtures` wait until first use."""
        if not self.is_pooled or self.mixtures:
            return self
        if not self._reported:
            with using_threads():
                effects, mixtures = pool_effects(
                    self.as_integrated(problem), self.state, self.settings.sizes
                )
            state = replace(self.state, effects=effects)
            self._reported.append(replace(self, state=state, mixtures=mixtures))
        return self._reported[0]


def _empirical_state(problem: Problem, coefficients: Array, effects: Array) -> State:
    covariances = []
    for factor in problem.rows.layout.factors:
        gaps = factor.of(effects) - factor.mean(factor.of(effects))
        covariances.append(factor.total(gaps.T @ gaps) / factor.total_levels)
    return State(coefficients, effects, covariances)


def best_discrete(problem: Problem, settings: Settings, start: State | None) -> DiscreteFit:
    """Algorithm 1 from each start, keeping the highest."""
    start = start or cold_start(problem)[0]
    fits = []
    for attempt in range(settings.n_starts):
        rng = np.random.default_rng([settings.seed, 2, attempt]) if attempt else None
        supports = first_supports(problem, start, settings.sizes, rng)
        limits = settings.maxiter, settings.tol
        fits.append(fit_discrete(problem, start.coefficients, supports, *limits))
    return max(fits, key=lambda fit: fit.history[-1])


def _plain(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    coefficients = problem.rows.start(problem.family) if start is None else start.coefficients
    tol = settings.tol or _PLAIN_TOL
    fit = fit_given_effects(problem, coefficients, None, tol, settings.maxiter)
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


def _pooled(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    searches, is_doubtful = maximise_reliably(problem, settings, start)
    peak, state = searches.best, searches.best.state
    if searches.laplace.name == "ep":
        state = replace(state, effects=normal_mode(problem, state).effects)
    lead, cov, n = peak.at.sums.lead, searches.covariance(), searches.laplace.n_coupled
    size = len(state.coefficients)
    return Estimate(
        settings,
        state,
        state,
        peak.history,
        peak.converged,
        peak.at.sums.information[:size, :size],
        marginal_cov=cov[:n, :n],
        ranks=[int(nonzero.sum()) for nonzero in peak.nonzero],
        approximation=searches.laplace.name,
        is_doubtful=is_doubtful,
        second_peak=searches.second_peak(),
        grid=lead and lead.grid,
        joint_cov=lead and np.pad(cov, (0, len(peak.at.parameters) - len(cov))),
    )


def _mixture(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    if settings.within_variance is False:
        return _of_groups(
            problem, settings, choose_exact(problem, settings, start or cold_start(problem)[0])
        )
    pooled = _pooled(problem, replace(settings, sizes=(1,) * len(settings.sizes)), start)
    if not settings.open_sizes and max(settings.sizes) == 1:
        return pooled
    assert pooled.approximation is not None and pooled.marginal_cov is not None
    loglik = partial(EVALUATORS[pooled.approximation].loglik, problem, pooled.state, settings.seed)
    normal = NormalFit(pooled.state, pooled.marginal_cov, lambda: loglik().value)
    choice = choose(problem, settings, normal)
    if choice.fit is None:
        return replace(pooled, comparison=choice.comparison)
    return _of_groups(problem, settings, choice)


def _of_groups(problem: Problem, settings: Settings, choice: Choice) -> Estimate:
    comparison, found, fit, covariance = choice
    assert fit is not None
    effects = problem.rows.layout.join([own.posterior()[0] for own in fit.groups])
    state = State(fit.coefficients, effects, [own.covariance for own in fit.groups])
    return Estimate(
        replace(settings, sizes=comparison.chosen.sizes),
        state,
        state,
        [value + fit.bound - found.end.bound for value in found.history],
        found.converged,
        found.end.sums.information,
        marginal_cov=covariance,
        latent=fit,
        comparison=comparison,
    )


def estimate(problem: Problem, settings: Settings, start: State | None = None) -> Estimate:
    if not problem.rows.layout.factors:
        return _plain(problem, settings, start)
    method = {"pooled": _pooled, "mixture": _mixture}.get(settings.method, _published)
    return method(problem, settings, start)
