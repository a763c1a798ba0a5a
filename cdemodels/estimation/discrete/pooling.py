"""The effects that a partially pooled fit reports: empirical Bayes posterior means.

Their prior is a mixture of normals with a common variance, centred on the support points and
weighted by the points' shares. It is scaled to the covariance that the marginal likelihood found.
With one point, the means are the usual BLUPs. Everything here works on effects that are whitened to
unit variance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.threads import map_threads
from cdemodels.estimation import tuning
from cdemodels.estimation.discrete import quantise
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.start import State
from cdemodels.rows.layout import Factor
from cdemodels.rows.levels import ByLevel, group_totals
from cdemodels.rows.problem import Problem

# The components overlap so much that more than this many change nothing.
_MAX_COMPONENTS = 24
# A sample of this many levels shows the shape of a distribution as well as all of them.
_LEVELS_FOR_SHAPE = 2048
# More EM steps for the shares would start to fit noise.
_SHARE_UPDATES = 3
# Whitened points with less variance than this along an axis do not span it.
_NO_SCATTER = 1e-12
# The shape of the prior is fitted to at least this many levels for each point.
_LEVELS_PER_POINT = 4


@dataclass(frozen=True)
class ShapedPrior:
    """One factor's prior, with what each level's rows say about its effects.

    Attributes
    ----------
    root
        (width, rank): effects are this times the whitened ones.
    centres, shares, within_variance
        The means and weights of the prior's components, and their common variance.
    merged_into
        Components that are very close have the same number here, and are merged in `posterior`.
    means, variances
        Each level's posterior if the prior were one component at zero.
    """

    root: Array
    centres: Array
    shares: Array
    within_variance: float
    merged_into: Array
    means: ByLevel
    variances: ByLevel

    @property
    def points(self) -> Array:
        return self.centres @ self.root.T

    def over_levels(self, summarise: Callable[[Array], Array]) -> Array:
        """Summarise (components, levels) blocks of the unnormalised posterior, side by side."""
        rank = self.root.shape[1]
        features = np.column_stack([quantise.with_products(self.centres), np.log(self.shares)])
        variance = self.within_variance
        curvature = np.eye(rank) - self.variances / variance
        weights = quantise.quadratic(self.means, curvature) / variance
        weights = np.vstack([weights.T, np.ones(len(weights))])

        def block(levels: slice) -> Array:
            heights = features @ weights[:, levels]
            heights -= heights.max(axis=0)
            return summarise(np.exp(heights, out=heights))

        parts = quantise.level_blocks(len(self.means), len(self.shares))
        return np.hstack(map_threads(block, parts))

    def probabilities(self) -> Array:
        return self.over_levels(lambda block: block / block.sum(axis=0)).T

    @property
    def members(self) -> Array:
        """Each level's most probable component."""
        return self.over_levels(lambda block: block.argmax(axis=0))

    def expected_counts(self) -> Array:
        return self.over_levels(lambda block: block @ (1 / block.sum(axis=0))[:, None]).sum(axis=1)

    def merged(self) -> ShapedPrior:
        """The same prior with close components merged."""
        groups = self.merged_into
        shares = np.bincount(groups, self.shares)
        if len(shares) == len(groups):
            return self
        moments = group_totals(groups, self.centres * self.shares[:, None], len(shares))
        centres = moments / shares[:, None]
        return replace(self, centres=centres, shares=shares, merged_into=np.arange(len(shares)))

    def posterior(self) -> tuple[Array, Array]:
        """Each level's mean effect and its covariance, given the other factors' effects."""
        mixture, rank = self.merged(), self.root.shape[1]
        features = quantise.with_products(mixture.centres)
        both = mixture.over_levels(lambda block: features.T @ block / block.sum(axis=0)).T
        centre, shrinkage = both[:, :rank], self.variances / self.within_variance
        between = both[:, rank:].reshape(shrinkage.shape) - centre[:, :, None] * centre[:, None]
        variances = self.variances + blocks.sandwich(shrinkage, between)
        means = self.means + blocks.apply(shrinkage, centre)
        return means @ self.root.T, blocks.congruence(self.root, variances)


def _standardised(points: Array, shares: Array, variance: float) -> Array:
    """The points moved and scaled to mean zero and this variance along each axis they span."""
    points = points - shares @ points
    scatter = (points * shares[:, None]).T @ points
    values, vectors = np.linalg.eigh(scatter) if len(scatter) > 1 else (scatter[0], np.ones((1, 1)))
    scales = np.sqrt(variance / np.where(values > _NO_SCATTER, values, np.inf))
    return points @ (vectors * scales) @ vectors.T


def _fitted_prior(
    factor: Factor, root: Array, linear: Array, curvature: Array, n_points: int
) -> ShapedPrior:
    """Fit the prior to levels whose log-likelihoods are ``linear . u - u' curvature u / 2``."""
    n_levels, rank = factor.total_levels, root.shape[1]
    groups = np.arange(n_points)
    if rank == 0:
        no_means, nothing = linear[:, :0], np.zeros((len(linear), 0, 0))
        shares = np.full(n_points, 1 / n_points)
        return ShapedPrior(root, np.zeros((n_points, 0)), shares, 1.0, groups, no_means, nothing)
    linear, curvature = linear @ root, blocks.congruence(root.T, curvature)
    normal = blocks.invert(curvature + np.eye(rank))[0]
    unreliability = np.trace(factor.mean(normal)) / rank
    # The share of variance within components is the mean ratio of a level's posterior variance to
    # its prior variance, but at least a kernel density estimate's squared bandwidth. With too few
    # points to span the covariance, the prior stays normal.
    within = 1.0 if n_points <= rank else max(n_levels ** (-2 / (4 + rank)), unreliability)
    variances = blocks.invert(curvature + np.eye(rank) / within)[0]
    means = blocks.apply(variances, linear)

    # Algorithm 1 on the levels' quadratics is k-means weighted by their curvature.
    enough = max(_LEVELS_FOR_SHAPE, _LEVELS_PER_POINT * n_points)
    sample = factor.every(max(1, n_levels // enough))
    estimates = factor.whole(blocks.apply(normal[sample], linear[sample]))
    weights = factor.whole(np.einsum("laa->l", curvature[sample]))
    sampled = factor.whole(means[sample]), factor.whole(variances[sample])
    points, members = quantise.quantise(estimates, weights, n_points, rough=True)
    counts = np.bincount(members, minlength=n_points).astype(float)

    def prior(counts: Array) -> ShapedPrior:
        # Without the half counts a lone outlying point would be stretched without limit.
        shares = (counts + 0.5) / (counts + 0.5).sum()
        centres = _standardised(points, shares, max(0.0, 1 - within))
        return ShapedPrior(root, centres, shares, within, groups, *sampled)

    if n_points > _MAX_COMPONENTS * rank:
        groups = quantise.quantise(points, counts + 0.5, _MAX_COMPONENTS * rank, rough=True)[1]
        groups = np.unique(groups, return_inverse=True)[1]
    mixture = prior(counts)
    for _ in range(_SHARE_UPDATES):
        merged = mixture.merged()
        counts = mixture.shares * (merged.expected_counts() / merged.shares)[groups]
        mixture = prior(counts)
    return replace(mixture, means=means, variances=variances)


def pool_effects(
    problem: Problem, state: State, sizes: Sequence[int]
) -> tuple[Array, list[ShapedPrior]]:
    """From the modes under normal priors, update each factor's effects in turn."""
    rows, layout = problem.rows, problem.rows.layout
    effects, roots = state.effects.copy(), CovarianceSpace(layout).roots(state.covariances)
    priors = {}
    for k in layout.order:
        factor, lengths = layout.factors[k], np.linalg.norm(roots[k], axis=0)
        root = roots[k][:, lengths > tuning.ZERO_AXIS * lengths.max()]
        sums = rows.sums(problem.family, state.coefficients, effects, by_coefficient=False)
        if sums.lead is not None:
            layout.factors[layout.lead].of(effects)[:] = sums.lead.means @ roots[layout.lead].T
        curvature = problem.concave(sums.curvature[k])
        linear = factor.of(sums.score) + blocks.apply(curvature, factor.of(effects))
        priors[k] = _fitted_prior(factor, root, linear, curvature, sizes[k])
        factor.of(effects)[:] = priors[k].posterior()[0]
    return effects, [priors[k] for k in range(len(sizes))]
