"""What is not known about each row's effects, over which ``averaged=True`` averages."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import square_root
from cdemodels.estimation.mixture.groups import Groups
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.formula import UNSEEN, Term
from cdemodels.results import findings
from cdemodels.results.prediction.normal_means import of_rows
from cdemodels.results.prediction.seen_levels import (
    level_covariances,
    level_posteriors,
    n_coefficients,
)
from cdemodels.results.prediction.targets import multiplier_matrix
from cdemodels.results.records import Fit, PreparedRows


class Deviations(NamedTuple):
    """How each row's effects may deviate from those in its linear predictor.

    Attributes
    ----------
    mean, variance
        Those of a normal deviation.
    discrete
        Further, independent ones: for each, its values and their probabilities, as (points, rows).
    """

    mean: Array
    variance: Array
    discrete: tuple[tuple[Array, Array], ...] = ()

    @property
    def discrete_variance(self) -> Array | float:
        return sum((p * (u - (p * u).sum(axis=0)) ** 2).sum(axis=0) for u, p in self.discrete)

    def at(self, rows: Array) -> "Deviations":
        discrete = tuple((points[:, rows], shares[:, rows]) for points, shares in self.discrete)
        return Deviations(self.mean[rows], self.variance[rows], discrete)

    def average(
        self, normal: Callable[[Array, Array, Array], Array], eta: Array, values: Array
    ) -> Array:
        """`normal(eta, values, variance)` averages over the normal part. This adds the others."""
        if not self.discrete:
            return normal(eta + self.mean, values, self.variance)
        (points, shares), others = self.discrete[0], self._replace(discrete=self.discrete[1:])
        found, rows = others.average(normal, eta, values), np.flatnonzero(points.any(axis=0))
        others, values = others.at(rows), of_rows(values, rows)
        found[rows] = sum(
            (share[rows] * others.average(normal, eta[rows] + point[rows], values).T).T
            for point, share in zip(points, shares, strict=True)
        )
        return found


def deviations_of(
    fit: Fit,
    prepared: PreparedRows,
    n_rows: int,
    terms: Sequence[Term],
    newcomers: Mapping[str, Groups] | None = None,
    posteriors: Callable[[Fit, PreparedRows], list[Array]] = level_posteriors,
) -> Deviations:
    """From the posterior of each level that the fit saw, and from the prior of any other."""
    mean, variance, discrete = np.zeros(n_rows), np.zeros(n_rows), []
    for k, term in enumerate(terms):
        z, is_new, own = multiplier_matrix(term), term.codes == UNSEEN, np.zeros(n_rows)
        levels = fit.outline.layout.factors[k].rank[term.codes]
        if not is_new.all():
            moments = np.einsum("ni,nij->nj", z, posteriors(fit, prepared)[k].take(levels, axis=0))
            mean += moments[:, 0] * ~is_new
            own = np.einsum("nj,nj->n", moments[:, 1:], z)
        prior = fit.cov_re[term.factor].to_numpy()
        if fit.estimate.groups:
            given = np.where(is_new, -1, levels), z, (newcomers or {}).get(term.factor)
            shifts, chances, own, prior = _by_group(fit, k, *given, own.clip(0))
            discrete.append((shifts, chances))
        elif not fit.estimate.is_normal and is_new.any():
            table = findings.support(fit, prepared)[term.factor].to_numpy()
            shares = np.broadcast_to(table[:, -1:] / table[:, -1].sum(), (len(table), n_rows))
            discrete.append((table[:, :-1] @ z.T * is_new, shares))
            prior = 0 * prior
        own[is_new] = np.einsum("ni,ni->n", z[is_new] @ prior, z[is_new])
        variance += own.clip(0)
    return Deviations(mean, variance, tuple(discrete))


def _by_group(
    fit: Fit, k: int, levels: Array, z: Array, newcomers: Groups | None, variance: Array
) -> tuple[Array, Array, Array, Array]:
    """Split a mixture's deviations into those between its groups and those within.

    Returns the first with their probabilities, what they leave of each seen level's `variance`,
    and the covariance within groups of a new level. Those have negative `levels`.
    """
    groups, is_new = fit.estimate.groups[k], levels < 0
    points, chances = groups.points @ fit.outline.outward(k).T, groups.probabilities()[levels].T
    chances[:, is_new] = groups.shares[:, None] if newcomers is None else newcomers.priors
    shifts = points @ z.T
    shifts -= (chances * shifts).sum(axis=0)
    # Where levels vary within groups, a level's own rows draw its groups' means together.
    between = (chances * shifts**2).sum(axis=0)
    kept = np.where(is_new, 1.0, np.minimum(variance / (between + TINY), 1.0))
    whole = list(fit.cov_re.values())[k].to_numpy()
    within = whole - np.cov(points.T, aweights=groups.shares, bias=True)
    return shifts * np.sqrt(kept), chances, variance - kept * between, within


def variance_gradients(
    fit: Fit, prepared: PreparedRows, moments: Sequence[Array]
) -> tuple[Array, Array]:
    """The error in the estimated variance of each row's effects.

    It is the first result times the coefficients' error, plus the second times independent standard
    normals. `moments` has the multipliers' second moments for each factor, as (rows, width, width).
    """
    outline, estimate, size = fit.outline, fit.estimate, n_coefficients(fit)
    moments = [outline.outward(k).T @ own @ outline.outward(k) for k, own in enumerate(moments)]
    space, joint = CovarianceSpace(outline.layout), estimate.joint_cov
    if joint is not None:
        derivatives = space.derivatives(space.pack(estimate.state.covariances))
        slopes = sum(
            np.einsum("nab,jab->nj", *pair) for pair in zip(moments, derivatives, strict=True)
        )
        across, own = joint[-space.size :, :size], joint[-space.size :, -space.size :]
        regression = np.linalg.solve(joint[:size, :size], across.T).T
        by_coefficient = slopes @ regression @ np.linalg.inv(outline.jacobian(size))
        return by_coefficient, slopes @ square_root(own - regression @ across.T)
    # Otherwise each covariance is about Wishart, with a level counting by its reliability squared.
    parts = []
    for k, prior in enumerate(estimate.state.covariances):
        root = square_root(prior)
        unknown = np.einsum("laa->l", level_covariances(fit, prepared)[k]) / (prior.trace() + TINY)
        df = np.square((1 - unknown).clip(0)).sum() + TINY
        parts.append((root.T @ moments[k] @ root).reshape(-1, root.size) * np.sqrt(2 / df))
    return np.zeros((len(parts[0]), size)), np.hstack(parts)
