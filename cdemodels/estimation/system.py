"""The linear system of all the effects, A = I + L'Z'WZL, where effects are u = L b.

The lead factor is eliminated exactly. What is left, the Schur complement S of the rest, is
inverted if it is small, and otherwise only multiplied by.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdemodels._runtime.panels import WIDTH, panel_zeros
from cdemodels._runtime.threads import spans
from cdemodels._types import Array
from cdemodels.estimation import blocks
from cdemodels.estimation.blocks import NOTHING, multiply_panels
from cdemodels.estimation.conjugate_gradients import conjugate_gradients
from cdemodels.estimation.rows import Rows, Sums


def is_small(rows: Rows) -> bool:
    """Whether forming S at every iteration costs no more than iterating on it."""
    size = rows.rest_size
    return size <= 64 or (size <= 400 and size * rows.nobs <= 3e6)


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
        self,
        rows: Rows,
        sums: Sums,
        roots: Sequence[Array],
        level_weights: Array | None = None,
    ) -> None:
        self.rows, self.layout, self.sums, self.roots = rows, rows.layout, sums, roots
        self._level_weights = level_weights
        self._stacked = [np.ascontiguousarray(root[None]) for root in roots]
        self.transposed = [np.ascontiguousarray(root.T[None]) for root in roots]
        lead = self.layout.lead
        self.lead_inverse, self._lead_logdet = self._invert(lead, sums.curvature[lead])
        self.lead_covariance = blocks.congruence(roots[lead], self.lead_inverse)
        self.is_small = is_small(rows)

    def _invert(self, k: int, curvature: Array) -> tuple[Array, float]:
        factor = self.layout.factors[k]
        prior = np.eye(factor.width)
        if self._level_weights is not None:
            prior = prior * factor.of(self._level_weights)[:, :, None]
        return blocks.invert(prior + blocks.congruence(self.roots[k].T, curvature))

    @cached_property
    def level_inverses(self) -> list[Array]:
        """For each factor, the inverses of its diagonal blocks of A."""
        return [
            self.lead_inverse if k == self.layout.lead else self._invert(k, curvature)[0]
            for k, curvature in enumerate(self.sums.curvature)
        ]

    @cached_property
    def _diagonal(self) -> dict[int, tuple[Array, float]]:
        taken = self.rows.eliminated_blocks(self.sums.weights, self.lead_covariance)
        diagonal = {k: self._invert(k, self.sums.curvature[k] - taken[k]) for k in taken}
        return diagonal | {self.layout.lead: (self.lead_inverse, self._lead_logdet)}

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
        out = panel_zeros(*vectors.shape)
        for k in self.layout.rest:
            span = self.layout.rest_span(k)
            multiply_panels(stacks[k], vectors[span], addend[span], out[span])
        return out

    def to_effects(self, vectors: Array) -> Array:
        """L times vectors over the rest."""
        return self.multiply_rest(self._stacked, vectors)

    def multiply(self, vectors: Array, given: Array = NOTHING) -> Array:
        """S times vectors over the rest, plus the push of `given` lead effects."""
        product = self.rows.eliminate(
            self.sums.weights, self.lead_covariance, self.to_effects(vectors), given=given
        )
        if self._level_weights is not None:
            vectors = vectors * self._level_weights[self.layout.lead_size :, None]
        return self.multiply_rest(self.transposed, product, vectors)

    def precondition(self, vectors: Array) -> Array:
        return self.multiply_rest(self.block_inverses, vectors)

    def dense(self) -> Array:
        """S itself, which costs one pass for every 64 columns."""
        size = self.rows.rest_size
        matrix = np.empty((size, size))
        for span in spans(size, 64):
            width = span.stop - span.start
            identity = panel_zeros(size, width)
            identity[span, :width] = np.eye(width)
            matrix[:, span] = self.multiply(identity)[:, :width]
        return matrix

    @cached_property
    def _schur(self) -> Array:
        return self.dense()

    @cached_property
    def dense_inverse(self) -> Array:
        return np.linalg.inv(self._schur)

    @property
    def exact_logdet(self) -> float:
        try:
            return self._lead_logdet + 2 * float(
                np.log(np.diag(np.linalg.cholesky(self._schur))).sum()
            )
        except np.linalg.LinAlgError:
            # Rounding, when the fit is all but exact. In truth no eigenvalue is below 1.
            return self._lead_logdet + float(np.log(np.linalg.eigvalsh(self._schur).clip(1)).sum())

    def solve(
        self, rhs: Array, limits: Array, probes: Array = NOTHING, start: Array | None = None
    ) -> Solution:
        """Solve for a level matrix, and for probes of the rest.

        `limits` bounds each column's squared residual, and so, as A >= I, its quadratic form's
        error. `start` is the `rest` of an earlier solution.
        """
        n_lead, n_rest, width = self.layout.lead_size, self.rows.rest_size, rhs.shape[1]
        lead_root = self.roots[self.layout.lead]
        vectors = panel_zeros(*rhs.shape)
        lead = vectors[:n_lead]
        multiply_panels(self.lead_inverse, rhs[:n_lead], NOTHING, lead)
        if n_rest == 0:
            return Solution(vectors, rhs.T @ vectors, NOTHING, NOTHING, True)

        scratch = panel_zeros(n_lead, width)
        multiply_panels(self._stacked[self.layout.lead], lead, NOTHING, scratch)
        residual = panel_zeros(n_rest, width + probes.shape[1])
        rest = panel_zeros(*residual.shape)
        residual[:, :width] = rhs[n_lead:]
        if probes.size:
            residual[:, width:] = probes
        if start is not None and not self.is_small:
            rest[:] = start
            residual -= self.multiply(rest, scratch)
        else:
            residual[:, :width] -= self.multiply(panel_zeros(n_rest, width), scratch)

        converged = True
        if self.is_small:
            np.matmul(self.dense_inverse, residual, out=rest)
            residual[:] = 0.0
        else:
            converged = conjugate_gradients(
                self.multiply, self.precondition, rest, residual, limits
            )

        vectors[n_lead:] = rest[:, :width]
        self.rows.eliminate(
            self.sums.weights,
            self.lead_covariance,
            self.to_effects(vectors[n_lead:]),
            pulls=scratch,
            product=False,
        )
        size = len(lead_root)
        answer = (self.lead_inverse.reshape(-1, size) @ -lead_root.T).reshape(-1, size, size)
        multiply_panels(answer, scratch, lead, lead)
        forms = rhs.T @ vectors + vectors[n_lead:].T @ residual[:, :width]
        return Solution(vectors, (forms + forms.T) / 2, rest, residual, converged)

    def pairs(self, left: Array, right: Array) -> Array:
        """Two factors of S^-1, as effects, interleaved the way `row_kernels.leverages` reads."""
        pairs = panel_zeros(len(left), 2 * left.shape[1])
        panels = pairs.reshape(len(left), left.shape[1] // WIDTH, 2, WIDTH)
        for side, matrix in enumerate((left, right)):
            panels[:, :, side] = matrix.reshape(len(left), left.shape[1] // WIDTH, WIDTH)
        return self.to_effects(pairs)

    def lead_variances(self, spreads: Array) -> Array:
        """The lead's diagonal blocks of A^-1, from the covariances of its levels' pulls."""
        spreads = blocks.congruence(self.roots[self.layout.lead].T, spreads)
        return self.lead_inverse + blocks.sandwich(self.lead_inverse, spreads)
