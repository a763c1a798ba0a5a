"""Alternative starts, from which a search might find a higher peak than the best so far.

docs/method.md lists why the likelihood can have several, and a cheap test for each cause.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import inverse_root
from cdemodels.estimation import tuning
from cdemodels.estimation.marginal.curvature import sampling_variances
from cdemodels.estimation.marginal.laplace import Evaluation, Laplace
from cdemodels.estimation.marginal.scan import Scan
from cdemodels.estimation.marginal.search import Peak
from cdemodels.estimation.solve.newton import fit_given_effects
from cdemodels.estimation.solve.start import State, normal_mode
from cdemodels.estimation.solve.term_space import TermSpace
from cdemodels.families.base import Family, RowTerms
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Passes

# A variance that leaves the effects all but unpenalised: on a link's scale, and as a multiple of a
# gaussian residual variance.
_FREE_VARIANCE, _FREE_RATIO = 25.0, 1e4
# Laplace's approximation can have a spurious peak near this variance, on a link's scale. No scan
# goes beyond it.
_HUGE_VARIANCE = 100.0
# Under a large variance, there may also be a peak at the same fit with eta scaled up by so much.
_INFLATION = 2.5
# Regressing the signs of eta on the columns has converged after this many rounds.
_SIGN_ROUNDS = 20
# If this share of a covariate's information comes from the levels' means, its slope between levels
# and its slope within them can each have a peak.
_BETWEEN_SHARE = 0.3
# The tolerance of the effects' mode at a start, which makes the first gradient accurate.
_RESTART_TOL = 0.01
# A start keeps this share of the variances that it removes, so that they can grow back.
_LEFT_OVER = 0.01
# With more effects than this for each row, too few residuals are left to refit the dispersion.
_SATURATED = 0.9
# The size of the correlations from which a structured term is searched again.
_RESTART_CORRELATION = 0.7


def alternative_starts(laplace: Laplace, peak: Peak) -> Iterator[State]:
    """Starts at the variances that would suit other levels, or the slopes within levels."""
    problem, at, n = laplace.problem, peak.at, laplace.n_locations
    is_gaussian, whitening = problem.family.is_location_scale, inverse_root(at.information[:n, :n])
    covariances, between = laplace.covariances(at.parameters), np.zeros((n, n))
    state = replace(peak.state, covariances=covariances)
    # Under such wide posteriors the effects are barely penalised, so larger variances are no help.
    is_multimodal = at.width > tuning.MULTIMODAL_VARIANCE
    for k, root in enumerate(at.roots):
        for axis, direction in enumerate(root.T):
            scan = Scan(laplace, at, k, axis, whitening)
            between += scan.between_information
            largest = np.inf if is_gaussian else _HUGE_VARIANCE / (direction @ direction)
            for ratio in scan.other_peaks(1.0 if is_multimodal else largest):
                moved = covariances[k] + (ratio - 1) * np.outer(direction, direction)
                yield _with(problem, state, k, moved)
    if is_multimodal:
        return
    freedom = min(own.min() for own in at.reliability_totals())
    is_fragile = freedom < tuning.FEW_LEVELS and problem.rows.total_rows <= tuning.FEW_ROWS
    if is_fragile or _relies_on_level_means(problem.rows, at, between, whitening):
        yield _within_levels(problem, state)
    if is_fragile:
        yield from _rotated(laplace, peak, state)
    for term in laplace.space.structured:
        if is_fragile or not peak.nonzero[term.k][term.block[0]].all():
            yield from _other_correlations(problem, state, term, sampling_variances(at)[term.k])


def _other_correlations(
    problem: Problem, state: State, term: TermSpace, noise: float
) -> Iterator[State]:
    """Starts with positive and with alternating correlations.

    At a variance of zero the correlations have no gradient, though others might let it grow.
    """
    inward = np.linalg.inv(term.basis)
    root, width = inward / np.linalg.norm(inward, axis=0), len(inward)
    for signs in (np.ones(width), (-1.0) ** np.arange(width)):
        correlations = np.where(np.eye(width), 1.0, _RESTART_CORRELATION * np.outer(signs, signs))
        covariance = state.covariances[term.k].copy()
        variance = np.trace(covariance[term.block]) / width + noise
        covariance[term.block] = variance * root @ correlations @ root.T
        yield _with(problem, state, term.k, covariance)


def _rotated(laplace: Laplace, peak: Peak, state: State) -> Iterator[State]:
    """With few levels a covariance can have several peaks: without its slopes, or rotated."""
    for k, factor in enumerate(laplace.layout.factors):
        for block in (term.positions for term in factor.terms):
            if len(block) > 1:
                # The first axis is the intercept's, if the term has one.
                kept = np.where(np.isin(range(factor.width), block[1:]), _LEFT_OVER, 1.0)
                yield _with(laplace.problem, state, k, state.covariances[k] * np.outer(kept, kept))
            if peak.nonzero[k][block[-1]] and not peak.nonzero[k][block[0]]:
                null, longest = peak.at.roots[k].T[[block[0], block[-1]]]
                across = null * np.linalg.norm(longest) / np.linalg.norm(null)
                for axis in (longest + across, longest - across):
                    rotated = np.outer(axis, axis) + _LEFT_OVER * state.covariances[k]
                    yield _with(laplace.problem, state, k, rotated)


def large_variance_starts(laplace: Laplace, peak: Peak) -> Iterator[State]:
    """Starts near the peaks that Laplace's approximation has, and the true likelihood has not."""
    problem, covariances = laplace.problem, laplace.covariances(peak.at.parameters)
    is_binary, state = problem.family.kind == "binary", replace(peak.state, covariances=covariances)
    for k, factor in enumerate(laplace.layout.factors):
        variance = np.trace(covariances[k])
        if factor.extreme_share > tuning.EXTREME_SHARE and variance < 2 * _HUGE_VARIANCE:
            huge = covariances[k].copy()
            huge[0, 0] += _HUGE_VARIANCE + variance
            start = _with(problem, state, k, huge)
            yield start
            # The peak puts the mean level well to one side, where the determinant is small.
            shift = np.eye(1, len(start.coefficients))[0] * _HUGE_VARIANCE**0.5 / 2
            for by in (shift, -shift) if is_binary and problem.rows.has_intercept else ():
                yield at_mode(problem, replace(start, coefficients=start.coefficients + by))
    if is_binary and sum(map(np.trace, covariances)) > tuning.LARGE_VARIANCE:
        times = _INFLATION
        larger = [times**2 * covariance + np.eye(len(covariance)) for covariance in covariances]
        yield at_mode(problem, State(times * state.coefficients, times * state.effects, larger))
    if is_binary and peak.at.width > tuning.MULTIMODAL_VARIANCE:
        yield at_mode(problem, replace(state, coefficients=_two_sided(problem.rows, state)))


def at_mode(problem: Problem, state: State, move_locations: bool = False) -> State:
    mode = normal_mode(problem, state, _RESTART_TOL, move_locations=move_locations)
    return State(mode.coefficients, mode.effects, state.covariances)


def _with(problem: Problem, state: State, k: int, covariance: Array) -> State:
    """The locations and effects that go with another covariance of factor k."""
    covariances = [*state.covariances[:k], covariance, *state.covariances[k + 1 :]]
    return at_mode(problem, replace(state, covariances=covariances), True)


def _within_levels(problem: Problem, state: State) -> State:
    """The fit with unpenalised effects, whose slopes are those within levels, and its variances."""
    family, layout = problem.family, problem.rows.layout
    dispersions = state.coefficients[problem.n_locations(state.coefficients) :]
    free = _FREE_VARIANCE
    if family.is_location_scale:
        free = _FREE_RATIO * family.scale(dispersions)
    freed = [covariance + free * np.eye(len(covariance)) for covariance in state.covariances]
    within = at_mode(problem, replace(state, covariances=freed), True)
    covariances = [
        covariance + np.diag(factor.mean(np.square(factor.of(within.effects))))
        for factor, covariance in zip(layout.factors, state.covariances, strict=True)
    ]
    coefficients = within.coefficients
    if len(dispersions) and layout.lead_size < _SATURATED * problem.rows.nobs:
        coefficients = fit_given_effects(problem, coefficients, within.effects, 1.0).coefficients
    return State(coefficients, within.effects, covariances)


def _relies_on_level_means(rows: Passes, at: Evaluation, between: Array, whitening: Array) -> bool:
    """Whether some covariate varies within levels, and yet is known largely from their means."""
    n, p = len(between), rows.n_columns
    whitened = whitening.T @ at.information[:n, :n]
    # A quick bound: all the shares together, but for the intercept's.
    first = whitened[:, : int(rows.has_intercept)] / np.sqrt(at.information[0, 0])
    if np.trace(between) - np.trace(first.T @ between @ first) < _BETWEEN_SHARE:
        return False
    unit = inverse_root(at.sums.information[:p, :p])
    # Thresholds, and whatever one factor's effects could stand in for, have no slope within levels.
    absorbed = [np.eye(n)[:, p:]]
    for k in range(len(rows.layout.factors)):
        shares, axes = np.linalg.eigh(unit.T @ at.sums.explained(k)[:p, :p] @ unit)
        absorbed.append(np.eye(n, p) @ unit @ axes[:, shares > 1 - tuning.ZERO_AXIS])
    axes, lengths, _ = np.linalg.svd(whitened @ np.hstack(absorbed))
    others = axes[:, (lengths > tuning.NEGLIGIBLE * lengths.max(initial=0.0)).sum() :]
    return bool((np.linalg.eigvalsh(others.T @ between @ others) > _BETWEEN_SHARE).any())


class _Signs(Family):
    """Turns a pass into the sums of |eta| and of X' sign(eta)."""

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        return RowTerms(np.abs(eta), np.sign(eta), np.ones(len(y)))


def _two_sided(rows: Passes, state: State) -> Array:
    """Coefficients that put eta's fixed part near plus or minus its mean size.

    Under a huge variance the determinant penalises rows whose fixed part is near zero, so each way
    of splitting the rows by its sign has a peak. The cleanest split tends to be the highest.
    """
    beta, values = np.split(state.coefficients, [rows.n_columns])
    first = sums = rows.sums(_Signs(), beta, None, by_level=False)
    for _ in range(_SIGN_ROUNDS):
        # The columns are orthonormal, so this regresses the signs on them, and restores the size.
        beta = sums.gradient * first.objective / (sums.gradient @ sums.gradient + TINY)
        sums = rows.sums(_Signs(), beta, None, by_level=False)
    return np.concatenate([beta, values])
