"""Supports and memberships, and the linear system of the coefficients and support points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.blocks import NOTHING, multiply_panels
from cdemodels._runtime.matrices import positive_inverse
from cdemodels._runtime.panels import panel_zeros
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.conjugate_gradients import column_products, conjugate_gradients
from cdemodels.rows.layout import Factor
from cdemodels.rows.levels import ByLevel
from cdemodels.rows.problem import Problem
from cdemodels.rows.protocol import Sums, unit_sums
from cdemodels.rows.shared_effects import SharedEffects

# Ridge penalties on the effects: one identifies their mean, and one holds infinite points near 10.
_LOCATING_RIDGE, _BOUNDING_RIDGE = 1e-9, 1e-4


@dataclass(frozen=True)
class Support:
    """One factor's points, (G, width), and each level's point."""

    points: Array
    members: ByLevel

    @property
    def effects(self) -> Array:
        return self.points[self.members]

    @property
    def counts(self) -> Array:
        """Of the levels that are here."""
        return np.bincount(self.members, minlength=len(self.points))

    @property
    def shares(self) -> Array:
        return self.counts / len(self.members)

    def posterior(self) -> tuple[Array, Array]:
        """Each level's effects and their covariance, which is zero: its point counts as known."""
        width = self.points.shape[1]
        return self.effects, np.zeros((len(self.members), width, width))

    def sorted(self) -> Support:
        order = np.argsort(self.points[:, 0], kind="stable")
        return Support(self.points[order], np.argsort(order)[self.members])


def ridge(factor: Factor, problem: Problem) -> float:
    """A tiny penalty on each level's squared effect.

    It stands in for the paper's penalty, as it fixes the locations. Where a level's likelihood
    has no maximum it is larger, and bounds that level's point at about 10 on the link's scale.
    """
    has_discrete_slopes = factor.width > 1 and problem.family.kind != "continuous"
    unbounded = factor.extreme_share > 0 or has_discrete_slopes
    return _BOUNDING_RIDGE if unbounded else _LOCATING_RIDGE


class Locations:
    """Which shifts of a factor's effects the coefficients can take over, leaving eta as it is.

    Attributes
    ----------
    moves
        For each factor, (width, coefficients): the change in the coefficients that equals adding
        1 to an effect. `absorbed` says for which effects there is one.
    n_constraints
        How many of the support points' coordinates are redundant.
    """

    def __init__(self, problem: Problem, n_coefficients: int) -> None:
        rows, p = problem.rows, problem.rows.n_columns
        sums, total, self._factors = unit_sums(rows), rows.total_weight, rows.layout.factors
        gram = np.block([[sums.information, sums.gradient[:, None]], [sums.gradient, total]])
        size = p + problem.family.has_thresholds
        inverse = positive_inverse(gram[:size, :size])
        self.moves, self.absorbed, free_intercepts = [], [], 0
        for factor, curvature in zip(rows.layout.factors, sums.curvature, strict=True):
            by_level = factor.of(sums.score), factor.of(sums.cross), curvature
            means, cross, own = map(factor.sum, by_level)
            products = np.column_stack([cross[:, :p], means])[:, :size]
            fitted, squares = products @ inverse, np.diag(own)
            absorbed = (fitted * products).sum(axis=1) > squares * (1 - tuning.UNEXPLAINED)
            move = np.zeros((factor.width, n_coefficients))
            move[:, :p] = fitted[:, :p]
            if problem.family.has_thresholds:
                move[:, p:] = -fitted[:, p:]
            self.moves.append(move * absorbed[:, None])
            self.absorbed.append(absorbed)
            is_constant = means**2 > squares * total * (1 - tuning.UNEXPLAINED)
            free_intercepts += int((is_constant & ~absorbed).sum())
        self.n_constraints = int(sum(map(np.sum, self.absorbed))) + max(0, free_intercepts - 1)

    def centre(
        self, coefficients: Array, supports: Sequence[Support], effects: Sequence[Array] = ()
    ) -> tuple[Array, list[Support], list[Array]]:
        """Shift all three so as to centre each factor's effects, by default its support's."""
        effects = effects or [support.effects for support in supports]
        each = zip(self._factors, effects, self.absorbed, strict=True)
        shifts = [factor.mean(own) * mask for factor, own, mask in each]
        for shift, move in zip(shifts, self.moves, strict=True):
            coefficients = coefficients + shift @ move
        moved = [Support(s.points - by, s.members) for s, by in zip(supports, shifts, strict=True)]
        return coefficients, moved, list(map(np.subtract, effects, shifts))


class PointSystem:
    """The negative Hessian by the location coefficients, then every factor's points.

    Conjugate gradients only multiply by it, so a solve costs O(N) whatever the number of points.
    """

    def __init__(
        self, problem: Problem, sums: Sums, supports: Sequence[Support], n_locations: int
    ) -> None:
        self.rows = problem.rows
        self.sums, self.n, layout = sums, n_locations, problem.rows.layout
        edges = n_locations + np.cumsum([0] + [support.points.size for support in supports])
        self.size = int(edges[-1])
        self.spans = [slice(a, b) for a, b in pairwise(edges)]
        positions = np.empty(layout.size, np.intp)
        self.ridges, self._inverses = np.zeros((self.size, 1)), []
        for factor, support, span, curvature in zip(
            layout.factors, supports, self.spans, sums.curvature, strict=True
        ):
            firsts = span.start + support.members[:, None] * factor.width
            positions[factor.span] = (firsts + np.arange(factor.width)).ravel()
            counts = factor.sum_by(support.members, len(support.points))
            stack = factor.sum_by(support.members, len(support.points), curvature)
            own = ridge(factor, problem) * np.maximum(counts, 1)
            self.ridges[span, 0] = np.repeat(own, factor.width)
            stack = problem.concave(stack) + own[:, None, None] * np.eye(factor.width)
            self._inverses.append(blocks.invert(stack)[0])
        self.shared = SharedEffects(positions, self.size, self.spans[layout.lead])
        self._cross = self.shared.totals(sums.cross)[:, :n_locations]
        self._cross[:n_locations] = sums.information[:n_locations, :n_locations]
        self._fixed_inverse = positive_inverse(self._cross[:n_locations])
        self._no_elimination = np.zeros_like(sums.curvature[layout.lead])

    def _multiply(self, vectors: Array) -> Array:
        layout, effects = self.rows.layout, self.shared.expand(vectors)
        lead, rest = effects[: layout.lead_size], effects[layout.lead_size :]
        couplings = panel_zeros(*lead.shape)
        if len(rest):
            rest[:] = self.rows.eliminate(
                self.sums.weights, self._no_elimination, rest, given=lead, couplings=couplings
            )
        multiply_panels(self.sums.curvature[layout.lead], lead, couplings, couplings)
        lead[:] = couplings
        out = self.shared.totals(effects)
        out += self.ridges * vectors + self._cross @ vectors[: self.n]
        out[: self.n] += self._cross[self.n :].T @ vectors[self.n :]
        return out

    def _precondition(self, vectors: Array) -> Array:
        out = panel_zeros(*vectors.shape)
        out[: self.n] = self._fixed_inverse @ vectors[: self.n]
        for span, inverse in zip(self.spans, self._inverses, strict=True):
            multiply_panels(inverse, vectors[span], NOTHING, out[span])
        return out

    def solve(self, rhs: Array, accuracy: float) -> Array:
        """Solve to this share of each right-hand side's squared length, in standard errors."""
        residual = panel_zeros(*rhs.shape)
        residual[:, : rhs.shape[1]] = rhs
        solution = panel_zeros(*rhs.shape)
        lengths = column_products(residual, self._precondition(residual))
        limits = accuracy * lengths + tuning.NO_RESIDUAL
        conjugate_gradients(
            self._multiply, self._precondition, solution, residual, limits, scaled_limits=True
        )
        return solution[:, : rhs.shape[1]]
