"""A normal posterior for each level's effects, over which a response can be averaged.

The reported effects rest on a quadratic expansion of each level's log-likelihood. With few events
that is poor, and the average of exp(effect) comes out up to 15% too high. The Gaussian variational
approximation averages the score and the curvature over the posterior itself. At its solution the
averaged predictions of a level's rows add up to within about 3% of the exact posterior's.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem

# The Gauss-Hermite nodes along an axis: one, and another for each of these below its variance.
_VARIANCES_FOR_A_NODE = (0.01, 0.25, 0.8, 1.6, 3.0, 5.0)
_MOST_PASSES, _N_SWEEPS = 48, 2


def variational_posterior(
    problem: Problem, state: State, start: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """The effects' means and each factor's covariances, from those in `state` and `start`."""
    layout, effects, stacks = problem.rows.layout, state.effects.copy(), list(start)
    roots = CovarianceSpace(layout).roots(state.covariances)
    for k in list(layout.order) * _N_SWEEPS:
        factor, axes = layout.factors[k], _axes(problem, stacks)
        if not any(own == k for own, _, _ in axes):
            continue
        score, curvature = 0.0 * factor.of(effects), 0.0 * stacks[k]
        for point in product(*(zip(*rule, strict=True) for _, _, rule in axes)):
            moved, weight = effects.copy(), math.prod(weight for _, weight in point)
            for (own, direction, _), (node, _) in zip(axes, point, strict=True):
                layout.factors[own].of(moved)[:] += node * direction
            sums = problem.rows.sums(
                problem.family, state.coefficients, moved, by_coefficient=False
            )
            score += weight * factor.of(sums.score)
            curvature += weight * sums.curvature[k]
        curvature = problem.concave(curvature)
        whitened = blocks.congruence(roots[k].T, curvature) + np.eye(factor.width)
        stacks[k] = blocks.congruence(roots[k], blocks.invert(whitened)[0])
        linear = score + blocks.apply(curvature, factor.of(effects))
        factor.of(effects)[:] = blocks.apply(stacks[k], linear)
    return effects, stacks


def _axes(problem: Problem, stacks: list[Array]) -> list[tuple[int, Array, tuple[Array, Array]]]:
    """Each principal axis that needs nodes: its factor, each level's step, and its rule."""
    found, sizes = [], []
    for k, (factor, stack) in enumerate(zip(problem.rows.layout.factors, stacks, strict=True)):
        values, vectors = (
            (stack[:, 0], np.ones_like(stack)) if factor.width == 1 else np.linalg.eigh(stack)
        )
        for a, variance in enumerate(factor.mean(values)):
            found.append((k, vectors[:, :, a] * np.sqrt(values[:, a, None].clip(0))))
            sizes.append(1 + int(np.searchsorted(_VARIANCES_FOR_A_NODE, variance)))
    while math.prod(sizes) > _MOST_PASSES:
        sizes[int(np.argmax(sizes))] -= 1
    rules = map(np.polynomial.hermite_e.hermegauss, sizes)
    return [
        (k, direction, (nodes, weights / weights.sum()))
        for (k, direction), (nodes, weights) in zip(found, rules, strict=True)
        if len(nodes) > 1
    ]
