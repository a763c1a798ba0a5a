"""Chooses the approximation whose marginal fit a pooled table reports."""

from dataclasses import dataclass, replace

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import (
    is_separated,
    least_squares_covariance,
    location_covariance,
)
from cdemodels.estimation.marginal.propagation import Propagation
from cdemodels.estimation.marginal.search import Peak
from cdemodels.estimation.marginal.survey import SecondPeak, Survey, survey_laplace
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem


@dataclass(frozen=True)
class MarginalFit:
    """`cov` is the locations' covariance."""

    peak: Peak
    cov: Array
    approximation: str
    second: SecondPeak | None
    is_doubtful: bool = False


def _reported(survey: Survey) -> MarginalFit:
    best, laplace = survey.best, survey.laplace
    cov = location_covariance(laplace, best.at, best.alive if best.converged else None, survey.tol)
    return MarginalFit(best, cov, laplace.name, survey.second_peak())


def _propagated(survey: Survey, settings: Settings) -> Survey:
    """Expectation propagation, from each start that led Laplace's approximation to a peak."""
    laplace = survey.laplace
    finer = Survey(Propagation(laplace.problem, laplace.n_coefficients, settings.seed), settings)
    for peak in sorted(survey.peaks, key=lambda peak: peak.at.width):
        finer.search(peak.start)
    return finer


def _differ(first: Peak, second: Peak, cov: Array) -> bool:
    gap = (first.state.coefficients - second.state.coefficients)[: len(cov)]
    return bool((np.abs(gap) > tuning.MATERIAL_ERROR * np.sqrt(np.diag(cov))).any())


def reliable_marginal(problem: Problem, settings: Settings, start: State | None) -> MarginalFit:
    """Laplace's approximation, which is lme4's, unless it is materially wrong on these data."""
    family, survey = problem.family, survey_laplace(problem, settings, start)
    if settings.approximation == "ep" and not family.is_location_scale:
        finer = _propagated(survey, settings)
        return _reported(finer) if finer.peaks else replace(_reported(survey), is_doubtful=True)
    best = survey.best
    if (
        settings.approximation == "laplace"
        or family.kind == "continuous"
        or best.at.width < tuning.WIDE_POSTERIOR.get(family.link, np.inf)
        # Both are wrong by any amount under separation, which has its own warning.
        or is_separated(least_squares_covariance(survey.laplace, best.at))
    ):
        return _reported(survey)
    check = replace(settings, maxiter=min(settings.maxiter, tuning.MAX_CHECK_ITERATIONS))
    finer = _propagated(survey, check)
    if not (finer.peaks and finer.best.converged):
        return replace(_reported(survey), is_doubtful=True)
    if not best.converged:
        return _reported(finer)
    # The true errors are dearer and no smaller, so they are measured only for a gap that counts.
    if _differ(best, finer.best, least_squares_covariance(finer.laplace, finer.best.at)):
        fit = _reported(finer)
        if _differ(best, fit.peak, fit.cov):
            return fit
    return _reported(survey)
