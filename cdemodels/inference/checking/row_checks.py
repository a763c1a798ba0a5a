"""Tests on the rows, given effects that were drawn from their posterior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.errors import OptionError
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.start import State
from cdemodels.families.base import RowTerms, StandIn
from cdemodels.inference.checking.residuals import Fitted, fitted_total
from cdemodels.rows.problem import LocalProblem

# A departure gets advice only if it is this large, as any is significant in enough rows.
# The RMS distance of the residuals' density from flat. Errors from t(8) give about this.
_MATERIAL_SHAPE = 0.1
# The ratio of the residuals' variance to one, at which standard errors are about 5% off.
_MATERIAL_DISPERSION = 1.1
# The RMS of a trend in the residuals' mean, in their SDs. And that of a trend in their variance,
# which is reached if one half of the rows has a quarter more variance than the other.
_MATERIAL_TREND, _MATERIAL_VARIANCE_TREND = 0.05, 0.07
# The share of the rows that would have to be extra zeros.
_MATERIAL_ZEROS = 0.02
# The polynomials' degrees: for location, scale, skewness and tails; and a cubic for a trend.
_SMOOTH_DEGREE, _TREND_DEGREE = 4, 3
# Bins that are fine enough for a cubic, and the rows that are enough to place them.
_BINS, _ROWS_FOR_BINS = 32, 20_000
# More rows than this find nothing more that matters.
_MOST_CHECKED_ROWS = 1_000_000
# The least share of the zeros' variance that the estimates are taken to leave.
_LEAST_ZERO_VARIANCE = 0.05

# The chances of an extra zero that are tried, and a gain in log-likelihood that is more than noise.
_INFLATIONS, _LEAST_GAIN = (0.003, 0.01, 0.03, 0.1, 0.3), 0.5


class Check(NamedTuple):
    """A test, whether its departure is large enough to matter, and the column that shows it."""

    statistic: float
    pvalue: float
    matters: bool
    column: int | None = None


def worst_of(checks: list[Check], alpha: float) -> Check:
    """One of several tests, with Bonferroni's p-value: the first that fails, or else the surest."""
    adjusted = [check._replace(pvalue=min(check.pvalue * len(checks), 1.0)) for check in checks]
    failed = [check for check in adjusted if check.matters and check.pvalue < alpha]
    # A covariate says more about the cure than the fitted values do.
    named = [check for check in failed if check.column is not None]
    return min(named or failed or adjusted, key=lambda c: (c.pvalue, -abs(c.statistic)))


def _copies(problem: LocalProblem, rng: np.random.Generator) -> Array:
    """Each row as often as it was observed, thinned at random if that makes very many."""
    rows = problem.rows
    counts = np.ones(rows.n_rows) if rows.frequencies is None else rows.frequencies
    if (counts % 1).any():
        raise OptionError(
            "The checks take each row as often as its weight, so the weights must be whole "
            "numbers. If they are precision weights, pass them as var_weights=."
        )
    counts = (counts if rows.trials is None else counts * (rows.trials > 0)).astype(np.int64)
    if counts.sum() > _MOST_CHECKED_ROWS:
        counts = rng.binomial(counts, _MOST_CHECKED_ROWS / counts.sum())
    return np.repeat(np.arange(rows.n_rows), counts)


def _legendre(uniform: Array, degree: int) -> Array:
    """Polynomials from degree 1 up, which are uncorrelated with unit variance."""
    return (legvander(2 * uniform - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1))[:, 1:]


class RowChecks:
    """`columns` maps the stored columns to the caller's."""

    def __init__(
        self, problem: LocalProblem, state: State, columns: Array, rng: np.random.Generator
    ) -> None:
        from scipy.special import ndtr

        self.problem, self.state, self.columns = problem, state, columns
        self.fitted = Fitted(problem, state, _copies(problem, rng))
        self.residuals = self.fitted.quantile_residuals(rng)
        self.polynomials = _legendre(ndtr(self.residuals), _SMOOTH_DEGREE)

    def uniformity(self) -> Check:
        """Neyman's smooth test. The statistic is how far the density is from flat, as an RMS."""
        from scipy.special import chdtrc

        size = float(np.linalg.norm(self.polynomials.mean(axis=0)))
        pvalue = chdtrc(_SMOOTH_DEGREE, len(self.residuals) * size**2)
        return Check(size, float(pvalue), size > _MATERIAL_SHAPE)

    def dispersion(self) -> Check:
        """The residuals' variance, which is one under the model."""
        from scipy.special import chdtr, chdtrc

        squares = float(self.residuals @ self.residuals)
        n, df = len(self.residuals), max(len(self.residuals) - len(self.state.coefficients), 1)
        # The coefficients take up to a degree of freedom each, and each tail assumes the worst.
        pvalue = min(2 * chdtrc(n, squares), 2 * chdtr(df, squares), 1.0)
        ratio = squares / n
        return Check(ratio, float(pvalue), abs(np.log(ratio)) > np.log(_MATERIAL_DISPERSION))

    def trends(self) -> list[Check]:
        """Trends in the residuals' mean. A column of two values has a coefficient, and so none."""
        return list(self._along(0, 3, _MATERIAL_TREND))

    def variance_trends(self) -> list[Check]:
        """Trends in their variance, by a bounded function so that outliers cannot fake one."""
        return list(self._along(1, 2, _MATERIAL_VARIANCE_TREND))

    def _along(self, moment: int, fewest_bins: int, material: float) -> Iterator[Check]:
        """Regress one of the scores on a cubic in each covariate's ranks, and give its RMS."""
        from scipy.special import chdtrc

        for column, counts, by_moment in self._binned_scores:
            counts, totals = counts[counts > 0], by_moment[moment][counts > 0]
            if len(counts) < fewest_bins:
                continue
            degree = min(_TREND_DEGREE, len(counts) - 1)
            ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
            basis = np.linalg.qr(legvander(2 * ranks - 1, degree) * np.sqrt(counts)[:, None])[0]
            squares = float(np.square((totals / np.sqrt(counts)) @ basis).sum())
            size = (squares / len(self.residuals)) ** 0.5
            yield Check(size, float(chdtrc(degree, squares)), size > material, column)

    @cached_property
    def _binned_scores(self) -> list[tuple[int | None, Array, list[Array]]]:
        """For each covariate, its bins' rows and their totals of the scores of mean and scale."""
        scores = [self.residuals, self.polynomials[:, 1]]
        scores = [(own - own.mean()) / (own.std() + TINY) for own in scores]
        found = []
        for column, values in self._covariates():
            bins = _binned(values)
            found.append((column, np.bincount(bins), [np.bincount(bins, own) for own in scores]))
        return found

    def _covariates(self) -> Iterator[tuple[int | None, Array]]:
        """Each column, eta's fixed part, and the whole of eta."""
        rows, taken = self.problem.rows, self.fitted.taken
        varying = np.flatnonzero(self.columns.any(axis=0)).tolist()
        for j in varying:
            yield j, rows.columns_times(self.columns[:, j])[taken]
        if rows.layout.factors and (len(varying) > 1 or rows.offset is not None):
            yield None, rows.linear_predictor(self.state.coefficients, None)[taken]
        yield None, self.fitted.eta

    def expected_counts(self, edges: Array) -> Array:
        """How many rows should have a count from each edge up to the next."""
        n = len(self.residuals)
        taken = np.asarray(self.fitted.taken)[:: 1 + n // _ROWS_FOR_BINS]
        own = Fitted(self.problem, self.state, taken)
        below = [own.family.tails(np.full(len(taken), k), own.eta, own.values)[0] for k in edges]
        return n * np.diff(np.mean(below, axis=1), append=1.0)


@dataclass(frozen=True)
class _AtZero(StandIn):
    """Turns a pass into the gradient that the rows are expected to get from their zeros."""

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        chances = np.exp(self.family.loglike(0 * y, eta, values))
        weights = None if weights is None else weights * chances
        found = self.family.terms(0 * y, eta, values, weights)
        return found._replace(score=found.score * chances)


def _zero_counts(own: Fitted) -> Array:
    """Each row's zero, its chance, and its variance."""
    chances = np.exp(own.family.loglike(0 * own.y, own.eta, own.values))
    return np.array([own.y == 0, chances, chances * (1 - chances)])


def zeros(problem: LocalProblem, state: State, material: float = _MATERIAL_ZEROS) -> Check:
    """A score test of the number of zeros. The statistic is observed over expected.

    The estimates, above all theta, absorb some of any extra zeros. So both the excess and its
    variance are taken net of what the estimates explain.
    """
    from scipy.special import gammainc, gammaincc

    rows, family = problem.rows, problem.family
    observed, expected, plain = fitted_total(problem, state, _zero_counts).tolist()
    at = state.coefficients, state.effects
    sums, shared = (rows.sums(own, *at, by_level=False) for own in (family, _AtZero(family)))
    adjustments = positive_inverse(sums.information) @ shared.gradient
    excess = observed - expected - adjustments @ sums.gradient
    plain += tuning.ROUNDING
    variance = max(plain - adjustments @ shared.gradient, _LEAST_ZERO_VARIANCE * plain)
    # A Poisson count of this variance has the right tails when zeros are rare, too.
    count = max(variance + excess, 0.0)
    tail = gammainc(count, variance) if excess > 0 else gammaincc(count + 1, variance)
    share = excess * plain / variance / (rows.nobs - expected + TINY)
    ratio = observed / max(expected, tuning.ROUNDING)
    return Check(ratio, min(2 * float(tail), 1.0), abs(share) > material)


def gains_from_inflation(problem: LocalProblem, state: State) -> bool:
    """Whether some constant chance of an extra zero raises the likelihood, with all else held."""

    def gains(own: Fitted) -> Array:
        is_zero, chances, _ = _zero_counts(own)
        return np.log1p(np.outer(_INFLATIONS, is_zero / np.maximum(chances, tuning.ROUNDING) - 1))

    return bool(fitted_total(problem, state, gains).max() > _LEAST_GAIN)


def _binned(values: Array) -> Array:
    """Bins of about equal size, which keep values together that differ by rounding error."""
    sd = values.std()
    if sd <= tuning.NEGLIGIBLE * np.abs(values).max():
        return np.zeros(len(values), np.uint8)
    sample = np.sort(values[:: 1 + len(values) // _ROWS_FOR_BINS])
    edges = np.append(values.min(), sample[np.arange(1, _BINS) * len(sample) // _BINS])
    return np.searchsorted(edges + tuning.ALIASED * sd, values).astype(np.uint8)
