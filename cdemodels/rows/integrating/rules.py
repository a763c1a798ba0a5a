"""Quadrature rules for a posterior that has been standardised at its mode."""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from cdemodels._runtime.panels import HALF, padded
from cdemodels._types import Array

# The numbers of nodes that an axis may have, and the most for all of a level's axes together.
SIZES = (3, 5, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
MOST_NODES = 2048
# From this size the posterior is a cliff beside a long slope, on which Hermite's nodes are wasted.
_STRETCHED_FROM = 20
# Trapezoids then widen by this rate. It is the best for binary and count levels with SDs of 4 to 8.
_STRETCH = 0.6


class Rule(NamedTuple):
    """The integral of f(x) / sqrt(2 pi) along each axis is ``exp(log_weights) @ f(nodes)``."""

    nodes: Array
    log_weights: Array


@cache
def line_rule(size: int) -> Rule:
    """Nodes on one axis, symmetric about zero."""
    if size < _STRETCHED_FROM:
        nodes, weights = hermegauss(size)
        return Rule(nodes, np.log(weights / weights.sum()) + nodes**2 / 2)
    reach = math.asinh(_STRETCH * (6.5 + size / 8))
    grid, step = np.linspace(-reach, reach, size, retstep=True)
    weights = np.cosh(grid) * step / _STRETCH / math.sqrt(2 * math.pi)
    return Rule(np.sinh(grid) / _STRETCH, np.log(weights))


@cache
def grid_rule(sizes: tuple[int, ...]) -> Rule:
    """(axes, nodes), in half panels: the product of line rules, while that is affordable."""
    if math.prod(sizes) > MOST_NODES:
        return _scattered_rule(len(sizes))
    lines = [line_rule(size) for size in sizes]
    nodes = np.reshape(
        np.meshgrid(*(line.nodes for line in lines), indexing="ij"), (len(sizes), -1)
    )
    log_weights = reduce(np.add.outer, [line.log_weights for line in lines]).ravel()
    spare = (0, padded(len(log_weights), HALF) - len(log_weights))
    return Rule(np.pad(nodes, [(0, 0), spare]), np.pad(log_weights, spare, constant_values=-np.inf))


def _scattered_rule(width: int) -> Rule:
    """Mirrored Sobol points, with exactly a normal's first three moments."""
    from scipy.stats import norm, qmc

    half = norm.ppf(qmc.Sobol(width, seed=0).random(MOST_NODES // 2)).T
    nodes = np.hstack([half, -half])
    nodes = np.linalg.solve(np.linalg.cholesky(nodes @ nodes.T / MOST_NODES), nodes)
    return Rule(np.ascontiguousarray(nodes), (nodes**2).sum(axis=0) / 2 - math.log(MOST_NODES))


def fewest_nodes(width: int) -> tuple[int, ...]:
    """A half panel costs no more than one node."""
    return (HALF,) if width == 1 else (SIZES[0],) * width


def finer(sizes: tuple[int, ...], axis: int) -> tuple[int, ...] | None:
    """The next size up on one axis, if there is one."""
    # One node more would say too little of the error.
    least = sizes[axis] + (HALF if len(sizes) == 1 else 2)
    larger = next((size for size in SIZES if size >= least), MOST_NODES + 1)
    sizes = (*sizes[:axis], larger, *sizes[axis + 1 :])
    return sizes if math.prod(sizes) <= MOST_NODES else None
