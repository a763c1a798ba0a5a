"""The kinds of estimate that the methods give, and the steps from a start to each of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.threads import using_threads
from cdemodels.estimation.discrete.pooling import ShapedPrior, pool_effects
from cdemodels.estimation.discrete.smoothing import PseudoPosterior, smooth
from cdemodels.estimation.discrete.support import Support
from cdemodels.estimation.discrete.sweeps import DiscreteFit, first_supports, fit_discrete
from cdemodels.estimation.marginal.integration import EVALUATORS, maximise_reliably
from cdemodels.estimation.marginal.multistart import SecondPeak
from cdemodels.estimation.marginal.quadrature import on_grid
from cdemodels.estimation.mixture.candidates import (
    Choice,
    Comparison,
    NormalFit,
    choose,
    choose_exact,
)
from cdemodels.estimation.mixture.sizes import Candidate, Trial
from cdemodels.estimation.mixture.solution import FittedGroups, MixtureFit
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.determinant import N_PROBES, Likelihood
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.estimation.solve.start import State, cold_start, normal_mode
from cdemodels.rows.layout import Layout
from cdemodels.rows.problem import Posed, Problem
from cdemodels.rows.protocol import Grid

# The default `tol` of a model without factors, whose Newton steps are cheap and converge quickly.
_PLAIN_TOL = 1e-14


@dataclass(frozen=True)
class Estimate:
    """A finished fit, in internal coordinates. It holds no rows.

    This class is the fit of a model without factors. Each subclass is one way of treating random
    effects, and overrides whatever is computed differently under it.

    Attributes
    ----------
    state
        The coefficients, the effects and their covariances. See `with_reported_effects`.
    restart
        Where a warm start begins: the modes under normal priors, or Algorithm 1's solution.
    information
        The coefficients' information given the effects, at or very near the solution.
    marginal_cov
        The coefficients' covariance with the effects integrated out, if the search found it.
    approximation, ranks
        For normal effects: how they were integrated out, and the rank of each factor's covariance.
    joint_cov
        Under quadrature: the covariance of the coefficients and the variance parameters together.
    comparison
        For the mixture estimator: the candidates that it tried. It is not stored in files.
    is_normal, is_marginal
        Whether there are effects that are taken as normal, and effects that are integrated out.
    """

    is_normal: ClassVar[bool] = False
    is_marginal: ClassVar[bool] = False
    likelihood_kind: ClassVar[str] = "marginal"

    settings: Settings
    state: State
    restart: State
    history: list[float]
    converged: bool
    information: Array
    marginal_cov: Array | None = None
    approximation: str | None = None
    ranks: list[int] = field(default_factory=list)
    joint_cov: Array | None = None
    comparison: Comparison | None = None

    @property
    def priors(self) -> Sequence[ShapedPrior | FittedGroups | Support]:
        """Each factor's `points` and `shares`, with its levels' `members` and `posterior()`."""
        return []

    @property
    def groups(self) -> list[FittedGroups]:
        """Each factor's latent groups, if the fit has any."""
        return []

    def with_reported_effects(self, problem: Problem) -> Estimate:
        """This estimate with its `priors`, and with the effects that users see in `state`."""
        return self

    def as_integrated(self, problem: Posed) -> Posed:
        """The problem whose passes integrate over the lead factor's effects as this fit did."""
        return problem

    def n_params(self, layout: Layout) -> int:
        return len(self.state.coefficients) + CovarianceSpace(layout).size

    def loglik(self, problem: Problem, n_probes: int = N_PROBES) -> Likelihood:
        """The log-likelihood, less the constant that depends on the response alone."""
        at = self.state.coefficients, self.state.effects
        return Likelihood(problem.rows.sums(problem.family, *at, by_level=False).objective)

    def effect_covariances(self, problem: Problem) -> list[Array]:
        """For each factor, its levels' posterior covariances given the other factors' effects."""
        return [own.posterior()[1] for own in self.with_reported_effects(problem).priors]

    def drawn_effects(self, layout: Layout, rng: np.random.Generator) -> Array:
        """New effects for all the levels, from their estimated distribution."""
        roots = CovarianceSpace(layout).roots(self.restart.covariances)
        return layout.transform(roots, rng.standard_normal(layout.size))


@dataclass(frozen=True, kw_only=True)
class NormalEstimate(Estimate):
    """The normal mixed model, fitted by its marginal likelihood.

    Attributes
    ----------
    is_doubtful
        Whether the approximation is poor here, and was used for want of a better one.
    second_peak
        Another maximum of the marginal likelihood, if one is nearly as high.
    grid
        Under quadrature: the nodes that the effects needed.
    shaped_priors
        The table of coefficients needs only the effects' modes, so these wait until first use.
    """

    is_normal = is_marginal = True

    is_doubtful: bool = False
    second_peak: SecondPeak | None = None
    grid: Grid | None = None
    shaped_priors: list[ShapedPrior] = field(default_factory=list)
    _reported: list[Estimate] = field(default_factory=list, init=False, repr=False)

    @property
    def priors(self) -> list[ShapedPrior]:
        return self.shaped_priors

    def with_reported_effects(self, problem: Problem) -> Estimate:
        if self.shaped_priors:
            return self
        if not self._reported:
            with using_threads():
                effects, priors = pool_effects(
                    self.as_integrated(problem), self.state, self.settings.sizes
                )
            state = replace(self.state, effects=effects)
            self._reported.append(replace(self, state=state, shaped_priors=priors))
        return self._reported[0]

    def as_integrated(self, problem: Posed) -> Posed:
        return problem if self.grid is None else on_grid(problem, self.grid, self.state.covariances)

    def loglik(self, problem: Problem, n_probes: int = N_PROBES) -> Likelihood:
        evaluator = EVALUATORS[str(self.approximation)]
        return evaluator.loglik(problem, self.restart, self.settings.seed, n_probes)


@dataclass(frozen=True, kw_only=True)
class DiscreteEstimate(Estimate):
    """The estimators of Takeishi and Sugasawa, whose likelihood takes the effects as parameters.

    `first_stage` is the solution of their Algorithm 1. `supports` are its supports, shifted to go
    with the coefficients in `state`.
    """

    likelihood_kind = "conditional"

    first_stage: DiscreteFit
    supports: list[Support]

    @property
    def priors(self) -> list[Support]:
        return self.supports

    def n_params(self, layout: Layout) -> int:
        return self.first_stage.n_params

    def effect_covariances(self, problem: Problem) -> list[Array]:
        factors = range(len(self.supports))
        return [PseudoPosterior(problem, self.first_stage, k).moments()[1] for k in factors]


@dataclass(frozen=True, kw_only=True)
class MixtureEstimate(Estimate):
    """Latent groups. If every factor is one continuum, the estimate is a `NormalEstimate`."""

    is_marginal = True

    mixture: MixtureFit

    @property
    def groups(self) -> list[FittedGroups]:
        return self.mixture.groups

    @property
    def priors(self) -> list[FittedGroups]:
        return self.groups

    def n_params(self, layout: Layout) -> int:
        return self.mixture.n_params

    def loglik(self, problem: Problem, n_probes: int = N_PROBES) -> Likelihood:
        return Likelihood(self.mixture.bound)

    def effect_covariances(self, problem: Problem) -> list[Array]:
        return self.mixture.posterior_covariances()

    def drawn_effects(self, layout: Layout, rng: np.random.Generator) -> Array:
        pairs = zip(self.groups, layout.factors, strict=True)
        return layout.join([own.drawn(rng, factor.n_levels) for own, factor in pairs])


def fit_without_factors(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    coefficients = problem.rows.start(problem.family) if start is None else start.coefficients
    tol = settings.tol or _PLAIN_TOL
    fit = fit_given_effects(problem, coefficients, None, tol, settings.maxiter)
    state = State(fit.coefficients, np.empty(0), [])
    return Estimate(settings, state, state, fit.history, fit.converged, fit.sums.information)


def fit_normal_effects(problem: Problem, settings: Settings, start: State | None) -> NormalEstimate:
    searches, is_doubtful = maximise_reliably(problem, settings, start)
    peak, state = searches.best, searches.best.state
    if searches.laplace.name == "ep":
        state = replace(state, effects=normal_mode(problem, state).effects)
    lead, cov, n = peak.at.sums.lead, searches.covariance(), searches.laplace.n_coupled
    size = len(state.coefficients)
    return NormalEstimate(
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


def best_discrete(problem: Problem, settings: Settings, start: State | None) -> DiscreteFit:
    """Run Algorithm 1 from each start, and keep the fit with the highest objective."""
    start = start or cold_start(problem)[0]
    fits = []
    for attempt in range(settings.n_starts):
        rng = np.random.default_rng([settings.seed, 2, attempt]) if attempt else None
        supports = first_supports(problem, start, settings.sizes, rng)
        limits = settings.maxiter, settings.tol
        fits.append(fit_discrete(problem, start.coefficients, supports, *limits))
    return max(fits, key=lambda fit: fit.history[-1])


def _with_sample_covariances(problem: Problem, coefficients: Array, effects: Array) -> State:
    covariances = []
    for factor in problem.rows.layout.factors:
        gaps = factor.of(effects) - factor.mean(factor.of(effects))
        covariances.append(factor.products(gaps, gaps) / factor.total_levels)
    return State(coefficients, effects, covariances)


def fit_discrete_effects(
    problem: Problem, settings: Settings, start: State | None, is_smoothed: bool = False
) -> Estimate:
    rows, fit = problem.rows, best_discrete(problem, settings, start)
    effects = rows.layout.join([support.effects for support in fit.supports])
    state = restart = _with_sample_covariances(problem, fit.coefficients, effects)
    converged, supports = fit.converged, fit.supports
    if is_smoothed:
        refit, effects, supports = smooth(problem, fit)
        state = _with_sample_covariances(problem, refit.coefficients, effects)
        converged &= refit.converged
    sums = rows.sums(problem.family, state.coefficients, effects, by_level=False)
    outcome = fit.history, converged, sums.information
    return DiscreteEstimate(settings, state, restart, *outcome, first_stage=fit, supports=supports)


def fit_mixture(problem: Problem, settings: Settings, start: State | None) -> Estimate:
    if settings.within_variance is False:
        choice = choose_exact(problem, settings, start or cold_start(problem)[0])
        return _of_groups(problem, settings, choice)
    normal = fit_normal_effects(problem, replace(settings, sizes=(1,) * len(settings.sizes)), start)
    if not settings.open_sizes and max(settings.sizes) == 1:
        only = Candidate.normal(len(settings.sizes))
        trial = Trial(0.0, 0.0, 0.0, normal.n_params(problem.rows.layout), normal.converged)
        return replace(normal, comparison=Comparison(only, {only: trial}))
    assert normal.marginal_cov is not None
    continuum = NormalFit(normal.state, normal.marginal_cov, lambda: normal.loglik(problem).value)
    choice = choose(problem, settings, continuum)
    if choice.fit is None:
        return replace(normal, comparison=choice.comparison)
    return _of_groups(problem, settings, choice)


def _of_groups(problem: Problem, settings: Settings, choice: Choice) -> Estimate:
    comparison, found, fit, covariance = choice
    assert fit is not None
    effects = problem.rows.layout.join([own.posterior()[0] for own in fit.groups])
    state = State(fit.coefficients, effects, [own.covariance for own in fit.groups])
    return MixtureEstimate(
        replace(settings, sizes=comparison.chosen.sizes),
        state,
        state,
        [value + fit.bound - found.end.bound for value in found.history],
        found.converged,
        found.end.sums.information,
        marginal_cov=covariance,
        comparison=comparison,
        mixture=fit,
    )
