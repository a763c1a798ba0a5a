"""From the searches to one fit, whose covariance allows for the choice of its groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import clip_eigenvalues, inverse_root
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Ascent
from cdemodels.estimation.mixture.huber import corrected_covariance
from cdemodels.estimation.mixture.sizes import PLAUSIBLE_BIC, Candidate, Sizes, SizeSearch, Trial
from cdemodels.estimation.mixture.solution import MixtureFit
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem


class NormalFit(NamedTuple):
    """The normal mixed model: its estimates, their covariance, and its log-likelihood."""

    state: State
    covariance: Array
    loglik: Callable[[], float]


class Comparison(NamedTuple):
    """How a mixture's chosen groups compare with the other candidates.

    Attributes
    ----------
    trials
        The candidates that meet the settings.
    preferred
        What the criterion would have chosen in their place, with no more groups.
    """

    chosen: Candidate
    trials: dict[Candidate, Trial]
    preferred: Candidate | None = None


class Choice(NamedTuple):
    """The outcome of the searches. `fit` is None if the normal mixed model was chosen."""

    comparison: Comparison
    ascent: Ascent
    fit: MixtureFit | None
    covariance: Array


class _Estimates(NamedTuple):
    bic: float
    coefficients: Array
    covariance: Array


def choose(problem: Problem, settings: Settings, normal: NormalFit) -> Choice:
    """Search among the groups that the settings allow, and among any that are simpler."""
    most, n = _most_groups(problem, settings), len(normal.covariance)
    search = free = SizeSearch(problem, _with_open_sizes(settings), normal.state, most)
    chosen = preferred = _preferred(free, normal)
    if not _has_given_sizes(preferred, settings):
        search = SizeSearch(problem, settings, normal.state, most)
        chosen = search.chosen
    if _is_normal(chosen, search):
        comparison = _compared(settings, search, chosen, None)
        return Choice(comparison, search.best, None, normal.covariance)
    fit = _finished(search)
    covariance = corrected_covariance(search.best.end, fit.covariance[:n, :n])
    own = _Estimates(search.trials[chosen].bic, fit.coefficients[:n], covariance)
    others = _plausible_others([free, search], chosen, normal)
    covariance = _unconditional_covariance([own, *others])
    comparison = _compared(settings, search, chosen, (preferred, free.trials[preferred]))
    return Choice(comparison, search.best, fit, covariance)


def choose_exact(problem: Problem, settings: Settings, start: State) -> Choice:
    """Search among exact groups. Others are fitted only to tell whether the data reject those."""
    search = SizeSearch(problem, settings, start, _most_groups(problem, settings))
    fit, n = _finished(search), problem.n_coupled(start.coefficients)
    anything = replace(_with_open_sizes(settings), within_variance="auto")
    free = SizeSearch(problem, anything, start, search.chosen.sizes)
    comparison = _compared(settings, search, search.chosen, (free.chosen, free.trials[free.chosen]))
    return Choice(comparison, search.best, fit, fit.covariance[:n, :n])


def _most_groups(problem: Problem, settings: Settings) -> Sizes:
    factors = enumerate(problem.rows.layout.factors)
    return tuple(f.n_levels if k in settings.open_sizes else settings.sizes[k] for k, f in factors)


def _with_open_sizes(settings: Settings) -> Settings:
    return replace(settings, open_sizes=tuple(range(len(settings.sizes))))


def _finished(search: SizeSearch) -> MixtureFit:
    search.finish()
    return MixtureFit.of(search.best.end, search.trials[search.chosen])


def _compared(
    settings: Settings, search: SizeSearch, chosen: Candidate, other: tuple[Candidate, Trial] | None
) -> Comparison:
    """`other` is the best of the candidates that the settings may rule out."""
    trials = {c: own for c, own in search.trials.items() if _has_given_sizes(c, settings)}
    if other is None or other[1].cost > trials[chosen].cost - tuning.CLOSE_SIZES:
        return Comparison(chosen, trials)
    return Comparison(chosen, trials, other[0])


def _is_normal(candidate: Candidate, search: SizeSearch) -> bool:
    """One overlapping group is the normal mixed model only if its point can be taken as zero."""
    is_normal = candidate == Candidate.normal(len(candidate.sizes))
    return is_normal and search.context.redundancy.is_complete


def _plausible_others(
    searches: list[SizeSearch], chosen: Candidate, normal: NormalFit
) -> Iterator[_Estimates]:
    ends = {c: (own.trials[c], at) for own in searches for c, at in own.plausible.items()}
    limit, n = min(trial.bic for trial, _ in ends.values()) + PLAUSIBLE_BIC, len(normal.covariance)
    for candidate, (trial, at) in ends.items():
        if candidate == chosen or trial.bic > limit or not trial.converged:
            continue
        if _is_normal(candidate, searches[0]):
            yield _Estimates(trial.bic, normal.state.coefficients[:n], normal.covariance)
        elif (fit := MixtureFit.of(at, trial)).is_regular:
            covariance = corrected_covariance(at, fit.covariance[:n, :n])
            yield _Estimates(trial.bic, fit.coefficients[:n], covariance)


def _has_given_sizes(candidate: Candidate, settings: Settings) -> bool:
    pairs = enumerate(zip(candidate.sizes, settings.sizes, strict=True))
    return all(k in settings.open_sizes or own == given for k, (own, given) in pairs)


def _preferred(search: SizeSearch, normal: NormalFit) -> Candidate:
    """The search's best, unless it only seems to beat the normal mixed model.

    The bound is far below the likelihood of normal effects that are nested, and less so for groups.
    The normal model's own likelihood is then put in its place.
    """
    factors = search.problem.rows.layout.factors
    plain = Candidate.normal(len(factors))
    if search.chosen == plain or len(factors) == 1 or not _is_normal(plain, search):
        return search.chosen
    loglik, trial = normal.loglik(), search.trials[plain]
    if loglik - trial.bound < tuning.ENTANGLED_SHARE * min(f.n_levels for f in factors) / 2:
        return search.chosen
    search.trials[plain] = trial.with_bound(loglik)
    return min([plain, search.chosen], key=lambda candidate: search.trials[candidate].cost)


def _unconditional_covariance(fits: list[_Estimates]) -> Array:
    """The mean squared error of the first fit, from each fit's BIC, estimates and covariance.

    This is Burnham and Anderson's unconditional variance, about the estimate that is reported, and
    never below that fit's own. The weights are the square roots of BIC's posterior odds. The odds
    themselves trust the winner too much, as its coefficients have helped it to fit the noise.
    """
    bic, estimates, covariances = map(np.array, zip(*fits, strict=True))
    weights, gaps = np.exp((bic.min() - bic) / 4), estimates - estimates[0]
    # An unlikely fit may have redundant groups, and so all but infinite variances.
    weights[bic > bic.min() + PLAUSIBLE_BIC] = 0.0
    weights /= weights.sum()
    averaged = np.tensordot(weights, covariances, 1) + (gaps.T * weights) @ gaps
    whitening = inverse_root(covariances[0])
    root = covariances[0] @ whitening
    excess = clip_eigenvalues(whitening.T @ (averaged - covariances[0]) @ whitening)
    return covariances[0] + root @ excess @ root.T
