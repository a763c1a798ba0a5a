"""Newton's method for the coefficients, with the effects given or under a normal prior.

Under the prior, this is penalised iteratively reweighted least squares (PIRLS).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.panels import panel_zeros
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.sharing.scratch import put_away
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.choice import make_solver
from cdemodels.estimation.solve.system import Solver
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Sums

# A quadratic model says nothing about a move this long on a log or logit scale.
_LONGEST_FIXED_STEP = 16.0
# Coupled values level off far out, so a long step could strand them there with no slope back.
_LONGEST_VALUE_STEP = 1.5
# Newton's method needs far fewer halvings and steps than these, unless a likelihood has no maximum.
_MAX_HALVINGS, _MAX_MODE_STEPS = 30, 100
# Where no step gains, a fit has converged if it expected to gain less than this.
_STUCK_GAIN = 1e-4
# The relative squared residual of the linear solve in a Newton step, far from the maximum.
_ROUGH_NEWTON_ACCURACY = 0.1
# That solve may always leave this share of the mode's tolerance.
_NEWTON_SHARE = 0.3
# A step that gains less than this share of the objective's rounding error is the last.
_LAST_STEP_SHARE = 1e-3


def step_lengths(
    problem: Problem, coefficients: Array, step: Array, reach: float = 0.0
) -> Iterator[float]:
    """Ever shorter valid multiples of a step, which moves some effect by `reach`."""
    length = 1.0
    if not problem.family.is_location_scale:
        # The columns are orthonormal, so this is the root mean square change in eta.
        shift = float(np.linalg.norm(step[: problem.rows.n_columns]))
        length = 1 / max(1.0, reach / tuning.LONGEST_EFFECT_STEP, shift / _LONGEST_FIXED_STEP)
    if problem.family.is_coupled:
        shift = float(np.linalg.norm(step[problem.rows.n_columns :]))
        length = min(length, 1 / max(1.0, shift / _LONGEST_VALUE_STEP))
    for _ in range(_MAX_HALVINGS):
        if problem.admits(coefficients + length * step):
            yield length
        length /= 2


def rounding(objective: float) -> float:
    """The size of change in a sum over rows that means nothing."""
    return tuning.ROUNDING_OF_SUMS * abs(objective) + tuning.ROUNDING


def damped(step: Array) -> Array:
    """Shorten Newton's step for a log dispersion parameter, which would overshoot from above."""
    return np.sign(step) * np.log1p(np.abs(step))


def coefficient_step(sums: Sums, n_locations: int) -> Array:
    """Newton's step with the effects held, separately for locations and dispersion parameters."""
    n = n_locations
    step = np.empty(len(sums.gradient))
    step[:n] = positive_inverse(sums.information[:n, :n]) @ sums.gradient[:n]
    step[n:] = damped(positive_inverse(sums.information[n:, n:]) @ sums.gradient[n:])
    return step


@dataclass(frozen=True)
class FixedFit:
    coefficients: Array
    sums: Sums
    history: list[float]
    converged: bool


def fit_given_effects(
    problem: Problem,
    coefficients: Array,
    effects: Array | None,
    tol: float = tuning.ROUNDING,
    maxiter: int = tuning.MAX_FIXED_STEPS,
) -> FixedFit:
    """Maximise over the coefficients, with the effects, if any, as an offset."""
    rows, family = problem.rows, problem.family
    sums = rows.sums(family, coefficients, effects, by_level=False)
    if not np.isfinite(sums.objective + sums.gradient.sum() + sums.information.sum()):
        raise DataError(
            f"The {family.name} likelihood is not finite at the starting values. Check that the "
            "offset is on the scale of the link, and a family of your own against its response."
        )
    history = [sums.objective]
    for _ in range(maxiter):
        step = coefficient_step(sums, problem.n_coupled(coefficients))
        if step @ sums.gradient <= tol:
            last = next(step_lengths(problem, coefficients, step), 0.0)
            return FixedFit(coefficients + last * step, sums, history, True)
        for length in step_lengths(problem, coefficients, step):
            trial = rows.sums(family, coefficients + length * step, effects, by_level=False)
            if trial.objective >= sums.objective - rounding(sums.objective):
                break
        else:
            is_there = bool(step @ sums.gradient < _STUCK_GAIN)
            return FixedFit(coefficients, sums, history, is_there)
        coefficients, sums = coefficients + length * step, trial
        history.append(sums.objective)
    return FixedFit(coefficients, sums, history, False)


@dataclass(frozen=True)
class Mode:
    """A point near the maximum of the sum of M less half the squares of the whitened effects.

    Attributes
    ----------
    whitened, effects
        b, and u = L b.
    slope
        The gradient by b.
    block_step
        Newton's step for b if the levels did not interact.
    """

    coefficients: Array
    whitened: Array
    effects: Array
    objective: float
    slope: Array
    block_step: Array
    system: Solver

    @cached_property
    def decrement(self) -> float:
        """About twice what is left to gain from the effects."""
        return float(self.system.layout.dot(self.slope, self.block_step))

    def is_no_worse_than(self, other: "Mode") -> bool:
        """Objectives within the error of a quadrature are compared by their slopes."""
        lead, slack = self.system.sums.lead, rounding(other.objective)
        if lead is not None and self.decrement < other.decrement:
            slack += lead.grid.error
        return self.objective >= other.objective - slack


def mode_at(
    problem: Problem,
    coefficients: Array,
    whitened: Array,
    roots: Sequence[Array],
    level_weights: Array | None = None,
    sums: Sums | None = None,
    same_system: Solver | None = None,
) -> Mode:
    """`sums` spares the pass, and `same_system` the factorisation, if they are at hand.

    A lead that is integrated out is put at its posterior means, where it has no slope.
    """
    rows, layout = problem.rows, problem.rows.layout
    effects = layout.transform(roots, whitened)
    sums = sums or rows.sums(problem.family, coefficients, effects)
    if sums.lead is not None:
        whitened = put_away(np.concatenate([sums.lead.means.ravel(), whitened[layout.lead_size :]]))
        effects = layout.transform(roots, whitened)
    prior_term = whitened if level_weights is None else level_weights * whitened
    slope = layout.transform([root.T for root in roots], sums.score)
    slope -= prior_term
    if sums.lead is not None:
        slope[: layout.lead_size] = 0.0
    system = (
        same_system.with_sums(sums)
        if same_system
        else make_solver(rows, sums, roots, level_weights)
    )
    pairs = zip(layout.factors, system.level_inverses, strict=True)
    block_step = layout.join([blocks.apply(inverse, factor.of(slope)) for factor, inverse in pairs])
    objective = sums.objective - 0.5 * float(layout.dot(prior_term, whitened))
    return Mode(coefficients, whitened, effects, objective, slope, block_step, system)


def coefficient_columns(system: Solver, n_extra: int) -> tuple[Array, Array]:
    """L'Z'WX with room for further columns, and the scale against which to solve for each.

    That scale is the information which a column would keep if it were constant within levels.
    """
    sums, n_coefficients = system.sums, len(system.sums.gradient)
    rhs = system.layout.multiply(system.transposed, sums.cross, n_coefficients + n_extra)
    pairs = zip(system.roots, sums.mean_curvature, strict=True)
    absorbed = 1 + sum(np.vdot(root @ root.T, curvature) for root, curvature in pairs)
    scales = np.ones(n_coefficients + n_extra)
    scales[:n_coefficients] = np.abs(np.diag(sums.information)) / absorbed
    return rhs, scales


def _step(mode: Mode, n_free: int, tol: float) -> tuple[Array, Array, float]:
    """Newton's step for the first `n_free` coefficients and for b, and its decrement."""
    system, column = mode.system, len(mode.system.sums.gradient) if n_free else 0
    if n_free:
        rhs, limits = coefficient_columns(system, 1)
    else:
        rhs, limits = panel_zeros(len(mode.slope), 1), np.ones(1)
    rhs[:, column] = mode.slope
    limits *= _ROUGH_NEWTON_ACCURACY if tol > 1 else tuning.NEWTON_ACCURACY
    squares = system.layout.dot(mode.slope, mode.slope)
    limits[column] = max(tuning.NEWTON_ACCURACY * squares, _NEWTON_SHARE * tol)
    solution = system.solve(rhs, limits)
    gradient = system.sums.gradient[:n_free] - solution.forms[:n_free, column]
    information = system.sums.information[:n_free, :n_free] - solution.forms[:n_free, :n_free]
    step = np.zeros(len(mode.coefficients))
    step[:n_free] = positive_inverse(information) @ gradient
    change = solution.vectors[:, column] - solution.vectors[:, :n_free] @ step[:n_free]
    return step, change, float(solution.forms[column, column] + gradient @ step[:n_free])


def find_mode(
    problem: Problem,
    coefficients: Array,
    whitened: Array,
    roots: Sequence[Array],
    tol: float,
    *,
    move_locations: bool = False,
    level_weights: Array | None = None,
    sums: Sums | None = None,
) -> Mode:
    """Maximise over the effects, and perhaps the locations, until the decrement is below `tol`."""
    mode = mode_at(problem, coefficients, whitened, roots, level_weights, sums)
    n_free = problem.n_locations(coefficients) if move_locations else 0
    for _ in range(_MAX_MODE_STEPS):
        if not np.isfinite(mode.objective):
            break
        left = mode.decrement
        if n_free:
            sums = mode.system.sums
            left += coefficient_step(sums, n_free)[:n_free] @ sums.gradient[:n_free]
        if left <= tol:
            break
        step, change, decrement = _step(mode, n_free, tol)
        mode.system.sums.release()
        # Gaussian rows have the same weights wherever the locations and the effects are.
        same_system = mode.system if problem.family.is_location_scale else None
        layout = problem.rows.layout
        reach = layout.largest(np.abs(layout.transform(roots, change)))
        for length in step_lengths(problem, mode.coefficients, step, reach):
            moved = mode.coefficients + length * step, mode.whitened + length * change
            trial = mode_at(problem, *moved, roots, level_weights, same_system=same_system)
            if trial.is_no_worse_than(mode):
                break
        else:
            return mode_at(problem, mode.coefficients, mode.whitened, roots, level_weights)
        mode = trial
        if decrement <= rounding(mode.objective) * _LAST_STEP_SHARE:
            break
    return mode
