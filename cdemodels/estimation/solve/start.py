"""Where every method begins: ridge-shrunk effects, with variances guessed from moments."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import clip_eigenvalues
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.covariance_space import CovarianceSpace, inverse
from cdemodels.estimation.solve.newton import Mode, find_mode, fit_given_effects
from cdemodels.rows.layout import Factor
from cdemodels.rows.levels import ByEffect
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Sums

# A first variance is at least this share of an average level's sampling variance, and at most the
# second number, on eta's scale.
_LEAST_FIRST_VARIANCE, _LARGEST_FIRST_VARIANCE = 0.05, 2.0
# Reweighting a moment estimate more often than this changes nothing that matters.
_MOMENT_ROUNDS = 3
# The tolerance, for each row, of the fit without effects. A start need only be near.
_PLAIN_START_TOL = 0.3
# The first update changes a variance by at most this factor, and keeps this share of sigma2.
_FIRST_UPDATE, _LEAST_FIRST_RESIDUAL = 5.0, 1e-3


@dataclass(frozen=True)
class State:
    """Coefficients, flat effects, and each factor's covariance, all in internal coordinates."""

    coefficients: Array
    effects: ByEffect
    covariances: list[Array]


def moment_variance(factor: Factor, score: Array, curvature: Array) -> float:
    """A method-of-moments variance from the levels' sums, as if this factor were the only one."""
    informative = curvature > tuning.NEGLIGIBLE * factor.largest(curvature)
    if not factor.anywhere(informative):
        return _LARGEST_FIRST_VARIANCE
    noise = 1 / curvature[informative]
    excess = np.square(score[informative] * noise) - noise
    variance = smallest = _LEAST_FIRST_VARIANCE / factor.mean(curvature)
    for _ in range(_MOMENT_ROUNDS):
        weights = np.square(1 / (variance + noise))
        variance = max(factor.products(weights, excess) / factor.sum(weights), smallest)
    return min(variance, _LARGEST_FIRST_VARIANCE)


def cold_start(problem: Problem, coefficients: Array | None = None) -> tuple[State, Sums | None]:
    """The starting state, and the sums there if they are at hand."""
    rows, layout = problem.rows, problem.rows.layout
    if coefficients is None:
        coefficients = rows.start(problem.family)
    plain = fit_given_effects(problem, coefficients, None, _PLAIN_START_TOL * rows.nobs)
    sums = rows.sums(problem.family, plain.coefficients, None)
    if not layout.factors:
        return State(plain.coefficients, np.empty(0), []), sums
    covariances = []
    for factor, stack in zip(layout.factors, sums.curvature, strict=True):
        scores, curvatures = factor.of(sums.score).T, np.einsum("laa->al", stack)
        covariances.append(np.diag(list(map(partial(moment_variance, factor), scores, curvatures))))
    start = State(plain.coefficients, np.zeros(layout.size), covariances)
    tol = tuning.MODE_START_TOL * layout.total_size
    mode = normal_mode(problem, start, tol, move_locations=True, sums=sums)
    if problem.family.is_location_scale or (rows.multiplier_products != 1).any():
        mode.system.sums.release()
        return _with_variances_updated(problem, mode), None
    return State(mode.coefficients, mode.effects, covariances), mode.system.sums


def _with_variances_updated(problem: Problem, mode: Mode) -> State:
    """One Fellner-Schall update: the effects' cross-products over their degrees of freedom.

    The first guess needs it, as it has no correlations, and its residual variance still includes
    that of the effects.
    """
    rows, system, covariances, edf = problem.rows, mode.system, [], 0.0
    for k, (factor, root) in enumerate(zip(rows.layout.factors, system.roots, strict=True)):
        freedom, most = factor.total_levels * system.mean_reliability(k), _FIRST_UPDATE
        scaled = factor.of(mode.whitened) / np.sqrt(freedom)
        ratios, products = np.zeros_like(root), factor.products(scaled, scaled)
        for term in factor.terms:
            ratios[term.block] = clip_eigenvalues(products[term.block], 1 / most, most)
        covariances.append(root @ ratios @ root.T)
        edf += freedom.sum()
    coefficients = mode.coefficients.copy()
    if problem.family.is_location_scale:
        ratio = 2 * system.sums.information[-1, -1] / max(rows.nobs - edf, 1.0)
        coefficients[-1] += np.log(max(ratio, _LEAST_FIRST_RESIDUAL))
    coefficients = coefficients if problem.admits(coefficients) else mode.coefficients
    return State(coefficients, mode.effects, covariances)


def normal_mode(problem: Problem, state: State, tol: float = tuning.MODE_TOL, **how: Any) -> Mode:
    """The effects' mode under normal priors with the state's covariances, by `find_mode`."""
    roots = CovarianceSpace(problem.rows.layout).roots(state.covariances)
    whitened = problem.rows.layout.transform(list(map(inverse, roots)), state.effects)
    return find_mode(problem, state.coefficients, whitened, roots, tol, **how)
