"""Signs that a table should not be taken at face value."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.solve.newton import coefficient_step, fit_given_effects
from cdemodels.rows.problem import LocalProblem
from cdemodels.rows.protocol import unit_sums
from cdemodels.rows.units import Units

# A cap on the share of a column that levels explain by chance, so that one which is constant within
# levels is always found.
_MOST_BY_CHANCE = 0.98
# Separation is looked for if some direction has less information than this for each row.
_THIN_INFORMATION = 3e-3
# There is separation if a last Newton step still moves some row's eta this far.
_SEPARATING_STEP = 0.02


def centred_columns(problem: LocalProblem, units: Units) -> Array:
    """The caller's columns in the stored ones, with any intercept's part taken out."""
    columns = np.linalg.inv(units.basis)
    if problem.family.has_thresholds:
        return columns[1:, 1:]
    if problem.rows.has_intercept:
        columns[0] = 0.0
    return columns


def between_level_columns(problem: LocalProblem, units: Units) -> list[Array]:
    """For each factor, the reported columns that its effects could mostly absorb."""
    rows = problem.rows
    sums, columns = unit_sums(rows), centred_columns(problem, units)
    of_mean = np.square(sums.gradient @ columns) / rows.total_weight
    total = np.square(columns).sum(axis=0) * rows.total_weight - of_mean
    found = []
    for k, factor in enumerate(rows.layout.factors):
        explained = np.diag(columns.T @ sums.explained(k) @ columns) - of_mean
        # Any column has this share explained by chance.
        chance = (factor.total_levels * factor.width - 1) / (rows.total_rows - 1)
        chance = min(chance, _MOST_BY_CHANCE)
        found.append(np.flatnonzero((total > 0) & (explained > total * (1 + chance) / 2)))
    return found


def separating_columns(problem: LocalProblem, units: Units, fit: Estimate) -> Array:
    """The reported columns along which the likelihood rises for ever."""
    rows, family, p = problem.rows, problem.family, problem.rows.n_columns
    n, nothing = problem.n_locations(fit.state.coefficients), np.empty(0, np.intp)
    if p == 0 or family.escape(rows.y[:1]) is None:
        return nothing
    if np.linalg.eigvalsh(fit.information[:n, :n])[0] > _THIN_INFORMATION * rows.total_weight:
        return nothing
    # At a true maximum Newton's steps vanish. Under separation they keep their length.
    tol = tuning.NEGLIGIBLE * rows.total_weight
    plain = fit_given_effects(problem, rows.start(family), None, tol)
    step = coefficient_step(rows.sums(family, plain.coefficients, None, by_level=False), n)
    if rows.largest(lambda span: np.abs(rows.columns_times(step[:p], span))) < _SEPARATING_STEP:
        return nothing
    lengths = np.linalg.norm(centred_columns(problem, units), axis=0)
    shares = np.abs(units.jacobian(family, len(step)) @ step)[:p] * lengths
    return np.flatnonzero(shares > tuning.SEPARATING_SHARE * shares.max())
