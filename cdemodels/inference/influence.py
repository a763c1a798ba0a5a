"""How far each row moves a normal mixed model's locations, which clusters and resampling add up."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.covariance_space import CovarianceSpace, inverse
from cdemodels.estimation.solve.newton import Mode, coefficient_columns
from cdemodels.estimation.solve.start import State, normal_mode
from cdemodels.estimation.solve.system import Solver
from cdemodels.inference import predictor_variance
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.levels import group_totals
from cdemodels.rows.problem import LocalProblem

# The relative squared residual of an iterative solve behind a covariance.
_COVARIANCE_ACCURACY = 1e-8


def least_squares(system: Solver, n: int) -> tuple[Array, Array]:
    """The generalised least squares covariance, and how the effects adjust to each location."""
    rhs, scales = coefficient_columns(system, 0)
    solution = system.solve(rhs, _COVARIANCE_ACCURACY * scales)
    information = system.sums.information[:n, :n] - solution.forms[:n, :n]
    effects = [system.layout.transform(system.roots, column) for column in solution.vectors.T[:n]]
    return positive_inverse(information), np.reshape(effects, (n, system.layout.size)).T


def pooled_influence(problem: LocalProblem, fit: Estimate) -> Array:
    """(rows, coupled coefficients). Under Laplace's approximation, the variances are held."""
    problem, state = fit.as_integrated(problem), fit.restart
    n, mode = problem.n_coupled(state.coefficients), normal_mode(problem, state)
    if fit.joint_cov is not None:
        return _with_variances(problem, mode, fit.state, fit.joint_cov)[:, :n]
    bread, adjustments = least_squares(mode.system, n)
    variances = _row_variances(problem, mode.system) if problem.family.is_coupled else None
    return _scores(problem, mode, adjustments, variances) @ bread


def _shared(rows: Rows, k: int, by_level: Array) -> Array:
    """What each level says as a whole, shared evenly among its rows.

    Sharing it by their w, which for rare events or counts grows with the effects, would bias
    multi-way clustering and swamp it in noise.
    """
    counts = np.ones(rows.n_rows) if rows.frequencies is None else rows.frequencies
    codes = rows.codes(k)
    return by_level[codes] * (counts / np.bincount(codes, counts)[codes])[:, None]


def _scores(
    problem: LocalProblem, mode: Mode, adjustments: Array, variances: Array | None = None
) -> Array:
    """Each row's score for the coefficients as the effects give way, with its levels' priors'."""
    rows, at = problem.rows, (problem.family, mode.coefficients, mode.effects)
    scores = rows.influence(*at, np.eye(adjustments.shape[1]), -adjustments, variances=variances)
    for k, factor in enumerate(rows.layout.factors):
        own = factor.of(mode.system.sums.score)
        scores += _shared(rows, k, np.einsum("la,lap->lp", own, factor.of(adjustments)))
    return scores


def _row_variances(problem: LocalProblem, system: Solver) -> Array:
    """About each row's posterior variance of eta. At the mode, residuals lack that much."""
    rows, ones = problem.rows, np.ones((problem.rows.n_rows, 1))
    entries = [
        (rows.codes(k), ones * rows.multipliers_of(k).T @ root)
        for k, root in enumerate(system.roots)
    ]
    return predictor_variance.by_level(entries, system.level_inverses)


def _with_variances(problem: LocalProblem, mode: Mode, state: State, joint_cov: Array) -> Array:
    """The influence on all the coefficients, directly and through the effects' covariances."""
    rows, system, size = problem.rows, mode.system, len(mode.coefficients)
    space = CovarianceSpace(rows.layout)
    slopes = space.derivatives(space.pack(state.covariances))
    scores = _scores(problem, mode, least_squares(system, size)[1])
    across = joint_cov[size:, :size]
    following = across.T @ positive_inverse(joint_cov[size:, size:])
    influence = scores @ (joint_cov[:size, :size] - following @ across)
    for k, factor in enumerate(rows.layout.factors):
        entries = space.owners == k
        own, inward = factor.of(mode.whitened), inverse(system.roots[k])
        squares = own[:, :, None] * own[:, None] + system.block_inverses[k] - np.eye(factor.width)
        # A level's score for an entry, when the coefficients follow that entry.
        by_level = np.einsum("lab,eab->le", squares, inward @ slopes[k][entries] @ inward.T) / 2
        by_level += group_totals(rows.codes(k), scores, factor.n_levels) @ following[:, entries]
        influence += _shared(rows, k, by_level @ across[entries])
    return influence
