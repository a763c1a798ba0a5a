"""The paper's Algorithm 1: every level takes one point of its factor's support."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.panels import panel_zeros
from cdemodels._runtime.progress import approach
from cdemodels.estimation import tuning
from cdemodels.estimation.discrete import quantise
from cdemodels.estimation.discrete.support import Locations, PointSystem, Support, ridge
from cdemodels.estimation.solve.newton import coefficient_step, rounding, step_lengths
from cdemodels.estimation.solve.start import State
from cdemodels.rows.levels import group_totals
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Sums

# A level moves only if it gains this much, so that rounding cannot send it back and forth.
_SMALLEST_GAIN = 1e-9
# With slopes, how many runners-up each level tries exactly before a sweep is the last.
_RUNNERS_UP = 3
# The default `tol` of a sweep is this much for each row, counting at least this many rows.
_SWEEP_TOL, _SWEEP_TOL_ROWS = 1e-9, 100
# A level's own Newton estimate is trusted this far from its point.
_LONGEST_JUMP = 8.0
# Rounds of Lloyd's algorithm on quadratic approximations to the levels, which need no pass.
_LLOYD_ROUNDS = 50


@dataclass(frozen=True)
class DiscreteFit:
    """Algorithm 1's solution, centred.

    Attributes
    ----------
    objective
        The sum of M, without the ridge that `history` includes.
    n_params
        The coefficients and support points, less the location constraints.
    """

    coefficients: Array
    supports: list[Support]
    objective: float
    n_params: int
    history: list[float]
    converged: bool


class _Sweeps:
    """The current solution. Every method leaves the objective at least as high as it was."""

    def __init__(self, problem: Problem, coefficients: Array, supports: list[Support]) -> None:
        self.problem, self.layout = problem, problem.rows.layout
        self.ridges = [ridge(factor, problem) for factor in self.layout.factors]
        self.locations = Locations(problem, len(coefficients))
        self.coefficients, self.supports = coefficients, supports
        self.sums = self._sums(coefficients, supports, True)

    def _sums(self, coefficients: Array, supports: Sequence[Support], complete: bool) -> Sums:
        effects = self.layout.join([support.effects for support in supports])
        rows, family = self.problem.rows, self.problem.family
        return rows.sums(family, coefficients, effects, by_coefficient=complete)

    def _penalties(self, k: int, support: Support) -> Array:
        return 0.5 * self.ridges[k] * np.square(support.points).sum(axis=1)[support.members]

    def _objective(self, sums: Sums, supports: Sequence[Support]) -> float:
        penalty = sum(
            factor.sum(self._penalties(k, supports[k]))
            for k, factor in enumerate(self.layout.factors)
        )
        return sums.objective - float(penalty)

    @property
    def objective(self) -> float:
        return self._objective(self.sums, self.supports)

    def _with(self, k: int, support: Support) -> tuple[list[Support], Sums]:
        supports = [*self.supports[:k], support, *self.supports[k + 1 :]]
        return supports, self._sums(self.coefficients, supports, k == self.layout.lead)

    def _quadratics(self, k: int) -> tuple[Array, Array]:
        """Each level's gradient and curvature at its point."""
        factor = self.layout.factors[k]
        score = factor.of(self.sums.score) - self.ridges[k] * self.supports[k].effects
        curvature = self.problem.concave(self.sums.curvature[k])
        return score, curvature + self.ridges[k] * np.eye(factor.width)

    def newton(self) -> float:
        """One joint step for the coefficients and all points. Returns its expected gain."""
        if len(self.sums.cross) == 0:
            self.sums = self._sums(self.coefficients, self.supports, True)
        n = self.problem.n_coupled(self.coefficients)
        system = PointSystem(self.problem, self.sums, self.supports, n)
        scores = panel_zeros(self.layout.size, 1)
        scores[:, 0] = self.layout.join([self._quadratics(k)[0] for k in range(len(self.supports))])
        gradient = system.shared.totals(scores)[:, 0].copy()
        gradient[:n] = self.sums.gradient[:n]
        change = system.solve(gradient[:, None], tuning.NEWTON_ACCURACY)[:, 0]
        step = coefficient_step(self.sums, n)
        step[:n] = change[:n]
        expected = 0.5 * float(change @ gradient + step[n:] @ self.sums.gradient[n:])

        before = self.objective
        for length in step_lengths(self.problem, self.coefficients, step, np.abs(change[n:]).max()):
            moved = [
                Support(own.points + length * change[span].reshape(own.points.shape), own.members)
                for own, span in zip(self.supports, system.spans, strict=True)
            ]
            coefficients, moved, _ = self.locations.centre(self.coefficients + length * step, moved)
            supports = [support.sorted() for support in moved]
            sums = self._sums(coefficients, supports, False)
            if self._objective(sums, supports) >= before - rounding(before):
                self.coefficients, self.supports, self.sums = coefficients, supports, sums
                return expected
        return 0.0

    def _try_members(self, k: int, members: Array) -> None:
        """Move each level to its proposed point, if that raises the exact objective."""
        current, anywhere = self.supports[k], self.layout.factors[k].anywhere
        moving = members != current.members
        if not anywhere(moving):
            return
        supports, sums = self._with(k, Support(current.points, members))
        gain = sums.level_objective[k] - self._penalties(k, supports[k])
        gain -= self.sums.level_objective[k] - self._penalties(k, current)
        least = _SMALLEST_GAIN + tuning.ROUNDING_OF_SUMS * np.abs(sums.level_objective[k])
        better = moving & (gain > least)
        if not anywhere(better):
            return
        if anywhere(better != moving):
            members = np.where(better, members, current.members)
            supports, sums = self._with(k, Support(current.points, members))
        self.supports, self.sums = supports, sums

    def reassign(self, k: int) -> None:
        """Jump each level to the point nearest its Newton estimate."""
        (score, curvature), support = self._quadratics(k), self.supports[k]
        if score.shape[1] > 1:
            linear = score + blocks.apply(curvature, support.effects)
            weights = quantise.quadratic(linear, curvature)
            self._try_members(k, quantise.best_points(weights, support.points))
            return
        points, weights = support.points[:, 0], curvature[:, 0, 0]
        jumps = np.clip(score[:, 0] / weights, -_LONGEST_JUMP, _LONGEST_JUMP)
        estimates = points[support.members] + jumps
        members = quantise.nearest_sorted(estimates, points)
        factor = self.layout.factors[k]
        if not factor.anywhere(members != support.members):
            return
        # Updating points and memberships in turn takes many sweeps to settle. So do that on the
        # levels' quadratic approximations, and keep the outcome if the exact objective improves.
        order = np.argsort(estimates)
        settled = quantise.lloyd_1d(estimates[order], weights[order], points, _LLOYD_ROUNDS, factor)
        proposed = Support(settled[:, None], quantise.nearest_sorted(estimates, settled))
        supports, sums = self._with(k, proposed)
        if self._objective(sums, supports) > self.objective + _SMALLEST_GAIN:
            self.supports, self.sums = supports, sums
        else:
            self._try_members(k, members)

    def confirm(self, k: int) -> None:
        """Try the next best points exactly. For one effect and a concave M, a neighbour will do."""
        support = self.supports[k]
        score, curvature = self._quadratics(k)
        if score.shape[1] == 1:
            neighbour = support.members + np.sign(score[:, 0]).astype(np.intp)
            self._try_members(k, neighbour.clip(0, len(support.points) - 1))
            return
        weights = quantise.quadratic(score + blocks.apply(curvature, support.effects), curvature)
        tried = [support.members]
        for _ in range(min(_RUNNERS_UP, len(support.points) - 1)):
            tried.append(quantise.best_points(weights, support.points, tried))
            self._try_members(k, tried[-1])

    def empty_points(self, k: int) -> Array:
        support, factor = self.supports[k], self.layout.factors[k]
        return np.flatnonzero(factor.sum_by(support.members, len(support.points)) == 0)

    def reseed(self, k: int) -> bool:
        """Give each empty point a part of a badly fitting one's members, at the same place."""
        support, factor, empty = self.supports[k], self.layout.factors[k], self.empty_points(k)
        if len(empty) == 0:
            return False
        points, members = support.points.copy(), factor.whole(support.members).copy()
        score, curvature = self._quadratics(k)
        steps = blocks.apply(blocks.invert(curvature)[0], score)
        steps, misfits = factor.whole(steps), factor.whole((steps * score).sum(axis=1))
        for point in empty:
            shared = np.bincount(members, minlength=len(points)) > 1
            worst = np.where(shared, group_totals(members, misfits, len(points)), -1.0).argmax()
            levels = np.flatnonzero(members == worst)
            leader = levels[misfits[levels].argmax()]
            follows = (steps[levels] - steps[levels].mean(axis=0)) @ steps[leader] > 0
            movers = levels[follows] if 0 < follows.sum() < len(levels) else leader
            points[point], members[movers] = points[worst], point
        filled = Support(points, members[factor.held])
        self.supports = [*self.supports[:k], filled, *self.supports[k + 1 :]]
        return True


def first_supports(
    problem: Problem, start: State, sizes: Sequence[int], rng: np.random.Generator | None = None
) -> list[Support]:
    """k-means of the starting effects, which `rng` first perturbs by their standard errors."""
    rows, supports = problem.rows, {}
    sums = rows.sums(problem.family, start.coefficients, start.effects, by_coefficient=False)
    for k in rows.layout.order:
        factor, size = rows.layout.factors[k], sizes[k]
        curvature = problem.concave(sums.curvature[k])
        effects, score = (factor.whole(factor.of(flat)) for flat in (start.effects, sums.score))
        weights = factor.whole(np.trace(curvature, axis1=1, axis2=2) / factor.width)
        if rng is None and len(np.unique(effects[:, 0])) == size:
            _, firsts, members = np.unique(effects[:, 0], return_index=True, return_inverse=True)
            supports[k] = Support(effects[firsts], members[factor.held])
            continue
        # Effects that were shrunk, or held to a few points, go most of the way to their own best.
        prior = 0 if problem.family.is_location_scale else 1
        variance = 1 / (np.maximum(weights, tuning.ROUNDING) + prior)
        jumps = score * variance[:, None] / factor.width
        effects = effects + jumps.clip(-tuning.LONGEST_FIRST_JUMP, tuning.LONGEST_FIRST_JUMP)
        if rng is not None:
            effects = effects + rng.normal(size=effects.shape) * np.sqrt(variance)[:, None]
            weights = weights * rng.exponential(size=len(weights))
        points, members = quantise.quantise(effects, weights, size)
        supports[k] = Support(points, members[factor.held]).sorted()
    return [supports[k] for k in range(len(sizes))]


def fit_discrete(
    problem: Problem, coefficients: Array, supports: list[Support], maxiter: int, tol: float | None
) -> DiscreteFit:
    """Sweep until a sweep gains less than `tol`, with every membership confirmed exactly."""
    sweeps = _Sweeps(problem, coefficients, supports)
    factors, history, converged = problem.rows.layout.order, [sweeps.objective], False
    if tol is None:
        tol = _SWEEP_TOL * max(problem.rows.nobs, _SWEEP_TOL_ROWS)
    for _ in range(maxiter):
        reseeded = [sweeps.reseed(k) for k in factors]
        expected = sweeps.newton()
        before = sweeps.objective
        for k in factors:
            sweeps.reassign(k)
        if expected < tol and sweeps.objective - before < tol:
            for k in factors:
                sweeps.confirm(k)
            filled = not any(len(sweeps.empty_points(k)) for k in factors)
            converged = sweeps.objective - before < tol and (filled or any(reseeded))
        history.append(sweeps.objective)
        approach(history[-1] - history[-2], tol)
        if converged:
            break
    if converged and (expected > tuning.ROUNDING or sweeps.objective > before):
        for k in factors:
            sweeps.reseed(k)
        sweeps.newton()
        history[-1] = sweeps.objective
    coefficients, supports, _ = sweeps.locations.centre(sweeps.coefficients, sweeps.supports)
    n_points = sum(support.points.size for support in supports)
    n_params = len(coefficients) + n_points - sweeps.locations.n_constraints
    return DiscreteFit(coefficients, supports, sweeps.sums.objective, n_params, history, converged)
