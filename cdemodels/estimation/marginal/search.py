"""Maximises the Laplace marginal likelihood: the coefficients and variances of the pooled step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cdemodels._runtime.matrices import positive_inverse
from cdemodels._types import Array
from cdemodels.estimation.marginal.curvature import Chart, with_curvature
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.solve.newton import damped, rounding
from cdemodels.estimation.solve.start import State
from cdemodels.rows.in_memory import Sums

# Variances in units of an average level's sampling variance: the smallest that the search
# visits, and the largest that is reported as zero.
_FLOOR = 1e-6
_ZERO = 3e-6
# The largest with which a covariance still moves like a singular one.
_SLIGHT = 1e-3
# A warm start may have a variance of zero. This over the number of rows is next to nothing.
_SMALLEST_START = 1e-2
# A step that changes a variance by this share is beyond what the curvature here describes.
_LONG_REACH = 0.8
# A squared distance, in standard errors, within which there is no second peak.
_SAME_PEAK = 0.1
# The share of each variance that the first steps keep, lest they jump a peak on the way to zero.
_CAUTION, _CAUTION_AMONG_PEAKS = (0.1, 0.1), (0.95, 0.95, 0.9, 0.5, 0.25)
# After this many iterations, and one for each parameter, the curvature is worth measuring.
_SLOW = 12
_MAX_HALVINGS = 16
_MAX_DOUBLINGS = 8
_SECANTS_KEPT = 24
# With this many secants, the curvature is trusted for a long step too.
_TRUSTED_SECANTS = 3


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a search from `start` ended: at `state`, a last short step from `at`.

    `alive` marks each factor's principal axes that have any variance.
    """

    start: State
    state: State
    at: Evaluation
    alive: list[Array]
    history: list[float]
    converged: bool

    def distance(self, parameters: Array) -> float:
        """How far a point is, in squared standard errors."""
        gap = parameters - self.at.parameters
        return float(gap @ self.at.information @ gap)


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
        if self.reach(step) < _LONG_REACH or len(self.secants) >= _TRUSTED_SECANTS:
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
            # Under wide posteriors a small error in the mode is a large one in the determinant.
            accuracy = 0.1 * max(tol, length * min(decrement, at.edf)) / max(at.width, 1) ** 2
            trial = laplace.move(at, length * step, accuracy)
            if trial is not None and self._is_better(trial, length * step):
                self._remember(trial, length * step)
                if stalling and length == 1 and self._gain(at, trial) > 0.6 * decrement:
                    trial = self._extend(trial, accuracy)
                self.at = trial
                return True
        return False

    def take_measured(self, tol: float) -> None:
        """Take Newton's step with the true curvature, along which no covariance changes its rank.

        That is dear, but follows flat and curved ridges, on which the usual steps crawl.
        """
        laplace, n = self.laplace, self.laplace.n_coefficients
        at = laplace.move(self.at, np.zeros(len(self.at.parameters)), 0.1 * tol) or self.at
        pairs = zip(at.roots, at.mean_curvature, strict=True)
        alive = [np.square(root).sum(axis=0) * curvature > _SLIGHT for root, curvature in pairs]
        chart = Chart(laplace, at, alive)
        measured = chart.measure(0, tol) if chart.size else None
        if measured is None:
            return
        steps, seen = measured[0], measured[0].T @ measured[1]
        point = steps @ positive_inverse((seen + seen.T) / 2) @ (chart.gradient @ steps)
        point /= max(1.0, np.abs(point[laplace.n_locations :]).max(initial=0.0))
        lengths = laplace.problem.step_lengths(at.parameters[:n], chart.at(point)[0][:n])
        for length in islice(lengths, _MAX_HALVINGS // 2):
            trial = laplace.move(at, chart.at(length * point)[0], 0.1 * tol)
            if trial is not None and self._gain(at, trial) > 0:
                self.at = trial
                self.secants.clear()
                return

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


def climb(
    laplace: Laplace,
    start: State,
    maxiter: int,
    tol: float,
    sums: Sums | None = None,
    known: Sequence[Peak] = (),
) -> Peak | None:
    """Iterate until the next step's squared length, in standard errors, is below `tol`.

    None if the likelihood is not finite at the start, or the search is bound for a `known` peak.
    """
    problem = laplace.problem
    covariances = laplace.space.raised(
        start.covariances, [_SMALLEST_START / problem.rows.nobs] * len(start.covariances)
    )
    parameters = np.concatenate([start.coefficients, laplace.space.pack(covariances)])
    first = laplace.evaluate(parameters, start.effects, 0.1 * len(start.effects), sums=sums)
    if first is None:
        return None
    search, history, converged = _Search(laplace, first), [first.value], False
    del first
    before = tol
    caution = _CAUTION_AMONG_PEAKS if known else _CAUTION
    for iteration in range(maxiter):
        if any(p.converged and p.distance(search.at.parameters) < _SAME_PEAK for p in known):
            return None
        step, decrement = search.propose(caution[iteration] if iteration < len(caution) else 0.0)
        if decrement < tol and iteration < len(caution):
            step, decrement = search.propose(0.0)
        if search.is_last(step, decrement, before, tol):
            converged = True
            break
        is_stalling = iteration > 3 and decrement > 0.3 * before
        if not search.take(step, decrement, tol, is_stalling):
            if search.start_afresh(tol):
                continue
            converged = decrement < 100 * tol
            break
        if iteration >= _SLOW + len(step) and iteration % 2:
            search.take_measured(tol)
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
    state = State((at.parameters + step)[:n], effects, covariances)
    return Peak(start, state, at, alive_axes, history, converged and at.solution.converged)
