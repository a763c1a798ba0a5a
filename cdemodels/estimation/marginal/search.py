"""Maximises a marginal likelihood over the coefficients and the covariance parameters.

It is a quasi-Newton method. Each step starts from the average information matrix, corrects that by
BFGS updates from the earlier steps, and maximises the resulting quadratic model over the valid
covariances. The *decrement* is Newton's: the step's squared length in standard errors, which is
twice its expected gain. A *peak* is a local maximum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse, symmetric
from cdemodels._runtime.progress import approach
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal import curvature
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.solve.newton import damped, rounding, step_lengths
from cdemodels.estimation.solve.start import State
from cdemodels.rows.protocol import Sums

# A covariance is treated as singular along an axis with less than this variance, in units of an
# average level's sampling variance.
_SLIGHT_VARIANCE = 1e-3
# The local curvature says little about a step that changes a variance by this share.
_LARGE_CHANGE = 0.8
# Two points within this squared distance, in standard errors, belong to the same peak.
_SAME_PEAK = 0.1
# The share of each variance that a restart's first steps must keep. Otherwise they could leave its
# basin before the coefficients have adapted, or jump over its peak on the way to zero.
_CAUTION = (0.95, 0.95, 0.9, 0.5, 0.25)
# If no step gains anything, the search has converged provided the decrement is below so many `tol`.
_STUCK_TOLS = 100
# Switch from the surrogate to the full objective below this decrement.
_SURROGATE_DECREMENT = 9.0
# After this many iterations it is worth computing the Hessian by finite differences.
_SLOW_ITERATIONS = 12
# A step is abandoned if it gains nothing after this many halvings.
_SEARCH_HALVINGS = 16
# After a failed step, the effects' mode is found again to this share of `tol`.
_POLISHED_SHARE = 1e-3
# Two values of the likelihood count as equal within this many rounding errors.
_ROUNDINGS = 10
# The decrement is not assumed to shrink faster than by this factor in each step.
_FASTEST_RATE = 0.01
# A variance has settled once a step changes it by less than this share.
_SETTLED_CHANGE = 0.01
# This many secant pairs are enough to determine the Hessian of most models.
_SECANTS_KEPT = 24
# With this many secant pairs, the Hessian is trusted for a long step too.
_TRUSTED_SECANTS = 3
# A start may have levels with a nearly flat posterior. They end a search only from this iteration.
_FLAT_FROM = 3


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a search from `start` ended: at `state`, a last short step from `at`.

    `nonzero` marks each factor's principal axes that have any variance. `history` accumulates the
    steps' gains, because an approximate likelihood can fall on a step that truly gains.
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
            information = curvature.with_curvature(information, step[:, None], change[:, None])
        step, decrement = self._maximise(information, keep)
        if self.relative_change(step) < _LARGE_CHANGE or len(self.secants) >= _TRUSTED_SECANTS:
            return step, decrement
        # The cross terms between locations, dispersion and variances hold only nearby. Drop them.
        kinds = self.laplace.owners.clip(max=0)
        kinds[: self.laplace.n_coupled] = -2
        return self._maximise(self.at.information * (kinds == kinds[:, None]), keep)

    def _maximise(self, information: Array, keep: float) -> tuple[Array, float]:
        laplace, at, n = self.laplace, self.at, self.laplace.n_coefficients
        noises = curvature.sampling_variances(at)
        self.floors = np.minimum(self.floors, tuning.VARIANCE_FLOOR * noises)
        # The coefficients have no bounds, so they are profiled out of the quadratic model.
        inverse = positive_inverse(information[:n, :n])
        follow, held = inverse @ information[:n, n:], inverse @ at.gradient[:n]
        slope = at.gradient[n:] - information[n:, :n] @ held
        reduced = information[n:, n:] - information[n:, :n] @ follow
        theta = at.parameters[n:]
        change = laplace.space.best_step(theta, slope, reduced, self.floors, noises, keep)
        step = np.concatenate([held - follow @ change, change])
        decrement = abs(2 * at.gradient @ step - step @ information @ step)
        step[laplace.n_coupled : n] = damped(step[laplace.n_coupled : n])
        return step, float(decrement)

    def take(self, step: Array, decrement: float, tol: float) -> bool:
        """Backtrack along the step until the likelihood does not fall. False if it always does."""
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
        """Take a Newton step with a finite-difference Hessian, keeping each covariance's rank.

        That is expensive, but follows flat and curved ridges, on which the usual steps are slow.
        """
        laplace, n = self.laplace, self.laplace.n_coefficients
        at = self._polished(tol) or self.at
        pairs = zip(at.roots, at.mean_curvature, strict=True)
        nonzero = [(root**2).sum(axis=0) * scale > _SLIGHT_VARIANCE for root, scale in pairs]
        coordinates = curvature.FixedRankCoordinates(laplace, at, nonzero)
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
        """Take a short step without checking it, and go on with the full objective."""
        n = laplace.n_coefficients
        length = next(step_lengths(laplace.problem, self.at.parameters[:n], step[:n]), 0.0)
        there = laplace.move(self.at, length * step, tol)
        self.laplace, self.at = laplace, there or self.at
        return there is not None

    def start_afresh(self, tol: float) -> bool:
        """After a failed step, discard the secants and refine the mode. False if neither helps."""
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
        """The rise in the likelihood. If its value is approximate, integrate the gradient."""
        if self.laplace.has_exact_value:
            return end.value - start.value
        return float((start.gradient + end.gradient) @ (end.parameters - start.parameters)) / 2

    def relative_change(self, step: Array) -> float:
        """The step's largest relative change to a dispersion or to a level's total variance."""
        laplace, at = self.laplace, self.at
        largest = np.abs(step[laplace.n_locations : laplace.n_coefficients]).max(initial=0.0)
        before, after = map(laplace.covariances, (at.parameters, at.parameters + step))
        for old, new, precision in zip(before, after, at.mean_curvature, strict=True):
            total = old * precision + np.eye(len(old))
            largest = max(largest, np.abs(positive_inverse(total) @ (new - old) * precision).max())
        return float(largest)

    def is_last(self, step: Array, decrement: float, before: float, tol: float) -> bool:
        """Whether what would be left after this step, going by the rate so far, is below `tol`."""
        at = self.at
        if at.is_rough:
            return False
        if max(decrement, at.mode_error) < tol:
            return True
        # The standard errors come from the present point, so the variances must have settled.
        rate = min(max(decrement / before, _FASTEST_RATE), 1.0)
        left = max(decrement * rate, _FASTEST_RATE * at.mode_error)
        is_near = left < tol and not self.laplace.columns.is_small
        return is_near and self.relative_change(step) < _SETTLED_CHANGE

    def _remember(self, trial: Evaluation, step: Array) -> None:
        """Keep a short step as a secant pair. A long or inexact step makes the old pairs stale."""
        size = step @ trial.information @ step
        if self.relative_change(step) > _LARGE_CHANGE / 2 or self.at.is_rough:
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

    Returns None if the likelihood is not finite at the start, or the search nears a `known` peak.
    If `widest` is finite, the search stops unconverged once the posterior variance of the rows'
    linear predictors exceeds it, or once some level's posterior is nearly flat.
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
        if iteration >= _SLOW_ITERATIONS and curvature.is_separated(laplace, search.at):
            # Under separation the likelihood has no maximum, so a loose tolerance is enough.
            tol = max(tol, tuning.LARGE_MODEL_TOL)
        if search.laplace is not laplace and decrement < max(_SURROGATE_DECREMENT, tol):
            before = max(decrement, tol)
            if not search.leave_surrogate(laplace, step, tuning.MODE_SHARE * before):
                return None
            history.append(history[-1] + decrement / 2)
        elif search.laplace is laplace and search.is_last(step, decrement, before, tol):
            return _end(laplace, start, search.at, history, step)
        elif search.take(step, decrement, tol):
            # The Hessian costs an evaluation for each parameter, so it is computed that seldom.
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
        theta[term.span] = term.face(theta[term.span], curvature.sampling_variances(at)[term.k])[0]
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
