"""Chooses the approximation whose marginal fit a pooled table reports."""

import numpy as np

from cdemodels._runtime.matrices import positive_inverse
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import is_separated
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.marginal.quadrature import Quadrature
from cdemodels.estimation.marginal.screen import may_be_off
from cdemodels.estimation.marginal.search import Peak, climb
from cdemodels.estimation.marginal.survey import Survey, survey_laplace
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem


def largest_error(laplace: Laplace, at: Evaluation, gap: Array) -> float:
    """The most standard errors by which a gap moves any coefficient or SD, however it is coded."""
    n, cov = laplace.n_coefficients, positive_inverse(at.information)
    factors = [2 + k for k, _, _ in laplace.space.entries]
    kinds = np.concatenate([np.arange(n) >= laplace.n_locations, factors])
    parts = [kinds == kind for kind in np.unique(kinds)]
    return (
        max(gap[own] @ positive_inverse(cov[np.ix_(own, own)]) @ gap[own] for own in parts) ** 0.5
    )


def _parameters(laplace: Laplace, state: State) -> Array:
    return np.concatenate([state.coefficients, laplace.space.pack(state.covariances)])


def _stays_near(quadrature: Quadrature, peak: Peak) -> bool:
    """Whether a first step from Laplace's peak is short, which spares a small fit a long search."""
    if not (peak.converged and quadrature.columns.is_exact) or peak.at.width > tuning.RUGGED_WIDTH:
        return False
    first = climb(quadrature, peak.state, 1, tuning.NEAR_ERROR**2)
    return first is not None and first.converged


def reliable_survey(
    problem: Problem, settings: Settings, start: State | None
) -> tuple[Survey, bool]:
    """That of Laplace's approximation, which is lme4's, unless it is materially wrong here.

    Also returns whether it may be wrong all the same.
    """
    survey = survey_laplace(problem, settings, start)
    laplace, best, is_auto = survey.laplace, survey.best, settings.approximation == "auto"
    if settings.approximation == "laplace" or problem.family.is_location_scale:
        return survey, False
    # Both are wrong by any amount under separation, which has its own warning.
    if is_auto and (is_separated(laplace, best.at) or not may_be_off(laplace, best)):
        return survey, False
    quadrature = Quadrature(problem, laplace.n_coefficients, settings.seed)
    if is_auto and len(survey.peaks) == 1 and _stays_near(quadrature, best):
        return survey, False
    finer = Survey(quadrature, settings)
    for peak in sorted(survey.peaks, key=lambda peak: peak.at.width):
        # A peak that Laplace's approximation flatters is further from the truth than its start.
        is_rugged = peak.at.width > tuning.RUGGED_WIDTH or not peak.converged
        finer.search(peak.start if is_rugged else peak.state)
    if not finer.peaks or (is_auto and best.converged and not finer.best.converged):
        return survey, True
    gap = _parameters(laplace, finer.best.state) - _parameters(laplace, best.state)
    is_close = largest_error(laplace, finer.best.at, gap) < tuning.MATERIAL_ERROR
    if is_auto and best.converged and is_close:
        return survey, False
    lead = finer.best.at.sums.lead
    return finer, lead is None or not lead.grid.error < tuning.DOUBTFUL_GRID * quadrature.grid_tol
