"""Searches from several starts, to find the highest peak of the marginal likelihood."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import is_separated, parameter_covariance
from cdemodels.estimation.marginal.laplace import Laplace
from cdemodels.estimation.marginal.restarts import (
    alternative_starts,
    at_mode,
    large_variance_starts,
)
from cdemodels.estimation.marginal.restricted import Restricted
from cdemodels.estimation.marginal.search import Peak, maximise
from cdemodels.estimation.marginal.small import (
    Shortlist,
    gaussian_peaks,
    laplace_peaks,
)
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State, cold_start
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Sums

# A restart gets twice the first search's iterations plus these, and more only if it is then ahead.
_EXTRA_ITERATIONS = 40
# The most rounds of restarts. Each round starts from the best peak of the one before.
_RESTART_ROUNDS = 3
# The SD of the log of a variance among the starts of `n_starts`.
_START_SCATTER = 1.5


class SecondPeak(NamedTuple):
    """A lesser maximum, and how far below the highest it is."""

    state: State
    shortfall: float


class MultiStart:
    """The peaks found so far under one approximation, in the order of finding."""

    def __init__(self, laplace: Laplace, settings: Settings, widest: float = np.inf) -> None:
        self.laplace, self.settings, self.widest = laplace, settings, widest
        self.tol = settings.tol or laplace.default_tol
        self.peaks: list[Peak] = []
        self._heights: dict[Peak, float] = {}

    def search(self, start: State, sums: Sums | None = None) -> None:
        maxiter = limit = self.settings.maxiter
        if self.peaks:
            limit = min(maxiter, _EXTRA_ITERATIONS + 2 * len(self.peaks[0].history))
        peak = maximise(self.laplace, start, limit, self.tol, sums, self.peaks, self.widest)
        if peak and limit < min(len(peak.history), maxiter) and self._is_above(peak, self.best):
            further = maximise(self.laplace, peak.state, maxiter - limit, self.tol)
            peak = further and replace(further, start=start)
        # With about as many effects and columns as rows, the likelihood has a pole, and no peak.
        if peak and not (self.peaks and self._fits_exactly(peak)):
            self.peaks.append(peak)

    def confirm(self, found: Shortlist) -> bool:
        """Search from peaks that are already known. False unless the highest is one indeed."""
        for state in found.states:
            self.search(state)
        if not (self.peaks and self.peaks[0].converged):
            return False
        own = self.peaks[0].history
        earlier = [value + own[0] - found.history[-1] for value in found.history[:-1]]
        self.peaks[0] = replace(self.peaks[0], history=earlier + own)
        return True

    def _fits_exactly(self, peak: Peak) -> bool:
        values = peak.state.coefficients[self.laplace.problem.rows.n_columns :]
        return self.laplace.problem.family.scale(values) < tuning.ROUNDING

    @property
    def best(self) -> Peak:
        best, *others = self.peaks
        for peak in others:
            best = peak if self._is_above(peak, best) else best
        return best

    def covariance(self) -> Array:
        """See `parameter_covariance`."""
        nonzero = self.best.nonzero if self.best.converged else None
        return parameter_covariance(self.laplace, self.best.at, nonzero, self.tol)

    def second_peak(self) -> SecondPeak | None:
        """The highest peak that is nearly as high as the best, and a standard error off."""
        best, found = self.best, []
        for peak in self.peaks:
            distance = max(best.distance(peak.at.parameters), peak.distance(best.at.parameters))
            if best.converged and peak.converged and distance > 1:
                shortfall = abs(self._height(best) - self._height(peak))
                # Points of one height lie on a ridge, such as that of an infinite theta.
                if tuning.RIDGE_HEIGHT < shortfall < tuning.CLOSE_PEAK:
                    found.append(SecondPeak(peak.state, shortfall))
        return min(found, key=lambda peak: peak.shortfall, default=None)

    def _height(self, peak: Peak) -> float:
        if self.laplace.has_exact_value:
            return peak.at.value
        if peak not in self._heights:
            problem, seed = self.laplace.problem, self.settings.seed
            self._heights[peak] = self.laplace.loglik(problem, peak.state, seed).value
            if self.laplace.is_restricted:
                n = self.laplace.n_locations
                self._heights[peak] -= np.linalg.slogdet(peak.at.information[:n, :n])[1] / 2
        return self._heights[peak]

    def _is_above(self, peak: Peak, best: Peak) -> bool:
        is_precise = self.laplace.has_exact_value and self.tol <= tuning.SMALL_MODEL_TOL
        margin = tuning.RIDGE_HEIGHT if is_precise else tuning.HIGHER_PEAK
        margin = -tuning.HIGHER_PEAK if peak.converged and not best.converged else margin
        return self._height(peak) > self._height(best) + margin


def _restarts(
    of_batch: Callable[[], list[State] | None], laplace: Laplace, best: Peak
) -> Iterable[State]:
    """If there is any sign of another peak: a small model's peaks, or else starts near them."""
    starts = iter(alternative_starts(laplace, best))
    if (first := next(starts, None)) is None:
        return []
    peaks = [at_mode(laplace.problem, state) for state in of_batch() or ()]
    # Large variances can have peaks that the batch's starts do not lead to.
    is_large = sum(map(np.trace, best.state.covariances)) > tuning.LARGE_VARIANCE
    return peaks if peaks and not is_large else chain(peaks, [first], starts)


def maximise_laplace(
    problem: Problem, settings: Settings, start: State | None, widest: float = np.inf
) -> MultiStart:
    """Search from the start, and then from wherever the best peak hints at a higher one."""
    kind = Restricted if settings.reml else Laplace
    if start is None and (found := gaussian_peaks(problem, settings)):
        searches = MultiStart(kind(problem, problem.rows.n_columns + 1, settings.seed), settings)
        if searches.confirm(found):
            return searches
    start, sums = cold_start(problem) if start is None else (start, None)
    laplace = kind(problem, len(start.coefficients), settings.seed)
    searches = MultiStart(laplace, settings, widest)
    searches.search(start, sums)
    if not searches.peaks:
        raise DataError("The likelihood is not finite at the start. Fit again without `start`.")
    for attempt in range(1, settings.n_starts):
        rng, order = np.random.default_rng([settings.seed, 2, attempt]), laplace.layout.order
        scales = rng.lognormal(sigma=_START_SCATTER, size=len(order))[np.argsort(order)]
        searches.search(
            replace(start, covariances=list(map(np.multiply, start.covariances, scales)))
        )
    # Any other choice would abandon Laplace's approximation at a spurious peak of this kind.
    is_sought = settings.approximation == "laplace" and problem.rows.total_rows <= tuning.FEW_ROWS
    of_batch = cache(partial(laplace_peaks, problem, settings))
    finders = [partial(_restarts, of_batch)] + [large_variance_starts] * is_sought
    for _ in range(_RESTART_ROUNDS):
        best = searches.best
        is_over = len(best.history) > settings.maxiter or best.at.width > widest
        if is_over or best.at.has_flat_level or is_separated(laplace, best.at):
            break
        for finder in finders:
            # A far start may break the arithmetic down. The peaks found so far are kept.
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                for other in finder(laplace, best):
                    searches.search(other)
        if searches.best is best:
            break
    return searches
