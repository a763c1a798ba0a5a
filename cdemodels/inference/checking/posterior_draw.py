"""One draw of all the effects from their posterior.

Residuals from *estimated* effects are too small, and lean with the fitted values, and estimated
effects are shrunk out of shape. But the data and one posterior draw are together a draw from the
model: under it the effects are exactly normal, and the rows are an ordinary regression given them.
"""

from dataclasses import replace

import numpy as np

from cdemodels._runtime import blocks
from cdemodels._runtime.panels import panel_zeros
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.newton import Mode
from cdemodels.estimation.solve.start import State, normal_mode
from cdemodels.rows.problem import LocalProblem


def with_drawn_effects(problem: LocalProblem, state: State, rng: np.random.Generator) -> State:
    """Laplace's gaussian gives the draw, and Metropolis steps mend it where that is not exact."""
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
    by_row = np.sqrt(np.maximum(system.sums.weights, 0.0)) * rng.standard_normal(rows.n_rows)
    totals = [
        np.column_stack([np.bincount(rows.codes(k), z * by_row) for z in rows.multipliers_of(k)])
        for k in range(len(layout.factors))
    ]
    rhs = panel_zeros(layout.size, 1)
    rhs[:, 0] = layout.transform([root.T for root in system.roots], layout.join(totals))
    rhs[:, 0] += rng.standard_normal(layout.size)
    return system.solve(rhs, 1, np.full(1, tuning.EFFECTS_ACCURACY * layout.size)).vectors[:, 0]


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

    for _ in range(tuning.METROPOLIS_SWEEPS):
        for k in layout.order:
            factor, current = layout.factors[k], heights(whitened, k)
            for _ in range(tuning.METROPOLIS_STEPS):
                trial, noise = whitened.copy(), rng.standard_normal((factor.n_levels, factor.width))
                stride = tuning.METROPOLIS_STRIDE / np.sqrt(factor.width)
                factor.of(trial)[:] += stride * blocks.apply(scales[k], noise)
                proposed = heights(trial, k)
                is_taken = proposed - current > -rng.standard_exponential(factor.n_levels)
                factor.of(whitened)[is_taken] = factor.of(trial)[is_taken]
                current = np.where(is_taken, proposed, current)
    return whitened
