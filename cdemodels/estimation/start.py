"""Where every method begins: ridge-shrunk effects, with variances guessed from moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation.newton import Problem, find_mode, fit_given_effects

_LARGEST_FIRST_VARIANCE = 2.0


@dataclass(frozen=True)
class State:
    """Coefficients, flat effects, and each factor's covariance, all in internal coordinates."""

    coefficients: Array
    effects: Array
    covariances: list[Array]


def moment_variance(score: Array, curvature: Array) -> float:
    """The variance of the effects behind these level sums, if the factor were alone."""
    informative = curvature > 1e-10 * curvature.max()
    if not informative.any():
        return _LARGEST_FIRST_VARIANCE
    noise = 1 / curvature[informative]
    excess = np.square(score[informative] * noise) - noise
    variance = smallest = 0.05 / curvature.mean()
    for _ in range(3):
        weights = np.square(1 / (variance + noise))
        variance = max(weights @ excess / weights.sum(), smallest)
    return min(variance, _LARGEST_FIRST_VARIANCE)


def cold_start(problem: Problem, coefficients: Array | None = None) -> State:
    rows, layout = problem.rows, problem.rows.layout
    if coefficients is None:
        coefficients = rows.start(problem.family)
    coefficients = fit_given_effects(problem, coefficients, None, 0.02 * rows.nobs, 50).coefficients
    if not layout.factors:
        return State(coefficients, np.empty(0), [])
    sums = rows.sums(problem.family, coefficients, None, by_coefficient=False)
    covariances = [
        np.diag(
            [
                moment_variance(factor.of(sums.score)[:, a], curvature[:, a, a])
                for a in range(factor.width)
            ]
        )
        for factor, curvature in zip(layout.factors, sums.curvature, strict=True)
    ]
    roots = [np.sqrt(covariance) for covariance in covariances]
    whitened = np.zeros(layout.size)
    mode = find_mode(problem, coefficients, whitened, roots, 0.1 * layout.size, move_locations=True)
    return State(mode.coefficients, mode.effects, covariances)
