"""Maximises the Laplace marginal likelihood: the coefficients and variances of the pooled step."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse, symmetric
from cdemodels._runtime.progress import approach
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import (
    FixedRankCoordinates,
    is_separated,
    level_noises,
    with_curvature,
)
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.solve.newton import damped, rounding, step_lengths
from cdemodels.estimation.solve.start import State
from cdemodels.rows.protocol import Sums

# In units of an average level's sampling variance, the largest eigenvalue with which a covariance
# still moves like a singular one.
_SLIGHT_VARIANCE = 1e-3
# A step that changes a variance by this share is beyond what the curvature here describes.
_LONG_REACH = 0.8
# A squared distance, in standard errors, within which there is no second peak.
_SAME_PEAK = 0.1
# The share of each variance that a later search's first steps keep, lest they leave its basin
# before the coefficients have adapted, or jump its peak on the way to zero.
_CAUTION = (0.95, 0.95, 0.9, 0.5, 0.25)
# Where no step gains, a search has converged if it expected to gain less than this many `tol`.
_STUCK_TOLS = 100
# A search leaves its draft once that peak is this near, in squared standard errors.
_SURROGATE_DECREMENT = 9.0
# After this many iterations the curvature is worth measuring.
_SLOW_ITERATIONS = 12
# A step that gains nothing after this many halvings is no way up.
_SEARCH_HALVINGS = 16
# The share of a step's expected gain that its mode may fall short by. After a failed step the mode
# is polished to this share of `tol`. A value is as good as another within this many roundings.
_POLISHED_SHARE, _ROUNDINGS = 1e-3, 10
# The best rate of convergence that is believed, and the change in a variance that counts as none.
_FASTEST_RATE, _SETTLED_CHANGE = 0.01, 0.01
# Enough secants to learn the whole curvature of most models.
_SECANTS_KEPT = 24
# With this many secants, the curvature is trusted for a long step too.
_TRUSTED_SECANTS = 3
# The share of its prior's precision below which a level is flat. A start may have such levels, so
# they count only from this iteration.
_FLAT_FROM = 3


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a search from `start` ended: at `state`, a last short step from `at`.

    `nonzero` marks each factor's principal axes that have any variance. `history` adds up each
    step's gain, as a value that is approximate can fall on a step that gains.
    """

    start: State
    state: State
    at: Evaluation
    nonzero: list[Array]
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
        self.floors = np.array([np.square(root).sum(axis=0).min() / 2 for root in first.roots])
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
        kinds = self.laplace.owners.clip(max=0)
        kinds[: self.laplace.n_coupled] = -2
        return self._maximise(self.at.information * (kinds == kinds[:, None]), keep)

    def _maximise(self, information: Array, keep: float) -> tuple[Array, float]:
        laplace, at, n = self.laplace, self.at, self.laplace.n_coefficients
        self.floors = np.minimum(self.floors, tuning.VARIANCE_FLOOR * (noises := level_noises(at)))
        inverse = positive_inverse(information[:n, :n])
        follow, held = inverse @ information[:n, n:], inverse @ at.gradient[:n]
        slope = at.gradient[n:] - information[n:, :n] @ held
        bend = information[n:, n:] - information[n:, :n] @ follow
        change = laplace.space.best_step(at.parameters[n:], slope, bend, self.floors, noises, keep)
        step = np.concatenate([held - follow @ change, change])
        decrement = abs(2 * at.gradient @ step - step @ information @ step)
        step[laplace.n_coupled : n] = damped(step[laplace.n_coupled : n])
        return step, float(decrement)

    def take(self, step: Array, decrement: float, tol: float) -> bool:
        """Move along the step if any part of it helps."""
        laplace, at, n = self.laplace, self.at, self.laplace.n_coefficients
        lengths = step_lengths(laplace.problem, at.parameters[:n], step[:n])
        for length in islice(lengths, _SEARCH_HALVINGS):
            accuracy = tuning.MODE_SHARE * max(tol, length * min(decrement, at.edf))
            # Under wide posteriors a small error in the mode is a large one in the determinant.
            trial = laplace.move(at, length * step, accuracy / max(at.width, 1) ** 2)
            if trial is None:
                continue
            slack = at.mode_error + trial.mode_error + _ROUNDINGS * rounding(at.value)
            if max(trial.value - at.value, 2 * self.gain(at, trial)) >= -slack:
                self._remember(trial, length * step)
                self.at = trial
                return True
        return False

    def take_measured(self, tol: float) -> None:
        """Take Newton's step with the true curvature, along which no covariance changes its rank.

        That is dear, but follows flat and curved ridges, on which the usual steps crawl.
        """
        laplace, n = self.laplace, self.laplace.n_coefficients
        at = self._polished(tol) or self.at
        pairs = zip(at.roots, at.mean_curvature, strict=True)
        nonzero = [(root**2).sum(axis=0) * scale > _SLIGHT_VARIANCE for root, scale in pairs]
        coordinates = FixedRankCoordinates(laplace, at, nonzero)
        measured = coordinates.measure(0, tol) if coordinates.size else None
        if measured is None:
            return
        steps, seen = measured[0], measured[0].T @ measured[1]
        point = steps @ positive_inverse(symmetric(seen)) @ (coordinates.gradient @ steps)
        point /= max(1.0, np.abs(point[laplace.n_locations :]).max(initial=0.0))
        lengths = step_lengths(laplace.problem, at.parameters[:n], coordinates.at(point)[0][:n])
        for length in islice(lengths, _SEARCH_HALVINGS // 2):
            trial = laplace.move(at, coordinates.at(length * point)[0], tuning.MODE_SHARE * tol)
            if trial is not None and self.gain(at, trial) > 0:
                self.at = trial
                self.secants.clear()
                return

    def leave_surrogate(self, laplace: Laplace, step: Array, tol: float) -> bool:
        """Take a short step on trust, onto the likelihood itself. The secants still hold."""
        n = laplace.n_coefficients
        length = next(step_lengths(laplace.problem, self.at.parameters[:n], step[:n]), 0.0)
        there = laplace.move(self.at, length * step, tol)
        self.laplace, self.at = laplace, there or self.at
        return there is not None

    def start_afresh(self, tol: float) -> bool:
        """After a failed step, drop what may have misled it. False if there is nothing to drop."""
        at, had_secants = self.at, bool(self.secants)
        self.secants.clear()
        if at.mode_error > _POLISHED_SHARE * tol:
            polished = self._polished(_POLISHED_SHARE * tol)
            if polished is not None and polished.mode_error < 0.5 * at.mode_error:
                self.at = polished
                return True
        return had_secants

    def _polished(self, tol: float) -> Evaluation | None:
        return self.laplace.move(self.at, 0 * self.at.parameters, tuning.MODE_SHARE * tol)

    def gain(self, start: Evaluation, end: Evaluation) -> float:
        """Where the value is approximate, the gradients know better."""
        if self.laplace.has_exact_value:
            return end.value - start.value
        return float((start.gradient + end.gradient) @ (end.parameters - start.parameters)) / 2

    def reach(self, step: Array) -> float:
        """The largest relative change that a step makes to a spread or a level's total variance."""
        laplace, at = self.laplace, self.at
        reach = np.abs(step[laplace.n_locations : laplace.n_coefficients]).max(initial=0.0)
        before, after = map(laplace.covariances, (at.parameters, at.parameters + step))
        for old, new, curvature in zip(before, after, at.mean_curvature, strict=True):
            total = old * curvature + np.eye(len(old))
            reach = max(reach, np.abs(positive_inverse(total) @ (new - old) * curvature).max())
        return float(reach)

    def is_last(self, step: Array, decrement: float, before: float, tol: float) -> bool:
        """Whether what would be left after this step, going by the rate so far, is below `tol`."""
        at = self.at
        if at.is_rough:
            return False
        if max(decrement, at.mode_error) < tol:
            return True
        # The covariance comes from the present point, so the variances must have settled.
        rate = min(max(decrement / before, _FASTEST_RATE), 1.0)
        left = max(decrement * rate, _FASTEST_RATE * at.mode_error)
        is_near = left < tol and not self.laplace.columns.is_small
        return is_near and self.reach(step) < _SETTLED_CHANGE

    def _remember(self, trial: Evaluation, step: Array) -> None:
        """Keep what a short step showed of the curvature. A long or rough one outdates that."""
        size = step @ trial.information @ step
        if self.reach(step) > _LONG_REACH / 2 or self.at.is_rough:
            self.secants.clear()
        elif size > 2 * (self.at.mode_error + trial.mode_error) and size > 0:
            self.secants.append((step, self.at.gradient - trial.gradient))
            del self.secants[:-_SECANTS_KEPT]


def maximise(
    laplace: Laplace,
    start: State,
    maxiter: int,
    tol: float,
    sums: Sums | None = None,
    known: Sequence[Peak] = (),
    widest: float = np.inf,
) -> Peak | None:
    """Iterate until the next step's squared length, in standard errors, is below `tol`.

    None if the likelihood is not finite at the start, or the search is bound for a `known` peak.
    It gives up, unconverged, once the rows' posterior variance is beyond `widest`, or with any
    such limit once a level is flat.
    """
    search = _begin(laplace.surrogate() or laplace, start, sums)
    if search is None:
        return None
    history, before, caution = [search.at.value], tol, _CAUTION if known else ()
    for iteration in range(maxiter):
        if any(p.converged and p.distance(search.at.parameters) < _SAME_PEAK for p in known):
            return None
        is_flat = widest < np.inf and iteration >= _FLAT_FROM and search.at.has_flat_level
        if search.at.width > widest or is_flat:
            break
        last = search.at
        step, decrement = search.propose(caution[iteration] if iteration < len(caution) else 0.0)
        if decrement < tol and iteration < len(caution):
            step, decrement = search.propose(0.0)
        approach(decrement, tol, laplace.stage)
        if iteration >= _SLOW_ITERATIONS and is_separated(laplace, search.at):
            # There is no peak to find exactly, only a slope that flattens for ever.
            tol = max(tol, tuning.LARGE_MODEL_TOL)
        if search.laplace is not laplace and decrement < max(_SURROGATE_DECREMENT, tol):
            before = max(decrement, tol)
            if not search.leave_surrogate(laplace, step, tuning.MODE_SHARE * before):
                return None
            history.append(history[-1] + decrement / 2)
        elif search.laplace is laplace and search.is_last(step, decrement, before, tol):
            return _end(laplace, start, search.at, history, step)
        elif search.take(step, decrement, tol):
            # Measuring takes an evaluation for each parameter, so it is done that seldom.
            if iteration >= _SLOW_ITERATIONS and iteration % len(step) == 0:
                search.take_measured(tol)
            history.append(history[-1] + max(search.gain(last, search.at), 0.0))
            before = max(decrement, tol)
        elif not search.start_afresh(tol):
            is_there = decrement < _STUCK_TOLS * tol
            return _end(laplace, start, search.at, history, 0 * step if is_there else None)
    return _end(laplace, start, search.at, history, None)


def _begin(laplace: Laplace, start: State, sums: Sums | None) -> _Search | None:
    parameters = laplace.parameters_of(start)
    first = laplace.evaluate(parameters, start.effects, laplace.start_tol, sums=sums)
    return None if first is None else _Search(laplace, first)


def _end(
    laplace: Laplace, start: State, at: Evaluation, history: list[float], last: Array | None
) -> Peak:
    """Take the `last` step of a search that converged, and set variances at the floor to zero."""
    n, step = laplace.n_coefficients, np.zeros(len(at.parameters))
    if last is not None and laplace.problem.admits((at.parameters + last)[:n]):
        step = last
    covariances, nonzero_axes, projections = [], [], []
    theta = (at.parameters + step)[n:]
    for term in laplace.space.structured:
        theta[term.span] = term.face(theta[term.span], level_noises(at)[term.k])[0]
    for k, covariance in enumerate(laplace.space.unpack(theta)):
        values, vectors = laplace.space.axes(k, covariance)
        nonzero = values * at.mean_curvature[k] > tuning.ZERO_VARIANCE
        covariances.append((vectors * np.where(nonzero, values, 0.0)) @ vectors.T)
        projections.append((vectors * nonzero) @ vectors.T)
        nonzero_axes.append(nonzero)
    for term in laplace.space.structured:
        covariances[term.k][term.block] = term.covariance(theta[term.span])
    effects = laplace.layout.transform(projections, laplace.predicted_effects(at, step))
    state = State((at.parameters + step)[:n], effects, covariances)
    return Peak(start, state, at, nonzero_axes, history, last is not None and at.solution.converged)
