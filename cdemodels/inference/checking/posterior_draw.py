"""One draw of all the effects from their posterior.

Residuals from *estimated* effects are too small, and correlated with the fitted values, and the
estimated effects are distorted by shrinkage. But the data and one posterior draw are together a
draw from the model. If that is right, the drawn effects are exactly normal, and given them the rows
follow an ordinary regression.
"""

from dataclasses import replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.panels import panel_zeros
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.start import State, normal_mode
from cdemodels.rows.problem import LocalProblem

# Sweeps over the factors, and steps for each. A step of this many posterior SDs leaves about 0.6
# of the start's error, so that these leave next to none.
_METROPOLIS_SWEEPS, _METROPOLIS_STEPS, _METROPOLIS_STRIDE = 3, 4, 2.4


def with_drawn_effects(problem: LocalProblem, state: State, rng: np.random.Generator) -> State:
    """Draw from Laplace's approximation, and if that is not exact, follow with Metropolis steps."""
    layout = problem.rows.layout
    if not layout.factors:
        return state
    mode = normal_mode(problem, state, tuning.LARGE_MODE_TOL)
    whitened = mode.whitened + _gaussian_noise(problem, mode, rng)
    if not problem.family.is_location_scale:
        whitened = _metropolis(problem, mode, whitened, rng)
    return replace(state, effects=layout.transform(mode.system.roots, whitened))


def _gaussian_noise(problem: LocalProblem, mode: Mode, rng: np.random.Generator) -> Array:
    """With covariance A^-1: the solution for a right-hand side whose covariance is A."""
    rows, system, layout = problem.rows, mode.system, problem.rows.layout
    noise = rows.standard_normal(rng)
    for span in rows.spans:
        noise[span] *= np.sqrt(np.maximum(system.sums.weights[span], 0.0))

    def of_effect(k: int, a: int) -> Array:
        return rows.level_totals(k, lambda span: rows.multipliers_of(k, span)[a] * noise[span])

    totals = [
        np.column_stack([of_effect(k, a) for a in range(factor.width)])
        for k, factor in enumerate(layout.factors)
    ]
    rhs = panel_zeros(layout.size, 1)
    rhs[:, 0] = layout.transform([root.T for root in system.roots], layout.join(totals))
    rhs[:, 0] += layout.held_part(rng.standard_normal(layout.total_size))
    limits = np.full(1, tuning.EFFECTS_ACCURACY * layout.total_size)
    return system.solve(rhs, limits).vectors[:, 0]


def _metropolis(
    problem: LocalProblem, mode: Mode, whitened: Array, rng: np.random.Generator
) -> Array:
    """A factor's levels are independent given the others, so they all take a step at once."""
    rows, layout = problem.rows, problem.rows.layout
    scales = [np.linalg.cholesky(inverses) for inverses in mode.system.level_inverses]

    def heights(point: Array, k: int) -> Array:
        effects = layout.transform(mode.system.roots, point)
        sums = rows.sums(problem.family, mode.coefficients, effects, by_coefficient=False)
        return sums.level_objective[k] - np.square(layout.factors[k].of(point)).sum(axis=1) / 2

    for _ in range(_METROPOLIS_SWEEPS):
        for k in layout.order:
            factor, current = layout.factors[k], heights(whitened, k)
            for _ in range(_METROPOLIS_STEPS):
                trial = whitened.copy()
                noise = rng.standard_normal((factor.total_levels, factor.width))[factor.held]
                stride = _METROPOLIS_STRIDE / np.sqrt(factor.width)
                factor.of(trial)[:] += stride * blocks.apply(scales[k], noise)
                proposed = heights(trial, k)
                log_uniform = -rng.standard_exponential(factor.total_levels)[factor.held]
                is_taken = proposed - current > log_uniform
                factor.of(whitened)[is_taken] = factor.of(trial)[is_taken]
                current = np.where(is_taken, proposed, current)
    return whitened
