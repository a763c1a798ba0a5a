"""What the bound loses by taking a level's posterior within its group as normal.

Each level loses little, but less the smaller the variance within groups is. Over many levels that
would favour spurious groups, so fits are compared with the loss put back.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.mixture.ascent import Position
from cdemodels.estimation.mixture.groups import normalised
from cdemodels.estimation.mixture.within import inner, times, transposed
from cdemodels.families.base import RowTerms, StandIn
from cdemodels.rows.integrating.rules import normal_rule
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Components

# Nodes along each axis, by the number of a level's effects. Four are the fewest that see skewness.
_NODES = {1: 7, 2: 4, 3: 4}
# On many rows fewer do, as only differences between fits of a few tenths matter.
_MOST_NODES_ON_MANY_ROWS = 5


@dataclass(frozen=True)
class _Held(StandIn):
    """The family with its own parameters held, so that a pass spares their derivatives."""

    held: Array

    def terms(self, y: Array, eta: Array, values: Array, weights: Array | None) -> RowTerms:
        return self.family.terms(y, eta, self.held, None)


def skewness_loss(at: Position) -> float:
    """What the bound gains if each factor's deviations are integrated by adaptive quadrature."""
    return sum(_gain(at, k) for k in range(len(at.groups)))


def _gain(at: Position, k: int) -> float:
    own, groups = at.posteriors[k], at.groups[k]
    deviations, covariances = own.variational.deviations, own.around.covariances
    if own.has_exact_gain or deviations is None or groups.width not in _NODES:
        return 0.0
    assert covariances is not None
    # Under a log or logit link, the third derivative is no larger than the second.
    variances = np.einsum("gaal->gl", covariances)
    reliability = times(own.raw.curvature, covariances)
    largest_loss = np.vdot(own.used, inner(reliability, transposed(reliability)) * variances) / 12
    if largest_loss < at.context.tol:
        return 0.0
    rows, n_nodes = at.context.problem.rows, _NODES[groups.width]
    if rows.total_rows > tuning.CHEAP_MIXTURE_ROWS:
        n_nodes = min(n_nodes, _MOST_NODES_ON_MANY_ROWS)
    axis, weights = normal_rule(n_nodes)
    standard = np.reshape(np.meshgrid(*[axis] * groups.width), (groups.width, -1))
    weights = reduce(np.outer, [weights] * groups.width).ravel()[:, None]
    nodes, log_ratios = deviations.nodes(standard)
    points = groups.points[:, None, :, None] + groups.root @ nodes
    n_levels, effects = points.shape[-1], [other.around for other in at.posteriors]
    masses = (own.used[:, None] * weights).reshape(-1, n_levels)
    effects[k] = Components(masses, points.reshape(-1, groups.width, n_levels))
    beta, values = np.split(at.coefficients, [rows.n_columns])
    context = replace(at.context, problem=Problem(rows, _Held(own.family, values)))
    heights = context.sums(beta, effects).by_factor[k].height
    heights = heights.reshape(log_ratios.shape) + log_ratios + np.log(weights)
    totals = normalised((heights + groups.log_priors[:, None]).reshape(-1, n_levels))[1]
    return own.gain_from(totals[0])
