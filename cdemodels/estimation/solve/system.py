"""The linear system of all the effects, A = I + L'Z'WZL, where effects are u = L b.

The lead factor is eliminated exactly. What is left, the Schur complement S of the rest, is
inverted if it is small, and otherwise only multiplied by.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.blocks import NOTHING, multiply_panels
from cdemodels._runtime.matrices import cholesky, inverse_root, symmetric
from cdemodels._runtime.panels import WIDTH, panel_empty, panel_zeros
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.threads import spans
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.conjugate_gradients import conjugate_gradients
from cdemodels.rows.protocol import Leverages, Passes, Sums

# S is inverted at every iteration if it has at most this size; or this one, and this size x rows.
_INVERTED_SIZES = 64, 400, 1.5e6
# Lead levels that are enough for a preconditioner's average.
_PRECONDITIONING_LEVELS = 1024


def is_small(rows: Passes, limits: tuple[int, int, float] = _INVERTED_SIZES) -> bool:
    """Whether forming S, by default at every iteration, costs no more than iterating on it."""
    size, (always, largest, work) = rows.layout.rest_size, limits
    return size <= always or (size <= largest and size * rows.nobs <= work)


class Solution(NamedTuple):
    """A^-1 times the right-hand sides, and S^-1 times the probes.

    Attributes
    ----------
    vectors
        A^-1 rhs.
    forms
        rhs' A^-1 rhs, with an error of second order in the residuals.
    rest, residual
        For the rest's effects alone: the right-hand sides' columns, then the probes'.
    converged
        Whether every limit was met.
    """

    vectors: Array
    forms: Array
    rest: Array
    residual: Array
    converged: bool


class EffectsSystem:
    """A at one set of row weights and one root L per factor.

    `level_weights` multiplies each level's prior term, for the bootstrap.
    """

    def __init__(
        self, rows: Passes, sums: Sums, roots: Sequence[Array], level_weights: Array | None = None
    ) -> None:
        self.rows, self.layout, self.sums, self.roots = rows, rows.layout, sums, roots
        self._level_weights = level_weights
        self._stacked = [np.ascontiguousarray(root[None]) for root in roots]
        self.transposed = [np.ascontiguousarray(root.T[None]) for root in roots]
        lead = self.layout.lead
        self.lead_inverse, self._own_logdet = self._invert(lead, sums.curvature[lead])
        self.lead_covariance = blocks.congruence(roots[lead], self.lead_inverse)
        self.is_small = is_small(rows)

    def _invert(self, k: int, curvature: Array) -> tuple[Array, float]:
        factor = self.layout.factors[k]
        prior, floor = np.eye(factor.width), np.array(tuning.LEAST_PRECISION)
        if self._level_weights is not None:
            prior = prior * factor.of(self._level_weights)[:, :, None]
            floor = floor * prior[:, 0, 0]
        return blocks.invert(prior + blocks.congruence(self.roots[k].T, curvature), floor)

    @cached_property
    def lead_logdet(self) -> float:
        return float(self.layout.factors[self.layout.lead].total(self._own_logdet))

    @cached_property
    def level_inverses(self) -> list[Array]:
        """For each factor, the inverses of its diagonal blocks of A."""
        return [
            self.lead_inverse if k == self.layout.lead else self._invert(k, curvature)[0]
            for k, curvature in enumerate(self.sums.curvature)
        ]

    def mean_reliability(self, k: int) -> Array:
        """The share of each of factor k's prior variances that a mean level's own rows remove."""
        unlearnt = self.layout.factors[k].mean(self.level_inverses[k])
        return (1 - np.diag(unlearnt)).clip(tuning.LEAST_RELIABILITY)

    @cached_property
    def _diagonal(self) -> dict[int, tuple[Array, float]]:
        taken = self.rows.eliminated_blocks(self.sums.weights, self.lead_covariance)
        diagonal = {k: self._invert(k, self.sums.curvature[k] - taken[k]) for k in taken}
        return diagonal | {self.layout.lead: (self.lead_inverse, self.lead_logdet)}

    @cached_property
    def block_inverses(self) -> list[Array]:
        """For each factor, the inverses of its diagonal blocks once the lead is eliminated."""
        return [self._diagonal[k][0] for k in range(len(self.roots))]

    @property
    def block_logdet(self) -> float:
        """logdet(A) if S had nothing off its diagonal blocks. An upper bound."""
        return sum(logdet for _, logdet in self._diagonal.values())

    def multiply_rest(
        self, stacks: Sequence[Array], vectors: Array, addend: Array = NOTHING
    ) -> Array:
        out = panel_empty(*vectors.shape)
        for k in self.layout.rest:
            span = self.layout.rest_span(k)
            multiply_panels(stacks[k], vectors[span], addend[span], out[span])
        return out

    def eliminate(self, vectors: Array, **how: Any) -> Array:
        """`Passes.eliminate` for whitened vectors over the rest."""
        effects = self.multiply_rest(self._stacked, vectors)
        return self.rows.eliminate(self.sums.weights, self.lead_covariance, effects, **how)

    def multiply(self, vectors: Array, given: Array = NOTHING) -> Array:
        """S times vectors over the rest, plus the push of `given` lead effects."""
        product = self.eliminate(vectors, given=given)
        if self._level_weights is not None:
            vectors = vectors * self._level_weights[self.layout.lead_size :, None]
        return self.multiply_rest(self.transposed, product, vectors)

    def precondition(self, vectors: Array) -> Array:
        return self.multiply_rest(self.block_inverses, vectors)

    @cached_property
    def _shifts(self) -> tuple[Array, Array]:
        """Vectors that shift all of a factor's levels alike, and them times their part of S^-1.

        The lead can undo such a shift at no cost in fit, so the diagonal blocks overstate its
        curvature most. Treating it apart about halves the iterations.
        """
        layout, rows = self.layout, self.rows
        n_lead, size = layout.lead_width, sum(layout.factors[k].width for k in layout.rest)
        shifts, counts = np.zeros((size, layout.rest_size)), np.empty(size)
        root = np.zeros((size, size))
        for k in layout.rest:
            factor = layout.factors[k]
            slots = slice(factor.slots.start - n_lead, factor.slots.stop - n_lead)
            root[slots, slots], counts[slots] = self.roots[k], factor.n_levels
            for a in range(factor.width):
                shifts[slots.start + a, layout.rest_span(k)][a :: factor.width] = 1.0
        # What the lead cannot undo: its prior's resistance, and multipliers that it does not have.
        lead = layout.factors[layout.lead]
        sample = lead.every(1 + lead.total_levels // _PRECONDITIONING_LEVELS)
        curvature = self.sums.curvature[layout.lead][sample]
        resistance = lead.whole(
            curvature - blocks.sandwich(curvature, self.lead_covariance[sample])
        )
        products = rows.multiplier_products
        whitening = inverse_root(products[:n_lead, :n_lead], tuning.NEGLIGIBLE)
        shared = whitening @ (whitening.T @ products[:n_lead, n_lead:])
        unshared = products[n_lead:, n_lead:] - products[n_lead:, :n_lead] @ shared
        weight = np.trace(self.sums.mean_curvature[layout.lead]) / n_lead
        left = shared.T @ blocks.mean_block(resistance) @ shared + weight * unshared
        coarse = np.diag(counts) + lead.total_levels * root.T @ left @ root
        return shifts, shifts.T @ np.linalg.inv(coarse)

    def _precondition_with_shifts(self, vectors: Array) -> Array:
        transposed, solved = self._shifts
        out = panel_empty(*vectors.shape)
        np.dot(solved, transposed @ vectors, out=out)
        for k in self.layout.rest:
            span = self.layout.rest_span(k)
            multiply_panels(self.block_inverses[k], vectors[span], out[span], out[span])
        return out

    @cached_property
    def _schur(self) -> Array:
        """S itself, which costs one pass for every eight panels."""
        size = self.layout.rest_size
        matrix = np.empty((size, size))
        for span in spans(size, 8 * WIDTH):
            width = span.stop - span.start
            identity = panel_zeros(size, width)
            identity[span, :width] = np.eye(width)
            matrix[:, span] = self.multiply(identity)[:, :width]
        return matrix

    @cached_property
    def _definite(self) -> tuple[Array, Array]:
        """S and its pivots. If it is not positive definite, no eigenvalue is left below 1.

        Rounding spoils it when the fit is all but exact, and so do rows that are not concave.
        """
        root = cholesky(self._schur)
        if root is not None:
            return self._schur, np.diag(root) ** 2
        values, vectors = np.linalg.eigh(self._schur)
        return (vectors * values.clip(1)) @ vectors.T, values.clip(1)

    @cached_property
    def dense_inverse(self) -> Array:
        return np.linalg.inv(self._definite[0])

    @property
    def exact_logdet(self) -> float:
        return self.lead_logdet + float(np.log(self._definite[1]).sum())

    def solve(
        self,
        rhs: Array,
        n_columns: int,
        limits: Array,
        probes: Array = NOTHING,
        start: Array | None = None,
    ) -> Solution:
        """Solve for a level matrix, zero past `n_columns`, and for probes of the rest.

        `limits` bounds each column's squared residual, and so, as A >= I, its quadratic form's
        error. `start` is the `rest` of an earlier solution.
        """
        n_lead, n_rest, n = self.layout.lead_size, self.layout.rest_size, n_columns
        lead_root, vectors = self.roots[self.layout.lead], panel_empty(*rhs.shape)
        # The lead's rows hold in turn its own best effects, the rest's pulls, and its solution.
        lead = vectors[:n_lead]
        alone = blocks.left_product(lead_root, self.lead_inverse)
        multiply_panels(alone, rhs[:n_lead], NOTHING, lead)
        if n_rest:
            rest, residual, converged = self._solve_rest(
                rhs[n_lead:, :n], lead, limits, probes, start
            )
            vectors[n_lead:] = rest[:, : vectors.shape[1]]
            self.eliminate(vectors[n_lead:], couplings=lead, product=False)
            forms = rhs[n_lead:, :n].T @ rest[:, :n] + rest[:, :n].T @ residual[:, :n]
        else:
            rest, residual, converged, forms = NOTHING, NOTHING, True, np.zeros((n, n))
            lead[:] = 0.0
        against = -self.transposed[self.layout.lead]

        def substitute(levels: slice, rows: slice) -> Array:
            multiply_panels(against, lead[rows], rhs[rows], lead[rows])
            multiply_panels(self.lead_inverse[levels], lead[rows], NOTHING, lead[rows])
            return np.dot(rhs[rows].T, lead[rows])[:n, :n]

        of_lead = sum(blocks.over_levels(substitute, lead, len(lead_root)))
        forms += self.layout.factors[self.layout.lead].total(of_lead)
        used = np.s_[:, : n + probes.shape[1]]
        return Solution(vectors[:, :n], symmetric(forms), rest[used], residual[used], converged)

    def _solve_rest(
        self, rhs: Array, given: Array, limits: Array, probes: Array, start: Array | None
    ) -> tuple[Array, Array, bool]:
        n_rest, n = rhs.shape
        n_all = n + probes.shape[1]
        rest, residual = panel_zeros(n_rest, n_all), panel_zeros(n_rest, n_all)
        residual[:, :n] = rhs
        if probes.size:
            residual[:, n:n_all] = probes
        if start is not None and not self.is_small:
            rest[:, :n_all] = start
            residual -= self.multiply(rest, given)
        else:
            residual[:, :n] -= self.multiply(panel_zeros(n_rest, n), given)[:, :n]

        converged = True
        if self.is_small:
            np.matmul(self.dense_inverse, residual, out=rest)
            residual[:] = 0.0
        else:
            limits = np.concatenate([limits, np.ones(rest.shape[1] - n_all)])
            converged = conjugate_gradients(
                self.multiply, self._precondition_with_shifts, rest, residual, limits
            )

        return rest, residual, converged

    def pairs(self, left: Array, right: Array, off_diagonal: bool = False) -> Array:
        """S^-1, taken as ``left @ right.T``, in the form that `kernels.leverages` reads.

        With `off_diagonal`, the inverses of S's diagonal blocks are taken off.
        """
        if off_diagonal:
            whole = panel_zeros(*right.shape)
            whole[:, : right.shape[1]] = right
            left = left - self.precondition(whole)[:, : right.shape[1]]
        n_panels = -(-left.shape[1] // WIDTH)
        pairs = panel_zeros(len(left), 2 * WIDTH * n_panels)
        for side, matrix in enumerate((left, right)):
            for panel, span in enumerate(spans(left.shape[1], WIDTH)):
                first = (2 * panel + side) * WIDTH
                pairs[:, first : first + span.stop - span.start] = matrix[:, span]
        return self.multiply_rest(self._stacked, pairs)

    def leverages(self, left: Array, right: Array, **wanted: Any) -> Leverages:
        """Pass over the rows, with S^-1 taken as ``left @ right.T``."""
        pairs = self.pairs(left, right)
        return self.rows.leverages(self.sums.weights, self.lead_covariance, pairs, **wanted)

    def lead_variances(self, coupling_covariances: Array) -> Array:
        """The lead's diagonal blocks of A^-1."""
        couplings = blocks.congruence(self.roots[self.layout.lead].T, coupling_covariances)
        return self.lead_inverse + blocks.sandwich(self.lead_inverse, couplings)
