"""The sums over the rows, averaged over the effects that their levels may have."""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.mixture.groups import moments
from cdemodels.estimation.mixture.within import inner
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Components, MixtureSums, PointSums


def averaged_sums(
    problem: Problem, coefficients: Array, effects: Sequence[Components], n_nodes: int
) -> MixtureSums:
    """As `Passes.mixture_sums`. A gaussian M is quadratic, so one ordinary pass gives them all."""
    rows, family = problem.rows, problem.family
    if not family.is_location_scale:
        return rows.mixture_sums(family, coefficients, effects, n_nodes)
    means, covariances = zip(*map(moments, effects), strict=True)
    sums, n = rows.sums(family, coefficients, rows.layout.join(means)), len(coefficients)
    # What the effects' posterior variance adds to half the squared residuals. The log variance is
    # the last coefficient.
    added = sum(map(np.vdot, sums.curvature, covariances)) / 2
    sums.gradient[-1] += added
    sums.information[-1, -1] += added
    by_factor = []
    for k, (factor, own) in enumerate(zip(rows.layout.factors, effects, strict=True)):
        gaps, at_mean = own.means - means[k].T, factor.of(sums.score).T
        curvature = sums.curvature[k].transpose(1, 2, 0)
        score = at_mean - np.einsum("abl,gbl->gal", curvature, gaps)
        height = np.einsum("gal,gal->gl", gaps, (at_mean + score) / 2)
        if own.covariances is not None:
            height -= inner(own.covariances, curvature) / 2
        cross = np.empty((len(gaps), factor.width, n, factor.n_levels))
        cross[0] = factor.of(sums.cross)[:, :, :n].transpose(1, 2, 0)
        cross[1:], cross[:, :, -1] = cross[0], score
        gradient = np.einsum("gal,ajl->gjl", -gaps, cross[0])
        gradient[:, -1] = -height
        curvature = np.broadcast_to(curvature, (len(gaps), *curvature.shape))
        by_factor.append(PointSums(height, gradient, score, curvature, cross))
    objective = sums.objective - float(added)
    return MixtureSums(objective, sums.gradient, sums.information, by_factor, sums.weights)
