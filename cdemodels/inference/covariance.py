"""Covariances of the coefficients that need no refitting, in internal coordinates."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.estimation.discrete.support import Locations, PointSystem, Support
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.start import normal_mode
from cdemodels.inference.influence import least_squares, pooled_influence
from cdemodels.rows.levels import group_totals
from cdemodels.rows.problem import LocalProblem

# The relative squared residual of the linear solve behind the sandwich covariance.
_SANDWICH_ACCURACY = 1e-16


def scale_correction(problem: LocalProblem, fit: Estimate) -> float:
    """n / (n - p) for a gaussian fit by least squares, as in statsmodels; otherwise 1."""
    if fit.is_marginal or not problem.family.is_location_scale:
        return 1.0
    n_means = fit.n_params(problem.rows.layout) - 1
    return problem.rows.nobs / max(problem.rows.nobs - n_means, 1.0)


def plugin(problem: LocalProblem, fit: Estimate) -> Array:
    """The inverse Hessian with the effects as an offset."""
    state, information = fit.with_reported_effects(problem).state, fit.information
    if fit.is_normal:
        sums = problem.rows.sums(problem.family, state.coefficients, state.effects, by_level=False)
        information = sums.information
    n = problem.n_coupled(state.coefficients)
    return positive_inverse(information[:n, :n])


def marginal(problem: LocalProblem, fit: Estimate) -> Array:
    """The inverse information with the effects integrated out."""
    if fit.marginal_cov is not None:
        return fit.marginal_cov
    if not problem.rows.layout.factors:
        return plugin(problem, fit)
    n = problem.n_coupled(fit.state.coefficients)
    return least_squares(normal_mode(problem, fit.state).system, n)[0]


def sandwich(problem: LocalProblem, fit: Estimate) -> Array:
    """The paper's J^-1 D J^-1 over coefficients and support points, with the effects centred."""
    fit = fit.with_reported_effects(problem)
    rows, family, state = problem.rows, problem.family, fit.state
    n = problem.n_coupled(state.coefficients)
    if not rows.layout.factors:
        by_coefficient, by_effect = plugin(problem, fit), None
    else:
        supports = [Support(own.points, own.members) for own in fit.priors]
        sums = rows.sums(family, state.coefficients, state.effects)
        system = PointSystem(problem, sums, supports, n)
        reported = np.eye(system.size, n)
        moves = Locations(problem, len(state.coefficients)).moves
        for support, span, move in zip(supports, system.spans, moves, strict=True):
            reported[span] = np.kron(support.counts[:, None] / len(support.members), move[:, :n])
        solved = system.solve(reported, _SANDWICH_ACCURACY)
        by_coefficient, by_effect = solved[:n], solved[system.shared.positions]
    influence = rows.influence(family, state.coefficients, state.effects, by_coefficient, by_effect)
    per_copy = influence if rows.frequencies is None else influence / rows.frequencies[:, None]
    return influence.T @ per_copy


def _intersection(groups: Sequence[Array]) -> Array:
    codes = np.zeros(len(groups[0]), np.int64)
    for group in groups:
        codes = np.unique(codes * (int(group.max()) + 1) + group, return_inverse=True)[1]
    return codes


def cluster(
    problem: LocalProblem, fit: Estimate, groups: Sequence[Array], use_correction: bool
) -> Array:
    """One-way or multi-way clustering (Cameron, Gelbach and Miller), as in statsmodels."""
    rows, family, state = problem.rows, problem.family, fit.state
    n = problem.n_coupled(state.coefficients)
    if fit.is_normal:
        influence = pooled_influence(problem, fit)
    else:
        influence = rows.influence(family, state.coefficients, state.effects, plugin(problem, fit))
    cov, n_locations = np.zeros((n, n)), problem.n_locations(state.coefficients)
    for size in range(1, len(groups) + 1):
        for subset in combinations(groups, size):
            codes = _intersection(subset)
            n_clusters = int(codes.max()) + 1
            sums = group_totals(codes, influence, n_clusters)
            correction = n_clusters / (n_clusters - 1)
            correction *= (rows.nobs - 1) / max(rows.nobs - n_locations, 1)
            cov += (-1) ** (size + 1) * (correction if use_correction else 1.0) * sums.T @ sums
    return cov
