"""Quadrature rules for a posterior that has been standardised at its mode."""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from cdemodels._base.types import Array
from cdemodels._runtime.panels import HALF, padded

# The numbers of nodes that an axis may have, and the most for all of a level's axes together.
SIZES = (3, 5, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
MOST_NODES = 2048
# With more axes, even the fewest nodes are too many.
MOST_AXES = int(math.log(MOST_NODES, SIZES[0]))
# A posterior that needs this many nodes is very skewed, and the trapezoid rule suits it better.
_STRETCHED_FROM = 20
# Its steps widen outwards at this rate, which is the best for binary and count levels with SDs of 4
# to 8.
_STRETCH = 0.6
# The error that counts as `covered`. It is small, because extrapolation multiplies it.
_COVERED_ERROR = 1e-5


class Rule(NamedTuple):
    """The integral of f(x) / sqrt(2 pi) along each axis is ``exp(log_weights) @ f(nodes)``.

    It still holds for a normal curve that is off centre by as much as `covered`, on each axis.
    """

    nodes: Array
    log_weights: Array
    covered: Array


@cache
def rule_1d(size: int) -> Rule:
    """Nodes on one axis, symmetric about zero."""
    if size < _STRETCHED_FROM:
        nodes, weights = hermegauss(size)
        weights *= np.exp(nodes**2 / 2)
    else:
        reach = math.asinh(_STRETCH * (6.5 + size / 8))
        grid, step = np.linspace(-reach, reach, size, retstep=True)
        nodes, weights = np.sinh(grid) / _STRETCH, np.cosh(grid) * step / _STRETCH
    weights /= math.sqrt(2 * math.pi)
    shifts = np.linspace(0, nodes[-1], 200)
    errors = np.abs(np.exp(-((nodes - shifts[:, None]) ** 2) / 2) @ weights - 1)
    return Rule(nodes, np.log(weights), shifts[np.argmax(errors > _COVERED_ERROR)])


@cache
def normal_rule(size: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for an expectation under the standard normal."""
    nodes, weights = hermegauss(size)
    return nodes, weights / weights.sum()


@cache
def grid_rule(sizes: tuple[int, ...]) -> Rule:
    """(axes, nodes), in half panels: the product of one-dimensional rules."""
    axes = [rule_1d(size) for size in sizes]
    nodes = np.reshape(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij"), (len(sizes), -1))
    log_weights = reduce(np.add.outer, [axis.log_weights for axis in axes]).ravel()
    spare = (0, padded(len(log_weights), HALF) - len(log_weights))
    log_weights = np.pad(log_weights, spare, constant_values=-np.inf)
    return Rule(
        np.pad(nodes, [(0, 0), spare]), log_weights, np.array([axis.covered for axis in axes])
    )


def fewest_nodes(width: int, is_moved: bool) -> tuple[int, ...]:
    """A half panel costs no more than one node. It is too few for a posterior that is moved far."""
    if width > 1:
        return (SIZES[is_moved and width <= 3],) * width
    return (2 * HALF if is_moved else HALF,)


def finer(sizes: tuple[int, ...], axis: int) -> tuple[int, ...] | None:
    """The next size up on one axis, if there is one."""
    # One node more would say too little of the error.
    least = sizes[axis] + (HALF if len(sizes) == 1 else 2)
    larger = next((size for size in SIZES if size >= least), MOST_NODES + 1)
    sizes = (*sizes[:axis], larger, *sizes[axis + 1 :])
    return sizes if math.prod(sizes) <= MOST_NODES else None
