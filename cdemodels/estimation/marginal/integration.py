"""Chooses among Laplace's approximation, adaptive quadrature and expectation propagation."""

from dataclasses import replace

import numpy as np

from cdemodels._runtime.matrices import positive_inverse
from cdemodels.errors import OptionError
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import is_separated
from cdemodels.estimation.marginal.laplace import Laplace
from cdemodels.estimation.marginal.laplace_error import may_be_off
from cdemodels.estimation.marginal.multistart import MultiStart, maximise_laplace
from cdemodels.estimation.marginal.propagation import Propagation
from cdemodels.estimation.marginal.quadrature import Quadrature
from cdemodels.estimation.marginal.search import Peak, maximise
from cdemodels.estimation.marginal.small import verdict_on_laplace
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.integrating.rules import MOST_AXES
from cdemodels.rows.problem import Problem

# Laplace's approximation is abandoned if it is off by this many standard errors. The docs promise
# 0.2, and this leaves a margin because those errors come from the rough working curvature.
_MATERIAL_ERROR = 0.17
# It is kept at once if the first step under a finer approximation is shorter than this.
_NEAR_ERROR = 0.1
# A check that needs more iterations is following a variance to infinity.
_MAX_CHECK_ITERATIONS = 40

EVALUATORS = {kind.name: kind for kind in (Laplace, Quadrature, Propagation)}


def maximise_reliably(
    problem: Problem, settings: Settings, start: State | None
) -> tuple[MultiStart, bool]:
    """Maximise Laplace's approximation, as lme4 does, or a finer one if that is materially wrong.

    Also returns whether the approximation that was used may still be poor.
    """
    if settings.approximation == "laplace" or problem.family.is_location_scale:
        return maximise_laplace(problem, settings, start), False
    kind = _finer_kind(problem, settings.approximation)
    # Under wider posteriors Laplace's search is slow, and ends at a spurious peak.
    searches = maximise_laplace(problem, settings, start, tuning.MULTIMODAL_VARIANCE)
    finer, is_doubtful = _refined(searches, kind, settings)
    if finer is None and any(map(_is_multimodal, searches.peaks)):
        searches = maximise_laplace(problem, settings, start)
    return finer or searches, is_doubtful


def _is_multimodal(peak: Peak) -> bool:
    return peak.at.width > tuning.MULTIMODAL_VARIANCE or peak.at.has_flat_level


def _finer_kind(problem: Problem, asked: str) -> type[Laplace]:
    width = problem.rows.layout.lead_width
    if asked == "quadrature" and width > MOST_AXES:
        raise OptionError(
            f'approximation="quadrature" takes up to {MOST_AXES} effects for each level of the '
            f'largest factor, but this model has {width}. Use "ep", or drop some slopes.'
        )
    return Propagation if asked == "ep" or width > MOST_AXES else Quadrature


def _refined(
    searches: MultiStart, kind: type[Laplace], settings: Settings
) -> tuple[MultiStart | None, bool]:
    """The finer fit, or None if it is needless or fails, and whether the result is in doubt."""
    laplace, best, is_auto = searches.laplace, searches.best, settings.approximation == "auto"
    # Both are wrong by any amount under separation, which has its own warning.
    if is_auto and (is_separated(laplace, best.at) or not may_be_off(laplace, best)):
        return None, False
    evaluator = kind(laplace.problem, laplace.n_coefficients, settings.seed)
    if is_auto and (verdict := verdict_on_laplace(laplace.problem, settings)):
        if not verdict.is_integrated:
            return None, False
        finer = MultiStart(evaluator, settings)
        finer.search(verdict.state)
        if finer.peaks and finer.best.converged:
            return finer, _lacks_nodes(finer)
    if is_auto and len(searches.peaks) == 1 and _stays_near(evaluator, best):
        return None, False
    maxiter = min(settings.maxiter, _MAX_CHECK_ITERATIONS) if is_auto else settings.maxiter
    finer = MultiStart(evaluator, replace(settings, maxiter=maxiter))
    for peak in sorted(searches.peaks, key=lambda peak: peak.at.width):
        finer.search(peak.state if _is_sound(laplace, peak) else peak.start)
    if not finer.peaks or (is_auto and not finer.best.converged):
        return None, True
    if is_auto and best.converged and _error(laplace, best, finer.best) < _MATERIAL_ERROR:
        return None, False
    return finer, _lacks_nodes(finer)


def _lacks_nodes(finer: MultiStart) -> bool:
    return isinstance(finer.laplace, Quadrature) and finer.laplace.lacks_nodes(finer.best.at)


def _is_sound(laplace: Laplace, peak: Peak) -> bool:
    """Whether Laplace's peak is a good start: not spurious, and with no dispersion at its limit."""
    is_at_limit = np.diag(peak.at.information)[laplace.owners == -1] < tuning.VANISHED_DISPERSION
    return peak.converged and not _is_multimodal(peak) and not is_at_limit.any()


def _stays_near(evaluator: Laplace, peak: Peak) -> bool:
    """Whether a first step from Laplace's peak is short, which spares a small fit a long search."""
    if not (evaluator.columns.is_small and _is_sound(evaluator, peak)):
        return False
    first = maximise(evaluator, peak.state, maxiter=1, tol=1.0)
    return bool(first and first.converged and _error(evaluator, peak, first) < _NEAR_ERROR)


def _error(laplace: Laplace, peak: Peak, better: Peak) -> float:
    """The largest gap in standard errors: in any coefficient however coded, or any variance."""
    gap = laplace.parameters_of(better.state) - laplace.parameters_of(peak.state)
    cov = positive_inverse(better.at.information)
    n, size = laplace.n_locations, laplace.n_coefficients
    squares = [gap[:n] @ positive_inverse(cov[:n, :n]) @ gap[:n], *(gap**2 / np.diag(cov))[n:size]]
    derivatives = laplace.space.derivatives(better.at.parameters[size:])
    for factor, units in zip(laplace.layout.factors, derivatives, strict=True):
        for slopes in np.einsum("eaa->ae", factor.basis @ units @ factor.basis.T):
            squares.append((slopes @ gap[size:]) ** 2 / (slopes @ cov[size:, size:] @ slopes))
    return float(max(squares) ** 0.5)
