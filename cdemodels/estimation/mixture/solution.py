"""What a finished mixture keeps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Position, Shape
from cdemodels.estimation.mixture.coupling import entanglement
from cdemodels.estimation.mixture.groups import Groups, Posterior, moments
from cdemodels.estimation.mixture.redundancy import table_positions
from cdemodels.estimation.mixture.sizes import Sizes, Trial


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
    """

    masses: Array
    positions: Array
    has_spare: bool
    has_runaway: bool

    def is_separated(self, covariance: Array) -> bool:
        """Whether a contrast of the membership slopes owes much of its precision to the ridge."""
        slopes = self.positions[:, self.width + 1 :]
        contrasts = np.kron(np.eye(len(slopes)) - 1 / len(slopes), np.eye(slopes.shape[1]))
        own = contrasts @ covariance[np.ix_(slopes.ravel(), slopes.ravel())] @ contrasts
        return bool((np.linalg.eigvalsh(own) * tuning.MEMBERSHIP_RIDGE > tuning.PRIOR_SHARE).any())

    def probabilities(self) -> Array:
        return self.masses.T

    def members(self) -> Array:
        return self.masses.argmax(axis=0)

    def posterior(self) -> tuple[Array, Array]:
        """Each level's mean effect and its covariance, given the parameters."""
        return moments(self.points, self.masses)


@dataclass(frozen=True)
class MixtureFit:
    """The solution, centred.

    Attributes
    ----------
    bound
        On the log of the likelihood with M in place of the log-density. Exact if `is_exact`.
    covariance
        Of the coefficients and all the tables.
    entanglement
        How far the levels' memberships are from being independent. See `coupling.entanglement`.
    trials
        How each set of sizes that was tried came out.
    """

    coefficients: Array
    groups: list[FittedGroups]
    bound: float
    n_params: int
    covariance: Array
    entanglement: float
    trials: dict[Sizes, Trial]

    @property
    def is_exact(self) -> bool:
        return sum(len(own.table) > 1 for own in self.groups) <= 1

    @classmethod
    def of(cls, at: Position, trials: dict[Sizes, Trial]) -> MixtureFit:
        redundancy, n = at.terrain.redundancy, len(at.coefficients)
        change, jacobian = redundancy.centring(n, at.groups)
        covariance = Shape(at, tuning.FINAL_COUPLING_ACCURACY).covariance()
        groups = [
            FittedGroups(
                own.groups.table + change[positions],
                own.groups.columns,
                own.probabilities,
                positions,
                *_faults(own),
            )
            for own, positions in zip(at.posteriors, table_positions(n, at.groups), strict=True)
        ]
        return cls(
            at.coefficients + change[:n],
            groups,
            at.bound,
            redundancy.n_params(n, at.groups),
            jacobian @ covariance @ jacobian.T,
            entanglement(at.terrain.problem.rows, at.sums.weights, at.posteriors),
            trials,
        )


def _faults(posterior: Posterior) -> tuple[bool, bool]:
    masses, points = posterior.probabilities, posterior.groups.points
    is_empty = masses.sum(axis=1) < tuning.SPARE_LEVELS
    curvature = np.einsum("gl,gabl->gab", masses, posterior.sums.curvature)
    # What a group's levels would lose by taking another's point.
    gaps = points[:, None] - points
    losses = np.einsum("gha,gab,ghb->gh", gaps, curvature, gaps) / 2
    np.fill_diagonal(losses, np.inf)
    has_twins = (np.maximum(losses, losses.T) < tuning.SPARE_GAIN).any()
    is_flat = np.linalg.eigvalsh(curvature)[:, 0] < tuning.RUNAWAY_ERROR**-2
    return bool(has_twins or is_empty.any()), bool((is_flat & ~is_empty).any())
