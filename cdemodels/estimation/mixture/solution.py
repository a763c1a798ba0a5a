"""What a finished mixture keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import positive_inverse
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Position, QuadraticModel
from cdemodels.estimation.mixture.coupling import dependence
from cdemodels.estimation.mixture.groups import Groups, moments
from cdemodels.estimation.mixture.posterior import Posterior
from cdemodels.estimation.mixture.sizes import Trial
from cdemodels.rows.protocol import Components

# A membership slope is held finite only by its ridge prior if that gives this share of its
# precision.
_PRIOR_SHARE = 0.02
# The relative squared residual of the solve for the coupling between factors, for a covariance.
_FINAL_COUPLING_ACCURACY = 1e-8
# A group is redundant if merging it with another costs less log-likelihood than this, or if it has
# fewer levels than this.
_REDUNDANT_GAIN, _REDUNDANT_LEVELS = 0.01, 0.05
# A standard error from which a point is running to infinity, on the link's scale.
_INFINITE_ERROR = 10.0


class LevelEffects(NamedTuple):
    """Each level's posterior where levels vary within groups, with the levels first.

    `slopes` are the derivatives of `means` by the parameters of `MixtureFit.covariance`.
    """

    means: Array
    covariances: Array
    slopes: Array


@dataclass(frozen=True)
class FittedGroups(Groups):
    """Groups, with each level's posterior probabilities of belonging to them.

    Attributes
    ----------
    masses
        (points, levels).
    positions
        Where the entries of `table` stand in the joint covariance.
    has_redundant_group
        Whether a point is empty, or the data cannot tell two apart.
    has_infinite_point
        Whether a point is on its way to infinity.
    levels
        None if the groups are exact, when `masses` say it all.
    """

    masses: Array
    positions: Array
    has_redundant_group: bool
    has_infinite_point: bool
    levels: LevelEffects | None = None

    def is_separated(self, covariance: Array) -> bool:
        """Whether a contrast of the membership slopes owes much of its precision to the ridge."""
        slopes = self.positions[:, self.width + 1 :]
        contrasts = np.kron(np.eye(len(slopes)) - 1 / len(slopes), np.eye(slopes.shape[1]))
        own = contrasts @ covariance[np.ix_(slopes.ravel(), slopes.ravel())] @ contrasts
        return bool((np.linalg.eigvalsh(own) * tuning.MEMBERSHIP_RIDGE > _PRIOR_SHARE).any())

    def probabilities(self) -> Array:
        return self.masses.T

    @property
    def members(self) -> Array:
        return self.masses.argmax(axis=0)

    def posterior(self) -> tuple[Array, Array]:
        """Each level's mean effect and its covariance, given the parameters."""
        if self.levels is not None:
            return self.levels.means, self.levels.covariances
        return moments(Components(self.masses, self.points[:, :, None]))


@dataclass(frozen=True)
class MixtureFit:
    """The solution, centred.

    Attributes
    ----------
    bound
        The variational bound on the log-likelihood, less its constant. Exact if `is_exact`.
    covariance
        Of the coefficients, all the tables, and then the free entries of any roots.
    dependence
        How far the factors' effects are from independent. See `coupling.dependence`.
    """

    coefficients: Array
    groups: list[FittedGroups]
    bound: float
    n_params: int
    covariance: Array
    dependence: float

    @property
    def is_exact(self) -> bool:
        return sum(len(own.table) > 1 or own.root is not None for own in self.groups) <= 1

    @property
    def is_regular(self) -> bool:
        """Whether every group is needed and finite, so that the covariance means something."""
        return not any(own.has_redundant_group or own.has_infinite_point for own in self.groups)

    def point_covariance(self, k: int) -> Array:
        """The covariance of factor k's points, as (points, width, points, width)."""
        positions = self.groups[k].positions[:, : self.groups[k].width]
        return self.covariance[positions[:, :, None, None], positions]

    def odds_covariance(self, k: int) -> Array:
        """The same for the coefficients of its groups' log odds."""
        positions = self.groups[k].positions[:, self.groups[k].width :]
        return self.covariance[positions[:, :, None, None], positions]

    def share_variances(self, k: int) -> Array:
        """The variance of each group's estimated share, by the delta method."""
        groups = self.groups[k]
        priors, size = groups.priors, len(groups.table)
        by_odds = priors[:, None] * (np.eye(size)[:, :, None] - priors)
        slopes = by_odds @ groups.columns.T / priors.shape[1]
        return np.einsum("sgc,gche,she->s", slopes, self.odds_covariance(k), slopes, optimize=True)

    def posterior_covariances(self) -> list[Array]:
        """For each factor, its levels'. Those of exact groups allow for the points' errors too."""
        stacks = [own.posterior()[1] for own in self.groups]
        for k, own in enumerate(self.groups):
            if own.levels is None:
                operands = own.masses, self.point_covariance(k), own.masses
                stacks[k] += np.einsum("gl,gahb,hl->lab", *operands, optimize=True)
        return stacks

    def predictor_uncertainty(
        self, n_coefficients: int, entries: Sequence[tuple[Array, Array, Groups | None]]
    ) -> tuple[Array, Array]:
        """The gradient of each row's effects by the coefficients, and their variance given those.

        For each factor, `entries` has each row's level, which is negative if new; its multipliers;
        and the groups that the new levels may be in.
        """
        n_rows = len(entries[0][0])
        gradient, variance = np.zeros((n_rows, len(self.covariance))), np.zeros(n_rows)
        for groups, (levels, z, prior) in zip(self.groups, entries, strict=True):
            is_new, masses = levels < 0, groups.masses[:, levels]
            if prior is not None:
                masses[:, is_new] = prior.priors
            slopes = np.zeros((*groups.table.shape, n_rows))
            covariances = moments(Components(masses, groups.points[:, :, None]))[1] + groups.within
            if groups.levels is None:
                slopes[:, : groups.width] = masses[:, None] * z.T
            else:
                seen = levels[~is_new]
                covariances[~is_new] = groups.levels.covariances[seen]
                gradient[~is_new] += np.einsum("la,laj->lj", z[~is_new], groups.levels.slopes[seen])
            if prior is not None:
                slopes[:, :, is_new] = np.einsum("agcl,la->gcl", prior.mean_slopes(), z[is_new])
            gradient[:, groups.positions.ravel()] += slopes.reshape(groups.table.size, n_rows).T
            variance += np.einsum("la,lab,lb->l", z, covariances, z)
        across = self.covariance[:, :n_coefficients]
        regression = across @ positive_inverse(across[:n_coefficients])
        left = self.covariance - regression @ across.T
        return gradient @ regression, variance + ((gradient @ left) * gradient).sum(axis=1).clip(0)

    @classmethod
    def of(cls, at: Position, trial: Trial) -> MixtureFit:
        redundancy, n = at.context.redundancy, len(at.coefficients)
        change, jacobian = redundancy.centring(n, at.groups)
        model, groups = QuadraticModel(at, _FINAL_COUPLING_ACCURACY), []
        slopes = model.level_slopes() if any(map(len, model.roots)) else []
        for k, (own, positions) in enumerate(zip(at.posteriors, model.tables, strict=True)):
            levels, table = None, own.groups.table + change[positions]
            if own.integral is not None:
                means, covariances = moments(own.best.components(replace(own.groups, table=table)))
                levels = LevelEffects(means, covariances, slopes[k])
            given = table, own.groups.columns, own.probabilities, positions, *_faults(own), levels
            groups.append(FittedGroups(*given, root=own.groups.root))
        return cls(
            at.coefficients + change[:n],
            groups,
            trial.bound - trial.credit,
            trial.n_params,
            jacobian @ model.covariance() @ jacobian.T,
            dependence(at.context.problem.rows, at.sums.weights, at.posteriors),
        )


def _faults(posterior: Posterior) -> tuple[bool, bool]:
    """Whether a group is redundant, and whether one has an infinite point."""
    masses, points = posterior.probabilities, posterior.groups.points
    is_empty = masses.sum(axis=1) < _REDUNDANT_LEVELS
    curvature = np.einsum("gl,gabl->gab", masses, posterior.sums.curvature)
    # What a group's levels would lose by taking another's point.
    gaps = points[:, None] - points
    losses = np.einsum("gha,gab,ghb->gh", gaps, curvature, gaps) / 2
    np.fill_diagonal(losses, np.inf)
    has_duplicates = (np.maximum(losses, losses.T) < _REDUNDANT_GAIN).any()
    is_flat = np.linalg.eigvalsh(curvature)[:, 0] < _INFINITE_ERROR**-2
    return bool(has_duplicates or is_empty.any()), bool((is_flat & ~is_empty).any())
