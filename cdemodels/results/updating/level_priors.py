"""The posteriors of the levels in a batch, as mixtures of normals that a quadratic can update.

Each class is given a factor's distribution, its number of levels with the new ones, and the levels
in the batch. `absorb` multiplies by ``exp(linear . u - u' curvature u / 2)``, and `whole` gives the
distribution with all its levels' posteriors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import square_root
from cdemodels.estimation.discrete.pooling import ShapedPrior
from cdemodels.estimation.mixture.groups import moments, normalised
from cdemodels.estimation.mixture.solution import FittedGroups, LevelEffects
from cdemodels.inference.filtering import prior_weight, times_quadratic
from cdemodels.rows.protocol import Components

# The share of a factor's variance that keeps the covariance within groups invertible.
_LEAST_WITHIN = 1e-8


def padded(by_level: Array, n_levels: int, new: Any = 0.0) -> Array:
    """A copy that is extended to the new levels."""
    added = np.broadcast_to(new, (n_levels - len(by_level), *by_level.shape[1:]))
    return np.concatenate([by_level, added])


class ShapedLevels:
    """For the normal mixed model, whose reported effects have a `ShapedPrior`."""

    def __init__(self, prior: ShapedPrior, n_levels: int, levels: Array) -> None:
        self.means, self.levels = padded(prior.means, n_levels), levels
        within = prior.within_variance * np.eye(prior.root.shape[1])
        self.variances = padded(prior.variances, n_levels, within)
        self.own = replace(prior, means=self.means[levels], variances=self.variances[levels])

    def posterior(self) -> tuple[Array, Array]:
        return self.own.posterior()

    def absorb(self, linear: Array, curvature: Array) -> None:
        own, root = self.own, self.own.root
        scaled = linear @ root, blocks.congruence(root.T, curvature)
        means, variances = times_quadratic(own.means, own.variances, *scaled)
        self.own = replace(own, means=means, variances=variances)
        self.means[self.levels], self.variances[self.levels] = means, variances

    def whole(self) -> ShapedPrior:
        return replace(self.own, means=self.means, variances=self.variances)


class GroupedLevels:
    """For the mixture estimator. `columns` are the new levels' membership covariates, if any.

    Given its group, a level in the batch is normal, with a mean in `centres` and the covariance
    `within`.
    """

    def __init__(
        self, groups: FittedGroups, n_levels: int, levels: Array, columns: Array | None, size: int
    ) -> None:
        masses = padded(groups.masses.T, n_levels, groups.given(columns).priors.T).T
        columns = groups.columns if columns is None else np.hstack([groups.columns, columns])
        self.groups, self.levels = replace(groups, masses=masses, columns=columns), levels
        self.centres = np.tile(groups.points, (len(levels), 1, 1))
        self.within = np.tile(groups.within, (len(levels), 1, 1))
        # How each level's mean follows the mixture's `size` parameters, through its points alone.
        self.slopes = np.zeros((n_levels, groups.width, size))
        for a in range(groups.width):
            self.slopes[:, a, groups.positions[:, a]] = masses.T
        if groups.levels is not None:
            self.slopes[: len(groups.levels.slopes)] = groups.levels.slopes
            self._split_known(groups.levels, levels[levels < len(groups.levels.means)])

    def _split_known(self, known: LevelEffects, levels: Array) -> None:
        """Find the components that give these levels their stored means and covariances.

        Under a quadratic likelihood each has one covariance S, and a mean that is linear in its
        point, with slope S / T. So the level's covariance is S + S T⁻¹ B T⁻¹ S, where B is that of
        the points under the level's probabilities.
        """
        groups = self.groups
        mean, between = moments(Components(groups.masses[:, levels], groups.points[:, :, None]))
        inverse = np.linalg.pinv(groups.within + _LEAST_WITHIN * groups.covariance, hermitian=True)
        roots = square_root(known.covariances[levels])
        values, vectors = np.linalg.eigh(roots.swapaxes(1, 2) @ inverse @ between @ inverse @ roots)
        roots = roots @ vectors * np.sqrt(2 / (1 + np.sqrt(1 + 4 * values.clip(0))))[:, None]
        # The new levels come last.
        self.within[: len(levels)] = within = roots @ roots.swapaxes(1, 2)
        gaps = (groups.points - mean[:, None]) @ inverse @ within
        self.centres[: len(levels)] = known.means[levels, None] + gaps

    def posterior(self) -> tuple[Array, Array]:
        own = Components(self.groups.masses[:, self.levels], self.centres.transpose(1, 2, 0))
        means, between = moments(own)
        return means, between + self.within

    def absorb(self, linear: Array, curvature: Array) -> None:
        kept, masses = prior_weight(self.within, curvature).swapaxes(1, 2), self.groups.masses
        terms = self.centres @ kept * (linear[:, None] - self.centres @ curvature / 2)
        log_masses = np.log(masses[:, self.levels] + TINY) + terms.sum(axis=2).T
        masses[:, self.levels] = normalised(log_masses)[0]
        self.centres = (self.centres + linear[:, None] @ self.within) @ kept
        self.within = self.within @ kept

    def whole(self) -> FittedGroups:
        if (known := self.groups.levels) is None:
            return self.groups
        means, covariances = (padded(own, len(self.slopes)) for own in known[:2])
        means[self.levels], covariances[self.levels] = self.posterior()
        return replace(self.groups, levels=LevelEffects(means, covariances, self.slopes))
