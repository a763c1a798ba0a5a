"""Maximises the Laplace marginal likelihood: the coefficients and variances of the pooled step."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from cdemodels._types import Array
from cdemodels.errors import DataError
from cdemodels.estimation.curvature import location_covariance, with_curvature
from cdemodels.estimation.laplace import Evaluation, Laplace
from cdemodels.estimation.newton import Problem, damped, positive_inverse, rounding
from cdemodels.estimation.start import State, cold_start

# Variances in units of an average level's sampling variance: the smallest that the search
# visits, and the largest that is reported as zero.
_FLOOR = 1e-6
_ZERO = 3e-6
# A warm start may have a variance of zero. This over the number of rows is next to nothing.
_SMALLEST_START = 1e-2
# A step that changes a variance by this share is beyond what the curvature here describes.
_LONG_REACH = 0.8
_MAX_HALVINGS = 16
_MAX_DOUBLINGS = 8
_SECANTS_KEPT = 4


@dataclass(frozen=True)
class MarginalFit:
    """`cov` is the locations' covariance, and `information` theirs given the effects."""

    start: State
    state: State
    cov: Array
    information: Array
    ranks: list[int]
    width: float
    approximation: str
    history: list[float]
    converged: bool
    is_doubtful: bool = False


class _Search:
    """Quasi-Newton steps that keep each covariance above a tiny floor."""

    def __init__(self, laplace: Laplace, first: Evaluation) -> None:
        self.laplace, self.at = laplace, first
        self.floors = [np.inf] * len(first.roots)
        self.secants: list[tuple[Array, Array]] = []

    def propose(self, keep: float) -> tuple[Array, float]:
        """A step that keeps at least this share of each variance, and twice its expected gain."""
        information = self.at.information
        for step, change in self.secants:
            information = with_curvature(information, step[:, None], change[:, None])
        step, decrement = self._maximise(information, keep)
        if self.reach(step) < _LONG_REACH:
            return step, decrement
        # How locations, spreads and variances follow each other holds only nearby.
        edges = [self.laplace.n_locations, self.laplace.n_coefficients]
        kinds = np.searchsorted(edges, np.arange(len(step)), side="right")
        return self._maximise(self.at.information * (kinds == kinds[:, None]), keep)

    def _maximise(self, information: Array, keep: float) -> tuple[Array, float]:
        laplace, at, n = self.laplace, self.at, self.laplace.n_coefficients
        covariances = laplace.covariances(at.parameters)
        noises = [1 / max(curvature, 1e-8) for curvature in at.mean_curvature]
        self.floors = [
            min(floor, _FLOOR * noise, 0.5 * np.linalg.eigvalsh(covariance)[0])
            if np.isinf(floor)
            else min(floor, _FLOOR * noise)
            for floor, noise, covariance in zip(self.floors, noises, covariances, strict=True)
        ]
        room, inward = [], []
        for covariance, floor, noise in zip(covariances, self.floors, noises, strict=True):
            identity = np.eye(len(covariance))
            room.append((1 - keep) * (covariance - floor * identity))
            inward.append(0.1 * noise * identity)

        inverse = positive_inverse(information[:n, :n])
        follow, held = inverse @ information[:n, n:], inverse @ at.gradient[:n]
        change = laplace.space.best_step(
            at.gradient[n:] - information[n:, :n] @ held,
            information[n:, n:] - information[n:, :n] @ follow,
            room,
            laplace.space.pack(inward),
        )
        step = np.concatenate([held - follow @ change, change])
        decrement = abs(2 * at.gradient @ step - step @ information @ step)
        step[laplace.n_locations : n] = damped(step[laplace.n_locations : n])
        return step, float(decrement)

    def take(self, step: Array, decrement: float, tol: float, stalling: bool) -> bool:
        """Move along the step if any part of it helps, and beyond it if progress is `stalling`."""
        laplace, at, n = self.laplace, self.at, self.laplace.n_coefficients
        lengths = laplace.problem.step_lengths(at.parameters[:n], step[:n])
        for length in islice(lengths, _MAX_HALVINGS):
            accuracy = 0.1 * max(tol, length * min(decrement, at.edf))
            trial = laplace.move(at, length * step, accuracy)
            if trial is not None and self._is_better(trial, length * step):
                self._remember(trial, length * step)
                if stalling and length == 1 and self._gain(at, trial) > 0.6 * decrement:
                    trial = self._extend(trial, accuracy)
                self.at = trial
                return True
        return False

    def start_afresh(self, tol: float) -> bool:
        """After a failed step, drop what may have misled it. False if there is nothing to drop."""
        at, had_secants = self.at, bool(self.secants)
        self.secants.clear()
        if at.mode_error > 1e-3 * tol:
            polished = self.laplace.move(at, np.zeros(len(at.parameters)), 1e-4 * tol)
            if polished is not None and polished.mode_error < 0.5 * at.mode_error:
                self.at = polished
                return True
        return had_secants

    def _gain(self, start: Evaluation, end: Evaluation) -> float:
        if self.laplace.has_exact_value:
            return end.value - start.value
        return float((start.gradient + end.gradient) @ (end.parameters - start.parameters)) / 2

    def _extend(self, best: Evaluation, accuracy: float) -> Evaluation:
        """Double the step while that gains.

        Along a singular covariance the likelihood can be much flatter than any concave model of it.
        """
        laplace, n = self.laplace, self.laplace.n_coefficients
        for _ in range(_MAX_DOUBLINGS):
            point = 2 * best.parameters - self.at.parameters
            floors = [1.01 * floor for floor in self.floors]
            point[n:] = laplace.space.pack(laplace.space.raised(laplace.covariances(point), floors))
            step = point - best.parameters
            if next(laplace.problem.step_lengths(best.parameters[:n], step[:n]), 0.0) < 1:
                break
            trial = laplace.move(best, step, accuracy)
            if trial is None or self._gain(best, trial) <= trial.mode_error:
                break
            best = trial
            self.secants.clear()
        return best

    def _is_better(self, trial: Evaluation, step: Array) -> bool:
        at = self.at
        slack = at.mode_error + trial.mode_error + 10 * rounding(at.value)
        if trial.value >= at.value - slack:
            return True
        # Where the value is approximate, or the change tiny, the gradients know better.
        trusted = not self.laplace.has_exact_value or trial.value >= at.value - 1e-4
        return trusted and (at.gradient + trial.gradient) @ step >= -slack

    def reach(self, step: Array) -> float:
        """The largest relative change that a step makes to a spread or a level's total variance."""
        laplace, at = self.laplace, self.at
        reach = np.abs(step[laplace.n_locations : laplace.n_coefficients]).max(initial=0.0)
        for change, covariance, curvature in zip(
            laplace.covariances(step),
            laplace.covariances(at.parameters),
            at.mean_curvature,
            strict=True,
        ):
            total = covariance * curvature + np.eye(len(change))
            reach = max(reach, np.abs(positive_inverse(total) @ change * curvature).max())
        return float(reach)

    def is_last(self, step: Array, decrement: float, before: float, tol: float) -> bool:
        """Whether what would be left after this step, going by the rate so far, is below `tol`."""
        at = self.at
        if at.is_rough:
            return False
        if max(decrement, at.mode_error) < tol:
            return True
        # The covariance comes from the present point, so the variances must have settled.
        rate = min(max(decrement / before, 0.01), 1.0)
        fast = not self.laplace.is_exact and max(decrement * rate, 0.01 * at.mode_error) < tol
        return fast and self.reach(step) < 0.01

    def _remember(self, trial: Evaluation, step: Array) -> None:
        """Keep what a short step showed of the curvature. A long or rough one outdates that."""
        size = step @ trial.information @ step
        if self.reach(step) > 0.4 or self.at.is_rough:
            self.secants.clear()
        elif size > 2 * (self.at.mode_error + trial.mode_error) and size > 0:
            self.secants.append((step, self.at.gradient - trial.gradient))
            del self.secants[:-_SECANTS_KEPT]


def fit_marginal(
    problem: Problem,
    kind: type[Laplace],
    maxiter: int,
    tol: float | None,
    seed: int,
    start: State | None,
) -> MarginalFit:
    """Iterate until the next step's squared length, in standard errors, is below `tol`."""
    start, sums = cold_start(problem) if start is None else (start, None)
    laplace = kind(problem, len(start.coefficients), seed)
    if tol is None:
        tol = laplace.default_tol
    covariances = laplace.space.raised(
        start.covariances, [_SMALLEST_START / problem.rows.nobs] * len(start.covariances)
    )
    parameters = np.concatenate([start.coefficients, laplace.space.pack(covariances)])
    first = laplace.evaluate(parameters, start.effects, 0.1 * len(start.effects), sums=sums)
    if first is None:
        raise DataError("The likelihood is not finite at the start. Fit again without `start`.")
    search, history, converged = _Search(laplace, first), [first.value], False
    del first
    before = tol
    for iteration in range(maxiter):
        # The first steps stop short of zero, where the likelihood may have a lesser peak.
        step, decrement = search.propose(0.1 if iteration < 2 else 0.0)
        if decrement < tol and iteration < 2:
            step, decrement = search.propose(0.0)
        if search.is_last(step, decrement, before, tol):
            converged = True
            break
        if not search.take(step, decrement, tol, iteration > 3 and decrement > 0.3 * before):
            if search.start_afresh(tol):
                continue
            converged = decrement < 100 * tol
            break
        history.append(search.at.value)
        before = max(decrement, tol)

    at, n = search.at, laplace.n_coefficients
    if not converged or not problem.admits((at.parameters + step)[:n]):
        step = np.zeros(len(step))
    covariances, alive_axes, projections = [], [], []
    for k, covariance in enumerate(laplace.covariances(at.parameters + step)):
        values, vectors = laplace.space.axes(k, covariance)
        alive = values * at.mean_curvature[k] > _ZERO
        covariances.append((vectors * np.where(alive, values, 0.0)) @ vectors.T)
        projections.append((vectors * alive) @ vectors.T)
        alive_axes.append(alive)
    effects = laplace.layout.transform(projections, laplace.predicted_effects(at, step))
    return MarginalFit(
        start,
        State((at.parameters + step)[:n], effects, covariances),
        location_covariance(laplace, at, alive_axes if converged else None, tol),
        at.given_effects,
        [int(alive.sum()) for alive in alive_axes],
        at.width,
        laplace.name,
        history,
        converged and at.solution.converged,
    )
