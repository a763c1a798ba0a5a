"""Chooses the approximation whose marginal fit a pooled table reports."""

from dataclasses import replace

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import is_separated, least_squares_covariance
from cdemodels.estimation.marginal.propagation import Propagation
from cdemodels.estimation.marginal.search import Peak
from cdemodels.estimation.marginal.survey import Survey, survey_laplace
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem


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


def reliable_survey(
    problem: Problem, settings: Settings, start: State | None
) -> tuple[Survey, bool]:
    """That of Laplace's approximation, which is lme4's, unless it is materially wrong here.

    Also returns whether it may be, for want of a better one.
    """
    family, survey = problem.family, survey_laplace(problem, settings, start)
    if settings.approximation == "ep" and not family.is_location_scale:
        finer = _propagated(survey, settings)
        return (finer, False) if finer.peaks else (survey, True)
    best = survey.best
    if (
        settings.approximation == "laplace"
        or family.kind == "continuous"
        or best.at.width < tuning.WIDE_POSTERIOR.get(family.link, np.inf)
        # Both are wrong by any amount under separation, which has its own warning.
        or is_separated(survey.laplace, best.at)
    ):
        return survey, False
    check = replace(settings, maxiter=min(settings.maxiter, tuning.MAX_CHECK_ITERATIONS))
    finer = _propagated(survey, check)
    if not (finer.peaks and finer.best.converged):
        return survey, True
    # The true errors are dearer and no smaller, so they are measured only for a gap that counts.
    rough = least_squares_covariance(finer.laplace, finer.best.at)
    is_biased = _differ(best, finer.best, rough) and _differ(best, finer.best, finer.covariance)
    return (finer if is_biased or not best.converged else survey), False
