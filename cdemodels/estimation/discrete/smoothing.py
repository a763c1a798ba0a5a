"""The paper's Algorithm 2: each effect becomes its mean under a pseudo-posterior on the support."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.threads import map_threads
from cdemodels.estimation.discrete.quantise import level_blocks, with_products
from cdemodels.estimation.discrete.support import Locations, Support
from cdemodels.estimation.discrete.sweeps import DiscreteFit
from cdemodels.estimation.solve.newton import FixedFit, fit_given_effects
from cdemodels.rows.problem import Problem

# Chebyshev nodes for a level's likelihood, and more for each unit of eta that the points span.
_CHEBYSHEV_NODES, _NODES_PER_UNIT = 10, 2


class PseudoPosterior:
    """Each level's likelihood at each point of one factor, with the others at their points.

    For one effect that likelihood is a smooth curve. It is interpolated from a few Chebyshev
    nodes, so that the number of passes over the rows does not grow with the number of points.
    """

    def __init__(self, problem: Problem, fit: DiscreteFit, k: int) -> None:
        rows, family = problem.rows, problem.family
        self.points = points = fit.supports[k].points
        nodes, self._to_points = points, None
        low, high = points.min(), points.max()
        reach = (high - low) * rows.largest_multiplier(k)
        n_nodes = int(_CHEBYSHEV_NODES + _NODES_PER_UNIT * reach)
        if family.is_location_scale:
            n_nodes = 3  # The likelihood is a parabola.
        if points.shape[1] == 1 and n_nodes < len(points) and high > low:
            angles = np.pi * (np.arange(n_nodes) + 0.5) / n_nodes
            nodes = ((high + low + (high - low) * np.cos(angles)) / 2)[:, None]
            targets = np.arccos(np.clip((2 * points[:, 0] - high - low) / (high - low), -1, 1))
            degrees = np.arange(n_nodes)
            to_series = np.cos(np.outer(angles, degrees)) * np.where(degrees, 2, 1) / n_nodes
            self._to_points = to_series @ np.cos(np.outer(degrees, targets))
        effects, heights = rows.layout.join([support.effects for support in fit.supports]), []
        for node in nodes:
            rows.layout.factors[k].of(effects)[:] = node
            sums = rows.sums(family, fit.coefficients, effects, by_coefficient=False)
            heights.append(sums.level_objective[k])
        self._heights = np.column_stack(heights)

    def probabilities(self, levels: slice = slice(None)) -> Array:
        heights = self._heights[levels]
        if self._to_points is not None:
            heights = heights @ self._to_points
        weights = heights - heights.max(axis=1, keepdims=True)
        np.exp(weights, out=weights)
        return np.divide(weights, weights.sum(axis=1, keepdims=True), out=weights)

    def moments(self) -> tuple[Array, Array]:
        """Each level's mean and covariance."""
        features, width = with_products(self.points), self.points.shape[1]
        chunks = level_blocks(len(self._heights), len(self.points))
        both = np.vstack(map_threads(lambda levels: self.probabilities(levels) @ features, chunks))
        means = both[:, :width]
        return means, both[:, width:].reshape(-1, width, width) - means[:, :, None] * means[:, None]


def smooth(problem: Problem, fit: DiscreteFit) -> tuple[FixedFit, Array, list[Support]]:
    """The refitted coefficients, the smoothed effects, and the supports shifted along with them."""
    means = [PseudoPosterior(problem, fit, k).moments()[0] for k in range(len(fit.supports))]
    locations = Locations(problem, len(fit.coefficients))
    coefficients, supports, means = locations.centre(fit.coefficients, fit.supports, means)
    effects = problem.rows.layout.join(means)
    return fit_given_effects(problem, coefficients, effects), effects, supports
