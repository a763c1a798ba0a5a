"""Tests of the normal mixed model's assumptions: normal effects, unrelated to the covariates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.panels import WIDTH, overreadable
from cdemodels.errors import DataError
from cdemodels.estimation import tuning
from cdemodels.estimation.fit import Estimate
from cdemodels.estimation.marginal.integration import EVALUATORS
from cdemodels.estimation.solve.start import State
from cdemodels.inference.checking.row_checks import Check
from cdemodels.rows.coded_terms import Indicators
from cdemodels.rows.in_memory import Rows
from cdemodels.rows.problem import LocalProblem

# Shapiro and Wilk's W. Effects with a skewness of 0.6, or from t(6), give about this.
_MATERIAL_W = 0.98
# The SD of what a gap in slopes adds to eta, over that of the effects. This share of the rows' own
# variance is added to theirs, so that effects which are tiny cannot make a tiny gap count.
_MATERIAL_GAP, _NOISE_SHARE = 0.1, 0.1
# The numbers of levels for which the Shapiro-Wilk test's p-value holds.
_FEWEST_CHECKED_LEVELS, _MOST_CHECKED_LEVELS = 5, 5000

_ENTRIES_AT_ONCE = 2**23
# Under dropout, the level means of the visits explain more than this share of the levels' sizes.
_DROPOUT_SHARE = 0.5


def varying_effects(problem: LocalProblem, drawn: State, k: int) -> dict[int, Array]:
    """The caller's effects of factor k that have any variance, for its largest levels."""
    factor = problem.rows.layout.factors[k]
    variances = np.diag(factor.basis @ drawn.covariances[k] @ factor.basis.T)
    effects = factor.of(drawn.effects)[:_MOST_CHECKED_LEVELS] @ factor.basis.T
    return {a: own / own.std() for a, own in enumerate(effects.T) if variances[a] > 0 and own.std()}


def shapes(problem: LocalProblem, drawn: State, k: int) -> list[Check]:
    """Shapiro and Wilk's test, for each of the factor's effects."""
    from scipy.stats import shapiro

    if problem.rows.layout.factors[k].n_levels < _FEWEST_CHECKED_LEVELS:
        return []
    tests = {a: shapiro(own) for a, own in varying_effects(problem, drawn, k).items()}
    return [Check(float(w), float(p), w < _MATERIAL_W, a) for a, (w, p) in tests.items()]


class _LevelMeans(NamedTuple):
    """A column's means by level, what they add to the design (standardised), and its RMS."""

    column: int
    means: Array
    added: Array
    length: float


def slope_gaps(
    problem: LocalProblem, fit: Estimate, columns: Array, k: int
) -> tuple[list[Check], bool]:
    """Mundlak's test for each column: the score of its mean by level, were that a covariate too.

    The statistic is the slope between the levels less that within them. Also returns whether the
    columns' level means tell how many rows a level has, as under dropout.
    """
    rows, checks, suggests_dropout = problem.rows, [], False
    candidates, sizes = _level_means(rows, columns, k), np.bincount(rows.codes(k))
    # Each test stands alone, so only a few columns need be expanded at a time.
    at_once = max(_ENTRIES_AT_ONCE // rows.n_rows, rows.n_dense // 2, WIDTH)
    while batch := list(islice(candidates, at_once)):
        suggests_dropout |= _explained(sizes, [own.means for own in batch]) > _DROPOUT_SHARE
        tests = _score_tests(problem, fit, [own.added for own in batch], k)
        checks += [
            test._replace(statistic=test.statistic / own.length, column=own.column)
            for own, test in zip(batch, tests, strict=True)
        ]
        del batch
    return checks, suggests_dropout


def _level_means(rows: Rows, columns: Array, k: int) -> Iterator[_LevelMeans]:
    """Of the columns whose means by level add anything."""
    codes, weights = rows.codes(k), np.ones(rows.n_rows) if rows.weights is None else rows.weights
    sizes = np.bincount(codes, weights) + TINY
    for j, column in enumerate(columns.T):
        means = np.bincount(codes, weights * rows.columns_times(column)) / sizes
        added = means[codes]
        # The stored columns are orthonormal, so this takes out the regression on them.
        added -= rows.columns_times(rows.column_totals(weights * added) / rows.total_weight)
        length = float(np.sqrt(weights @ np.square(added) / rows.total_weight))
        if length > tuning.NO_PART * np.linalg.norm(column):
            yield _LevelMeans(j, means, added / length, length)


def _explained(values: Array, covariates: list[Array]) -> float:
    """The adjusted R-squared, or zero if there are too few values to tell."""
    design = np.column_stack([np.ones(len(values)), *covariates])
    if len(values) < 2 * design.shape[1] or not np.ptp(values):
        return 0.0
    slopes, _, rank, _ = np.linalg.lstsq(design, values, rcond=tuning.NO_PART)
    left = np.square(values - design @ slopes).sum() / (len(values) - rank)
    return float(1 - left / values.var(ddof=1))


def _with_columns(rows: Rows, added: list[Array]) -> Rows:
    """With more columns after the others. Terms that are held as codes stay so."""
    n_dense, n_added, coded = rows.n_dense, len(added), rows.indicators
    x = overreadable(rows.n_rows, n_dense + n_added)
    dense = x[: rows.n_rows * (n_dense + n_added)].reshape(rows.n_rows, -1)
    dense[:, :n_dense] = rows.dense()
    np.stack(added, axis=1, out=dense[:, n_dense:])
    if coded is not None:
        mixing = np.pad(coded.mixing, ((0, 0), (0, n_added)))
        mixing = np.insert(mixing, n_dense, np.eye(mixing.shape[1])[-n_added:], axis=0)
        coded = Indicators(n_dense + n_added, coded.hot + n_added, mixing)
    return replace(rows, x=x, n_columns=rows.n_columns + n_added, indicators=coded)


def _score_tests(problem: LocalProblem, fit: Estimate, added: list[Array], k: int) -> list[Check]:
    """For each of these standardised columns, its coefficient were it alone added to the model."""
    from scipy.special import chdtrc

    rows, state, p = problem.rows, fit.restart, problem.rows.n_columns
    size, wider = p + len(added), LocalProblem(_with_columns(rows, added), problem.family)
    coefficients = np.insert(state.coefficients, p, np.zeros(size - p))
    kind = EVALUATORS[fit.approximation or "laplace"]
    laplace = kind(wider, len(coefficients), fit.settings.seed)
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
    least = _MATERIAL_GAP * np.sqrt(np.trace(state.covariances[k]) + _NOISE_SHARE * noise)
    return [
        Check(float(gap), float(pvalue), abs(gap) > least)
        for gap, pvalue in zip(gaps, pvalues, strict=True)
    ]
