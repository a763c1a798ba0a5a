"""Profile-likelihood and Wald limits for the variances and correlations of a mixed model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.estimators import estimate
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.marginal.curvature import FixedRankCoordinates, is_separated
from cdemodels.estimation.marginal.integration import EVALUATORS
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.marginal.restricted import Restricted
from cdemodels.estimation.marginal.search import Peak, maximise
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Sums

# The weight of a profile's penalty, in units of the component's own information. It holds the
# component within about a percent of its target. A heavier one slows the search for a correlation.
_PENALTY_WEIGHT = 100.0
# In standard errors: how far past a bound a target goes, and from where a limit is infinite.
_OVERSHOOT, _FARTHEST_LIMIT = 3.0, 1e6
# A residual variance that is this much smaller on the log scale counts as zero.
_FARTHEST_LOG_VARIANCE = 12.0
# The relative error in a limit's likelihood-ratio root, and the `tol` of the searches behind it.
_PROFILE_ACCURACY, _PROFILE_TOL = 3e-4, 1e-5
# While a limit is being bracketed, each try goes at most the square of this times as far out.
_LONGEST_STRIDE = 2.0
# A limit is extrapolated by at most this share of its distance from the estimate.
_LONGEST_EXTRAPOLATION = 0.08
# A search that starts from a neighbouring point of the profile has failed if it needs more.
_MAX_PROFILE_ITERATIONS = 200
# Simpson's rule is accepted if it is within this share of the trapezoid rule, as its own error is
# then far smaller. Otherwise the interval is bisected, up to this many times.
_SIMPSON_GAP, _MOST_BISECTIONS = 0.02, 6
# An effect's variance is not estimable if all the rows together have less information than this.
_LEAST_INFORMATION = 0.25


def evaluator_of(problem: Problem, fit: Estimate) -> Laplace:
    """The likelihood that a fit with normal effects maximised."""
    kind = EVALUATORS[fit.approximation or "laplace"]
    n_coefficients, settings = len(fit.state.coefficients), fit.settings
    return (Restricted if settings.reml else kind)(problem, n_coefficients, settings.seed)


class Component(NamedTuple):
    """The variance of the caller's effect a of factor k, or its correlation with effect b.

    Without a factor it is the log of the residual variance. `is_structured` marks the correlation
    of a structured term, whose own bounds may be narrower than -1 and 1.
    """

    k: int | None
    a: int = 0
    b: int = 0
    is_structured: bool = False

    @property
    def bounds(self) -> tuple[float, float]:
        if self.k is None:
            return -np.inf, np.inf
        return (0.0, np.inf) if self.a == self.b else (-1.0, 1.0)

    def at(self, laplace: Laplace, parameters: Array) -> tuple[float, Array]:
        """Its value, and its gradient by the parameters."""
        n = laplace.n_coefficients
        if self.k is None:
            return float(parameters[n - 1]), np.eye(len(parameters))[n - 1]
        basis = laplace.layout.factors[self.k].basis[[self.a, self.b]]
        derivatives = laplace.space.derivatives(parameters[n:])[self.k]
        slopes = np.concatenate([np.zeros((n, 2, 2)), basis @ derivatives @ basis.T])
        (first, both), (_, second) = basis @ laplace.covariances(parameters)[self.k] @ basis.T
        if self.a == self.b:
            return float(first), slopes[:, 0, 0]
        shrinkage = both * (slopes[:, 0, 0] / first + slopes[:, 1, 1] / second) / 2
        scale = np.sqrt(first * second)
        return float(both / scale), (slopes[:, 0, 1] - shrinkage) / scale


class Share(NamedTuple):
    """Factor k's share of the variance of all the effects and the residual: its ICC.

    `residual` gives the latter from the coefficients and the effects' variance, in internal units.
    Of the coefficients that are locations, it may depend only on the first.
    """

    k: int
    residual: Callable[[Array, float], float]

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def at(self, laplace: Laplace, parameters: Array) -> tuple[float, Array]:
        """Its value, and its gradient by the parameters."""
        n = laplace.n_coefficients
        variances = [np.trace(covariance) for covariance in laplace.covariances(parameters)]
        derivatives = laplace.space.derivatives(parameters[n:])
        traces = np.pad([np.einsum("eaa->e", own) for own in derivatives], ((0, 0), (n, 0)))
        of_effects = traces.sum(axis=0)
        point = np.append(parameters[:n], sum(variances))
        total, slopes = point[n] + self.residual(point[:n], point[n]), np.zeros(n + 1)
        for j in {0, *range(laplace.n_locations, n + 1)}:
            step = tuning.DELTA_STEP * (np.arange(n + 1) == j)
            above, below = (self.residual(own[:n], own[n]) for own in (point + step, point - step))
            slopes[j] = (above - below) / (2 * tuning.DELTA_STEP)
        total_slope = (1 + slopes[n]) * of_effects
        total_slope[:n] = slopes[:n]
        share = float(variances[self.k] / total)
        return share, (traces[self.k] - share * total_slope) / total


Profiled = Component | Share


class _Penalised(Laplace):
    """A likelihood with a quadratic penalty that draws one component towards a target.

    Wherever its peak is, that is the highest point with that value of the component: a point of
    the profile. So the fit's own search finds the profile, and keeps the covariances valid.
    """

    def __init__(self, free: Laplace, component: Profiled, target: float, weight: float) -> None:
        vars(self).update(vars(free))
        self.free, self.component, self.target, self.weight = free, component, target, weight

    @property
    def has_exact_value(self) -> bool:
        return self.free.has_exact_value

    @property
    def start_tol(self) -> float:
        return self.free.start_tol

    def evaluate(
        self,
        parameters: Array,
        effects: Array,
        tol: float,
        near: Evaluation | None = None,
        sums: Sums | None = None,
    ) -> Evaluation | None:
        at = self.free.evaluate(parameters, effects, tol, near, sums)
        return at and self.with_penalty(at, self.weight)

    def with_penalty(self, at: Evaluation, weight: float) -> Evaluation:
        value, slope = self.component.at(self, at.parameters)
        return replace(
            at,
            value=at.value - weight * (value - self.target) ** 2 / 2,
            gradient=at.gradient - weight * (value - self.target) * slope,
            information=at.information + weight * np.outer(slope, slope),
        )


@dataclass(frozen=True)
class _Point:
    """A point of a profile, `fall` below the peak. `slope` is the derivative of `fall`."""

    value: float
    fall: float
    at: Evaluation
    state: State
    converged: bool = True
    slope: float = 0.0


def _extrapolated(point: _Point, centre: float, z: float) -> float | None:
    """The limit by a Newton step on the likelihood-ratio root, if that is accurate enough."""
    distance = point.value - centre
    if not (point.converged and point.fall > 0 and point.slope * distance > 0):
        return None
    # The root's slope over its mean slope since the peak. It is one if the profile is a parabola.
    ratio = point.slope * distance / (2 * point.fall)
    step = (z / np.sqrt(2 * point.fall) - 1) / ratio
    is_accurate = (
        abs(step) < _LONGEST_EXTRAPOLATION and abs(ratio - 1) * step**2 < _PROFILE_ACCURACY
    )
    return point.value + step * distance if is_accurate else None


def _try_to_maximise(laplace: Laplace, start: State, tol: float) -> Peak | None:
    # A far target may break the arithmetic down.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        return maximise(laplace, start, _MAX_PROFILE_ITERATIONS, tol)
    return None


class Limits:
    """A fit's likelihood around its peak. `is_sure` turns false once a search fails."""

    def __init__(self, problem: Problem, fit: Estimate, is_restricted: bool) -> None:
        if fit.settings.reml != is_restricted:
            fit = estimate(problem, replace(fit.settings, reml=is_restricted), fit.restart)
        self.laplace = evaluator_of(problem, fit)
        self.tol = self.laplace.default_tol
        peak = _try_to_maximise(self.laplace, fit.restart, self.tol)
        if peak is None:
            raise DataError("The likelihood is not finite at the estimates. See the fit's notes.")
        self.peak, self.is_sure = peak, peak.converged

    def is_flat(self, component: Component) -> bool:
        """Whether separation accounts for all the rows that could say anything about an effect."""
        if component.k is None or not is_separated(self.laplace, self.peak.at):
            return False
        factor = self.laplace.layout.factors[component.k]
        column = np.linalg.inv(factor.basis)[:, component.a]
        information = column @ self.peak.at.sums.mean_curvature[component.k] @ column
        return bool(factor.total_levels * information < _LEAST_INFORMATION * (column @ column))

    def rough_error(self, component: Profiled) -> float:
        """A standard error from the search's own curvature, which is defined at a boundary too."""
        slope = component.at(self.laplace, self.peak.at.parameters)[1]
        return float(np.sqrt(slope @ positive_inverse(self.peak.at.information) @ slope))

    def error(self, component: Component) -> float:
        """The standard error from a finite-difference Hessian, keeping each covariance's rank."""
        slope = component.at(self.laplace, self.peak.at.parameters)[1]
        return float(np.sqrt(slope @ self._covariance @ slope))

    @cached_property
    def _covariance(self) -> Array:
        laplace = self.laplace
        coordinates = FixedRankCoordinates(laplace, self.peak.at, self.peak.nonzero)
        first = laplace.n_locations * laplace.problem.family.is_location_scale
        return coordinates.covariance(
            coordinates.measure(first, self.tol) if coordinates.size else None
        )

    def profile_limit(self, component: Profiled, z: float) -> float:
        """Where the signed root of the likelihood-ratio statistic is z, or else the bound."""
        from scipy.optimize import brentq

        centre, side = component.at(self.laplace, self.peak.at.parameters)[0], np.sign(z)
        bound, z = component.bounds[int(z > 0)], abs(z)
        error = self.rough_error(component)
        error = error if np.isinf(component.bounds[1]) else min(error, 1.0)
        # The target goes past a bound, so that the component can reach the bound itself.
        farthest = min(abs(bound - centre) / error + _OVERSHOOT, _FARTHEST_LIMIT)
        if component.k is None:
            farthest = _FARTHEST_LOG_VARIANCE / error
        points = {0.0: _Point(centre, 0.0, self.peak.at, self.peak.state)}

        def excess(distance: float) -> float:
            """By how much the root exceeds z, with the target this many standard errors out."""
            if distance not in points:
                target, weight = centre + side * distance * error, _PENALTY_WEIGHT / error**2
                nearest = points[min(points, key=lambda known: abs(known - distance))]
                penalised = _Penalised(self.laplace, component, target, weight)
                points[distance] = self._point(penalised, nearest)
            gap = np.sqrt(2 * max(points[distance].fall, 0.0)) - z
            if abs(gap) < _PROFILE_ACCURACY * z:
                return 0.0
            # A small model's profile can be far from a parabola, and its searches are cheap.
            is_small = self.laplace.columns.is_small
            limit = None if is_small else _extrapolated(points[distance], centre, z)
            if limit and side * (bound - limit) > 0:
                points[distance] = replace(points[distance], value=limit, fall=z**2 / 2)
                return 0.0
            return float(gap)

        inside, outside = 0.0, min(z, farthest)
        while excess(outside) < 0:
            if outside == farthest:
                is_narrower = isinstance(component, Component) and component.is_structured
                return points[outside].value if is_narrower else bound
            growth = (z / max(z + excess(outside), z / _LONGEST_STRIDE)) ** 2
            inside, outside = outside, min(outside * growth, farthest)
        found = brentq(excess, inside, outside, rtol=_PROFILE_ACCURACY / 10)
        return points[found].value

    def _point(self, penalised: _Penalised, near: _Point) -> _Point:
        def loss(point: _Point) -> float:
            return point.fall + penalised.weight * (point.value - penalised.target) ** 2 / 2

        best = min((self._search(penalised, near, start) for start in self._starts(near)), key=loss)
        self.is_sure &= best.converged
        return best

    def _starts(self, near: _Point) -> list[State]:
        """A dispersion parameter at its limit has no gradient to bring it back, so restart it."""
        problem, own = self.laplace.problem, self.laplace.owners == -1
        if (
            np.linalg.eigvalsh(near.at.information[np.ix_(own, own)]) > tuning.VANISHED_DISPERSION
        ).all():
            return [near.state]
        n, first = self.laplace.n_locations, problem.rows.start(problem.family)
        coefficients = np.append(near.state.coefficients[:n], first[n:])
        return [near.state, replace(near.state, coefficients=coefficients)]

    def _search(self, penalised: _Penalised, near: _Point, start: State) -> _Point:
        peak = _try_to_maximise(penalised, start, max(self.tol / 10, _PROFILE_TOL))
        if peak is None:
            return replace(near, fall=_FARTHEST_LIMIT, converged=False)
        at = penalised.with_penalty(peak.at, -penalised.weight)
        value = penalised.component.at(self.laplace, at.parameters)[0]
        fall = near.fall - self._rise(near.at, at, _MOST_BISECTIONS)
        # At the penalised peak, the penalty's slope balances the profile's.
        reached = penalised.component.at(self.laplace, self.laplace.parameters_of(peak.state))[0]
        slope = penalised.weight * (penalised.target - reached)
        return _Point(value, fall, at, peak.state, peak.converged, slope)

    def _rise(self, start: Evaluation, end: Evaluation, depth: int) -> float:
        """Where the value is approximate, integrate the gradient by Simpson's adaptive rule."""
        if self.laplace.has_exact_value:
            return end.value - start.value
        step = end.parameters - start.parameters
        middle = self.laplace.move(start, step / 2, tuning.MODE_SHARE * self.tol)
        trapezoid = float((start.gradient + end.gradient) @ step) / 2
        if middle is None:
            self.is_sure = False
            return trapezoid
        simpson = (trapezoid + 2 * float(middle.gradient @ step)) / 3
        if depth == 0 or abs(simpson - trapezoid) < _SIMPSON_GAP * max(abs(simpson), 1.0):
            return simpson
        return self._rise(start, middle, depth - 1) + self._rise(middle, end, depth - 1)
