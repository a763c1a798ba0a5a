"""Satterthwaite's and Kenward and Roger's denominator degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import clip_eigenvalues
from cdemodels.estimation.fit import Estimate
from cdemodels.families.base import RowTerms, StandIn
from cdemodels.inference.covariance import marginal, scale_correction
from cdemodels.inference.small_sample.sensitivity import Sensitivity
from cdemodels.rows.problem import LocalProblem, Problem

# A direction with less information is not identified. One level has about a half.
_NO_INFORMATION = 1e-7
# This near to two degrees of freedom, Kenward and Roger's ratio of moments is 0 / 0.
_NO_MOMENT = 1e-4
# With this many more levels than coefficients in every factor, the degrees of freedom are infinite.
_PLAINLY_MANY_LEVELS = 90


@dataclass(frozen=True)
class Freedom:
    """All that gives any contrast of the reported coefficients its degrees of freedom.

    Attributes
    ----------
    method
        "satterthwaite" or "kenward-roger".
    root
        A root of the coefficients' covariance, were the variances known.
    errors
        That covariance is estimated as ``root @ (I + sum of z * error) @ root.T``, for
        independent z of unit variance.
    """

    method: str
    root: Array
    errors: Array

    def of_each(self, contrasts: Array) -> Array:
        """For each row, twice its variance squared, over the variance of that variance."""
        return self.of_whitened(contrasts @ self.root)

    def of_whitened(self, rows: Array) -> Array:
        """As `of_each`, for contrasts times `root`. A first axis may run over several fits."""
        rows = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + TINY)
        errors = np.moveaxis(self.errors, -3, 0)
        variances = sum(((rows @ error) * rows).sum(axis=-1) ** 2 for error in errors)
        return 2 / (np.zeros(rows.shape[:-1]) + variances + TINY)

    def of_all(self, contrasts: Array, rank: int) -> tuple[float, float]:
        """Those of the rows' joint F test, and what its statistic is to be multiplied by."""
        independent = np.linalg.svd(contrasts @ self.root, full_matrices=False)[2][:rank]
        if self.method == "kenward-roger" and rank > 1:
            matched = _match_moments(independent @ self.errors @ independent.T)
            if matched is not None:
                return matched
        return float(joint_satterthwaite(self.of_whitened(independent))), 1.0


def joint_satterthwaite(each: Array) -> Array:
    """Fai and Cornelius: the F distribution with the mean that the squared t statistics have."""
    has_mean = each.min(axis=-1) > 2
    matched = 2 + 1 / np.mean(1 / np.where(has_mean[..., None], each - 2, 1.0), axis=-1)
    return np.where(has_mean, matched, np.minimum(each.mean(axis=-1), 2.0))


def _match_moments(errors: Array) -> tuple[float, float] | None:
    """Kenward and Roger (1997), in their symbols. None where F has no moments to match."""
    q = errors.shape[1]
    a1, a2 = np.square(np.einsum("iaa->i", errors)).sum(), np.square(errors).sum()
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    if abs(1 - a2 / q) < _NO_MOMENT:
        return None
    ratio = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b)
    df = 4 + (q + 2) * (1 - c3 * b) / (ratio - 1 + c3 * b)
    scale = df * (1 - a2 / q) / (df - 2)
    return (float(df), float(scale)) if df > 0 and scale > 0 else None


def _standard_errors(information: Array, is_free: Array | None = None) -> Array:
    """Rows whose squares add up to the free directions' covariance. The others are held."""
    free = np.eye(len(information))[slice(None) if is_free is None else is_free]
    values, vectors = np.linalg.eigh(free @ information @ free.T)
    is_known = values > _NO_INFORMATION
    return (vectors[:, is_known] / np.sqrt(values[is_known])).T @ free


def degrees_of_freedom(
    problem: LocalProblem, fit: Estimate, method: str, jacobian: Array
) -> tuple[Freedom, Array]:
    """Those of a gaussian fit, and the marginal covariance that goes with them."""
    n = problem.rows.n_columns
    if not fit.is_normal:
        error = np.eye(n) * np.sqrt(2 / (problem.rows.nobs - n))
        covariance = marginal(problem, fit) * scale_correction(problem, fit)
        return Freedom(method, jacobian, error[None]), jacobian @ covariance @ jacobian.T
    found = Sensitivity(problem, fit.restart, fit.settings.seed, fit.settings.reml)
    root, added = jacobian @ found.root, np.zeros((n, n))
    if method == "satterthwaite":
        directions = _standard_errors(*found.observed_information())
    else:
        directions = _standard_errors(found.expected_information())
        # Once as the variances' errors add noise to the estimates, and once as they bias the
        # covariance.
        added = clip_eigenvalues(2 * sum(map(found.inflation, directions if n else ()), added))
    freedom = Freedom(method, root, np.tensordot(directions, found.slopes, 1))
    return freedom, root @ (np.eye(n) + added) @ root.T


@dataclass(frozen=True)
class _Floored(StandIn):
    """A family without its negative curvatures, which no gaussian row could stand in for."""

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        terms = self.family.terms(y, eta, values, weights)
        return terms._replace(curvature=np.maximum(terms.curvature, 0.0))


def rough_degrees_of_freedom(problem: Problem, fit: Estimate, jacobian: Array) -> Array:
    """About Kenward and Roger's for each coefficient, in any family. Infinite if plainly many."""
    rows, n, is_gaussian = problem.rows, len(jacobian), problem.family.is_location_scale
    if not fit.is_normal:
        return np.full(n, rows.nobs - n if is_gaussian and not rows.layout.factors else np.inf)
    if min(factor.total_levels for factor in rows.layout.factors) - n >= _PLAINLY_MANY_LEVELS:
        return np.full(n, np.inf)
    if not problem.family.is_concave:
        problem = Problem(rows, _Floored(problem.family))
    found = Sensitivity(problem, fit.restart, fit.settings.seed, is_restricted=True, is_rough=True)
    information = found.expected_information()
    # Only a gaussian V can be scaled as a whole.
    directions = _standard_errors(information, np.arange(len(information)) >= (not is_gaussian))
    errors = np.tensordot(directions, found.slopes, 1)
    return Freedom("kenward-roger", jacobian @ found.root, errors).of_each(np.eye(n))
