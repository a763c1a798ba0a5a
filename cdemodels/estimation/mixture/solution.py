"""What a finished mixture keeps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Position, Shape
from cdemodels.estimation.mixture.coupling import entanglement
from cdemodels.estimation.mixture.groups import Groups, moments
from cdemodels.estimation.mixture.posterior import Posterior
from cdemodels.estimation.mixture.sizes import Trial
from cdemodels.rows.protocol import Components

# From this share of a slope's precision, that prior is what holds it.
_PRIOR_SHARE = 0.02
# Squared residuals of the solve for how levels move one another: for a step, and a covariance.
_FINAL_COUPLING_ACCURACY = 1e-8
# A point is spare if merging it with another costs less log-likelihood, or it has fewer levels.
_SPARE_GAIN, _SPARE_LEVELS = 0.01, 0.05
# A standard error from which a point is running to infinity, on the link's scale.
_RUNAWAY_ERROR = 10.0


class LevelEffects(NamedTuple):
    """Each level's posterior where levels vary within groups, with the levels first.

    `slopes` are the derivatives of `means` by the parameters of `MixtureFit.covariance`.
    """

    means: Array
    covariances: Array
    slopes: Array


@dataclass(frozen=True)
class FittedGroups(Groups):
    """Groups, with each level's posterior over them. It answers as a pooled fit's `Mixture` does.

    Attributes
    ----------
    masses
        (points, levels).
    positions
        Where the entries of `table` stand in the joint covariance.
    has_spare
        Whether a point is empty, or the data cannot tell two apart.
    has_runaway
        Whether a point is on its way to infinity.
    levels
        None if the groups are exact, when `masses` say it all.
    """

    masses: Array
    positions: Array
    has_spare: bool
    has_runaway: bool
    levels: LevelEffects | None = None

    def is_separated(self, covariance: Array) -> bool:
        """Whether a contrast of the membership slopes owes much of its precision to the ridge."""
        slopes = self.positions[:, self.width + 1 :]
        contrasts = np.kron(np.eye(len(slopes)) - 1 / len(slopes), np.eye(slopes.shape[1]))
        own = contrasts @ covariance[np.ix_(slopes.ravel(), slopes.ravel())] @ contrasts
        return bool((np.linalg.eigvalsh(own) * tuning.MEMBERSHIP_RIDGE > _PRIOR_SHARE).any())

    def probabilities(self) -> Array:
        return self.masses.T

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
        On the log of the likelihood with M in place of the log-density. Exact if `is_exact`.
    covariance
        Of the coefficients, all the tables, and then the free entries of any roots.
    entanglement
        How far the levels' memberships are from being independent. See `coupling.entanglement`.
    """

    coefficients: Array
    groups: list[FittedGroups]
    bound: float
    n_params: int
    covariance: Array
    entanglement: float

    @property
    def is_exact(self) -> bool:
        return sum(len(own.table) > 1 or own.root is not None for own in self.groups) <= 1

    @property
    def is_regular(self) -> bool:
        """Whether every group is needed and finite, so that the covariance means something."""
        return not any(own.has_spare or own.has_runaway for own in self.groups)

    @classmethod
    def of(cls, at: Position, trial: Trial) -> MixtureFit:
        redundancy, n = at.terrain.redundancy, len(at.coefficients)
        change, jacobian = redundancy.centring(n, at.groups)
        shape, groups = Shape(at, _FINAL_COUPLING_ACCURACY), []
        slopes = shape.level_slopes() if any(map(len, shape.roots)) else []
        for k, (own, positions) in enumerate(zip(at.posteriors, shape.tables, strict=True)):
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
            jacobian @ shape.covariance() @ jacobian.T,
            entanglement(at.terrain.problem.rows, at.sums.weights, at.posteriors),
        )


def _faults(posterior: Posterior) -> tuple[bool, bool]:
    masses, points = posterior.probabilities, posterior.groups.points
    is_empty = masses.sum(axis=1) < _SPARE_LEVELS
    curvature = np.einsum("gl,gabl->gab", masses, posterior.sums.curvature)
    # What a group's levels would lose by taking another's point.
    gaps = points[:, None] - points
    losses = np.einsum("gha,gab,ghb->gh", gaps, curvature, gaps) / 2
    np.fill_diagonal(losses, np.inf)
    has_twins = (np.maximum(losses, losses.T) < _SPARE_GAIN).any()
    is_flat = np.linalg.eigvalsh(curvature)[:, 0] < _RUNAWAY_ERROR**-2
    return bool(has_twins or is_empty.any()), bool((is_flat & ~is_empty).any())
