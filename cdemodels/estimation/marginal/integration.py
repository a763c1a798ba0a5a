"""Chooses the approximation whose marginal fit a pooled table reports."""

from dataclasses import replace

import numpy as np

from cdemodels._runtime.matrices import positive_inverse
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import is_separated
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.marginal.propagation import Propagation
from cdemodels.estimation.marginal.quadrature import Quadrature
from cdemodels.estimation.marginal.screen import may_be_off
from cdemodels.estimation.marginal.search import Peak, climb
from cdemodels.estimation.marginal.survey import Survey, survey_laplace
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem

EVALUATORS = {kind.name: kind for kind in (Laplace, Quadrature, Propagation)}


def largest_error(laplace: Laplace, at: Evaluation, gap: Array) -> float:
    """The most standard errors by which a gap moves any coefficient or SD, however it is coded."""
    cov, squares = positive_inverse(at.information), []
    for own in laplace.owners == np.unique(laplace.owners)[:, None]:
        squares.append(gap[own] @ positive_inverse(cov[np.ix_(own, own)]) @ gap[own])
    return float(max(squares) ** 0.5)


def _is_sound(laplace: Laplace, peak: Peak) -> bool:
    """Whether to go on from Laplace's peak: not at a flattered variance, or a vanished spread."""
    spreads = np.diag(peak.at.information)[laplace.owners == -1]
    return (
        peak.converged
        and peak.at.width < tuning.RUGGED_WIDTH
        and all(spreads > tuning.SPENT_SPREAD)
    )


def _stays_near(quadrature: Quadrature, peak: Peak) -> bool:
    """Whether a first step from Laplace's peak is short, which spares a small fit a long search."""
    if not (quadrature.columns.is_exact and _is_sound(quadrature, peak)):
        return False
    first = climb(quadrature, peak.state, 1, tuning.NEAR_ERROR**2)
    return first is not None and first.converged


def reliable_survey(
    problem: Problem, settings: Settings, start: State | None
) -> tuple[Survey, bool]:
    """That of Laplace's approximation, which is lme4's, unless it is materially wrong here.

    Also returns whether it may be wrong all the same.
    """
    if settings.approximation == "laplace" or problem.family.is_location_scale:
        return survey_laplace(problem, settings, start), False
    # Under wider posteriors Laplace's search is slow, and ends at a peak that is not there.
    survey = survey_laplace(problem, settings, start, tuning.RUGGED_WIDTH)
    is_cut_short = any(peak.at.width > tuning.RUGGED_WIDTH for peak in survey.peaks)
    finer, is_doubtful = (_propagated if settings.approximation == "ep" else _by_quadrature)(
        survey, settings
    )
    if finer is None and is_cut_short:
        survey = survey_laplace(problem, settings, start)
    return finer or survey, is_doubtful


def _propagated(survey: Survey, settings: Settings) -> tuple[Survey | None, bool]:
    """Expectation propagation, from each start that led Laplace's approximation to a peak."""
    laplace = survey.laplace
    finer = Survey(Propagation(laplace.problem, laplace.n_coefficients, settings.seed), settings)
    for peak in sorted(survey.peaks, key=lambda peak: peak.at.width):
        finer.search(peak.start)
    return (finer, False) if finer.peaks else (None, True)


def _by_quadrature(survey: Survey, settings: Settings) -> tuple[Survey | None, bool]:
    """None if it is not needed, or fails; and whether the fit that is left is in doubt."""
    laplace, best, is_auto = survey.laplace, survey.best, settings.approximation == "auto"
    # Both are wrong by any amount under separation, which has its own warning.
    if is_auto and (is_separated(laplace, best.at) or not may_be_off(laplace, best)):
        return None, False
    quadrature = Quadrature(laplace.problem, laplace.n_coefficients, settings.seed)
    if is_auto and len(survey.peaks) == 1 and _stays_near(quadrature, best):
        return None, False
    patience = min(settings.maxiter, tuning.MAX_CHECK_ITERATIONS) if is_auto else settings.maxiter
    finer = Survey(quadrature, replace(settings, maxiter=patience))
    for peak in sorted(survey.peaks, key=lambda peak: peak.at.width):
        finer.search(peak.state if _is_sound(laplace, peak) else peak.start)
    if not finer.peaks or (is_auto and not finer.best.converged):
        return None, True
    gap = laplace.parameters_of(finer.best.state) - laplace.parameters_of(best.state)
    is_close = largest_error(laplace, finer.best.at, gap) < tuning.MATERIAL_ERROR
    if is_auto and best.converged and is_close:
        return None, False
    lead = finer.best.at.sums.lead
    return finer, lead is None or not lead.grid.error < tuning.DOUBTFUL_GRID * quadrature.grid_tol
