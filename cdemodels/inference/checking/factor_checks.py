"""Tests of what a pooled fit assumes of a factor: normal effects, unrelated to the covariates."""

from dataclasses import replace

import numpy as np

from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.panels import flattened
from cdemodels._types import TINY, Array
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.marginal.integration import EVALUATORS
from cdemodels.estimation.solve.start import State
from cdemodels.inference.checking.row_checks import Check
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem


def varying_effects(problem: LocalProblem, drawn: State, k: int) -> dict[int, Array]:
    """The caller's effects of factor k that have any variance, for its largest levels."""
    factor = problem.rows.layout.factors[k]
    variances = np.diag(factor.basis @ drawn.covariances[k] @ factor.basis.T)
    effects = factor.of(drawn.effects)[: tuning.MOST_CHECKED_LEVELS] @ factor.basis.T
    return {a: own / own.std() for a, own in enumerate(effects.T) if variances[a] > 0 and own.std()}


def shapes(problem: LocalProblem, drawn: State, k: int) -> list[Check]:
    """Shapiro and Wilk's test, for each of the factor's effects."""
    from scipy.stats import shapiro

    if problem.rows.layout.factors[k].n_levels < tuning.FEWEST_CHECKED_LEVELS:
        return []
    tests = {a: shapiro(own) for a, own in varying_effects(problem, drawn, k).items()}
    return [Check(float(w), float(p), w < tuning.MATERIAL_W, a) for a, (w, p) in tests.items()]


def _level_means(rows: Rows, columns: Array, k: int) -> tuple[Array, Array, Array]:
    """The columns whose means by level add anything; what they add, standardised; and its RMS."""
    codes, x = rows.codes(k), rows.columns()
    weights = np.ones(rows.n_rows) if rows.weights is None else rows.weights
    sizes = np.bincount(codes, weights)
    totals = np.column_stack([np.bincount(codes, weights * own) for own in x.T])
    means = totals @ columns / (sizes[:, None] + TINY)
    # The stored columns are orthonormal, so this is the regression of the means on them.
    added = means[codes] - x @ (totals.T @ means / rows.total_weight)
    lengths = np.sqrt(weights @ np.square(added) / rows.total_weight)
    kept = np.flatnonzero(lengths > tuning.NO_PART * np.linalg.norm(columns, axis=0))
    return kept, added[:, kept] / lengths[kept], lengths[kept]


def slope_gaps(problem: LocalProblem, fit: Estimate, columns: Array, k: int) -> list[Check]:
    """Mundlak's test for each column: the score of its mean by level, were that a covariate too.

    The statistic is the slope between the levels less that within them.
    """
    from scipy.special import chdtrc

    rows, state, p = problem.rows, fit.restart, problem.rows.n_columns
    if not columns.any():
        return []
    kept, added, lengths = _level_means(rows, columns, k)
    if not len(kept):
        return []
    size = p + len(kept)
    x = flattened(np.hstack([rows.columns(), added]))
    wider = replace(rows, x=x, n_columns=size, indicators=None)
    coefficients = np.insert(state.coefficients, p, np.zeros(len(kept)))
    kind = EVALUATORS[fit.approximation or "laplace"]
    laplace = kind(LocalProblem(wider, problem.family), len(coefficients), fit.settings.seed)
    parameters = laplace.parameters_of(replace(state, coefficients=coefficients))
    at = laplace.evaluate(parameters, state.effects, tuning.REFIT_TOL)
    if at is None:
        raise DataError("The likelihood is not finite at the estimates. See the fit's notes.")
    own, others = np.arange(p, size), np.r_[:p, size : laplace.n_coupled]
    across = at.information[np.ix_(own, others)]
    following = across @ positive_inverse(at.information[np.ix_(others, others)])
    scores = at.gradient[own] - following @ at.gradient[others]
    variances = (at.information[own, own] - (following * across).sum(axis=1)).clip(TINY)
    gaps, pvalues = scores / variances, chdtrc(1, scores**2 / variances)
    noise = rows.nobs / (at.mean_curvature[k] * rows.layout.factors[k].n_levels + TINY)
    least = tuning.MATERIAL_GAP * np.sqrt(
        np.trace(state.covariances[k]) + tuning.NOISE_SHARE * noise
    )
    return [
        Check(float(gap / length), float(pvalue), abs(gap) > least, int(j))
        for j, gap, length, pvalue in zip(kept, gaps, lengths, pvalues, strict=True)
    ]
