"""Quadrature for each of the rest's levels, with all the other levels held at their modes."""

from collections.abc import Mapping

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime import blocks
from cdemodels._runtime.matrices import symmetric
from cdemodels.estimation.solve.newton import Mode
from cdemodels.families.base import Family
from cdemodels.rows.integrating.rules import Rule, rule_1d
from cdemodels.rows.protocol import Nodes1D

# The number of nodes for a factor whose wider posterior variances are below each limit. `llf` takes
# at least the second.
_NODES_BY_VARIANCE = ((0.05, 3), (1.0, 5), (2.5, 9), (6.0, 17), (float("inf"), 25))
# Integrating a factor moves the estimates by at most about a fifth of the norm of its levels'
# posterior variances, in standard errors. A large fit skips it if that norm is below this.
_NEGLIGIBLE_VARIANCES = 0.1


def n_nodes_needed(root: Array, curvature: Array, for_llf: bool, may_skip: bool) -> int:
    """The nodes that a factor needs, going by its wider posteriors. It may be none."""
    precisions = np.eye(len(root)) + blocks.congruence(root.T, curvature)
    variances = np.einsum("laa->l", blocks.congruence(root, blocks.invert(precisions)[0]))
    if may_skip and np.linalg.norm(variances) < _NEGLIGIBLE_VARIANCES:
        return 0
    wide, choices = variances @ variances / (variances.sum() + TINY), _NODES_BY_VARIANCE[for_llf:]
    return next((size for limit, size in choices if wide < limit), choices[-1][1])


class LevelIntegrals:
    """One-dimensional integrals along each axis of each level's posterior, for factors in `sizes`.

    Attributes
    ----------
    gain
        The sum of the logs of their integrals, each over that of its gaussian.
    decrement
        Twice what that includes of the levels being short of their modes.
    masses
        For each factor and axis, (nodes, levels): the posterior probabilities.
    shifts
        The whitened posterior means less the modes, flat.
    squares
        For each factor, what the integrals add to the sum of E bb'.
    """

    def __init__(self, family: Family, mode: Mode, sizes: Mapping[int, int]) -> None:
        self.mode, system, self.at = mode, mode.system, (family, mode.coefficients, mode.effects)
        self.gain, self.decrement, self.shifts = 0.0, 0.0, np.zeros(system.layout.size)
        self.squares = [np.zeros_like(root) for root in system.roots]
        axes = [
            (k, axis, rule_1d(size))
            for k, size in sizes.items()
            for axis in np.linalg.cholesky(system.block_inverses[k]).transpose(2, 0, 1)
        ]
        self.nodes = [
            Nodes1D(k, np.dot(axis, system.roots[k].T), np.delete(rule.nodes, len(rule.nodes) // 2))
            for k, axis, rule in axes
        ]
        heights = system.rows.log_integrands(self.at, system.sums, self.nodes) if axes else []
        self.masses = [self._integrate(*own, up) for own, up in zip(axes, heights, strict=True)]

    def _integrate(self, k: int, axis: Array, rule: Rule, heights: Array) -> Array:
        factor, nodes, centre = self.mode.system.layout.factors[k], rule.nodes, len(rule.nodes) // 2
        own = factor.of(self.mode.whitened)
        heights = np.insert(heights, centre, 0.0, axis=0) + rule.log_weights[:, None]
        heights -= np.outer(nodes, np.einsum("la,la->l", own, axis))
        heights -= np.outer(nodes**2 / 2, np.einsum("la,la->l", axis, axis))
        highest = heights.max(axis=0)
        masses = np.exp(heights - highest)
        totals = masses.sum(axis=0)
        masses /= totals
        self.gain += float((highest + np.log(totals)).sum())
        self.decrement += np.square(np.einsum("la,la->l", factor.of(self.mode.slope), axis)).sum()
        shifts = axis * (nodes @ masses)[:, None]
        factor.of(self.shifts)[:] += shifts
        self.squares[k] += 2 * symmetric(own.T @ shifts) + (axis.T * (nodes**2 @ masses - 1)) @ axis
        return np.delete(masses, centre, axis=0)
