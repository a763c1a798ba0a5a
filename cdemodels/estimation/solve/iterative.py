"""The iterative solver, which only multiplies by the Schur complement S.

It solves by preconditioned conjugate gradients, estimates S^-1 by Hutchinson's method, and
estimates logdet(S) by stochastic Lanczos quadrature.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.blocks import NOTHING, multiply_panels
from cdemodels._runtime.matrices import inverse_root
from cdemodels._runtime.panels import WIDTH, panel_empty, panel_zeros
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.threads import spans
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.cholesky import Sparse
from cdemodels.estimation.solve.conjugate_gradients import column_products, conjugate_gradients
from cdemodels.estimation.solve.direct import DirectSolver
from cdemodels.estimation.solve.probes import Probes
from cdemodels.estimation.solve.system import SelectedInverse, Solution, Solver

# This many of the lead's levels are enough for an average in the preconditioner.
_PRECONDITIONING_LEVELS = 1024
# Lanczos quadrature errs by about the squared residual, which is in units of log-likelihood.
_LANCZOS_RESIDUAL = 0.02


class IterativeSolver(Solver):
    is_exact = False

    @cached_property
    def _diagonal(self) -> dict[int, tuple[Array, float]]:
        taken = self.rows.eliminated_blocks(self.sums.weights, self.lead_covariance)
        diagonal = {k: self._invert(k, self.sums.curvature[k] - taken[k]) for k in taken}
        return diagonal | {self.layout.lead: (self.lead_inverse, self.lead_logdet)}

    @cached_property
    def block_inverses(self) -> list[Array]:
        return [self._diagonal[k][0] for k in range(len(self.roots))]

    @property
    def logdet(self) -> float:
        """As if S had nothing off its diagonal blocks."""
        return sum(logdet for _, logdet in self._diagonal.values())

    def _solve_blocks(self, vectors: Array) -> Array:
        """With the diagonal blocks of S that `logdet` has, which is block Jacobi."""
        return self.multiply_rest(self.block_inverses, vectors)

    def _root_of_blocks_times(self, vectors: Array) -> Array:
        roots = [
            inverses if k == self.layout.lead else _inverse_roots(inverses)
            for k, inverses in enumerate(self.block_inverses)
        ]
        return self.multiply_rest(roots, vectors)

    @cached_property
    def _coarse_correction(self) -> tuple[Array, Array]:
        """Vectors that shift all of a factor's levels alike, and them times their part of S^-1.

        The lead can undo such a shift at no cost in fit, so the diagonal blocks overstate its
        curvature most. Treating it apart about halves the iterations.
        """
        layout, lead = self.layout, self.layout.factors[self.layout.lead]
        root, n_lead = layout.rest_block_diagonal(self.roots), layout.lead_width
        shifts = np.zeros((len(root), layout.rest_size))
        for shift, (_, places) in zip(shifts, layout.rest_positions(), strict=True):
            shift[places] = 1.0
        # The lead's undoing is limited by its prior, and by the multipliers that it lacks.
        sample = lead.every(1 + lead.total_levels // _PRECONDITIONING_LEVELS)
        curvature = self.sums.curvature[layout.lead][sample]
        remaining = lead.whole(curvature - blocks.sandwich(curvature, self.lead_covariance[sample]))
        products = self.rows.multiplier_products
        whitening = inverse_root(products[:n_lead, :n_lead], tuning.NEGLIGIBLE)
        shared = whitening @ (whitening.T @ products[:n_lead, n_lead:])
        unshared = products[n_lead:, n_lead:] - products[n_lead:, :n_lead] @ shared
        weight = np.trace(self.sums.mean_curvature[layout.lead]) / n_lead
        left = shared.T @ blocks.mean_block(remaining) @ shared + weight * unshared
        coarse = np.diag(shifts.sum(axis=1)) + lead.total_levels * root.T @ left @ root
        return shifts, shifts.T @ np.linalg.inv(coarse)

    def _precondition(self, vectors: Array) -> Array:
        transposed, solved = self._coarse_correction
        out = panel_empty(*vectors.shape)
        np.dot(solved, transposed @ vectors, out=out)
        for k in self.layout.rest:
            span = self.layout.rest_span(k)
            multiply_panels(self.block_inverses[k], vectors[span], out[span], out[span])
        return out

    def solve_and_invert(
        self,
        rhs: Array,
        limits: Array,
        probes: Probes,
        accuracy: float,
        start: Array | None = None,
    ) -> tuple[Solution, SelectedInverse]:
        # What is wanted is I - A^-1, which is tiny where the data say little.
        scales = probes.squared_lengths({k: self.mean_reliability(k) for k in self.layout.rest})
        found = self.solve(
            rhs, limits, probes=probes.matrix, probe_limits=accuracy * scales, start=start
        )
        solved, residual = (part[:, len(limits) :] for part in (found.rest, found.residual))
        return found, _ProbedInverse(self, probes, solved, residual)

    def _solve_rest(
        self,
        rhs: Array,
        given: Array,
        limits: Array,
        probes: Array = NOTHING,
        probe_limits: Any = (),
        start: Array | None = None,
        **options: Any,
    ) -> tuple[Array, Array, bool]:
        n, n_all = len(limits), len(limits) + len(probe_limits)
        rest = panel_zeros(len(rhs), n_all)
        if start is None:
            residual = self._reduced(rhs, given, n_all)
        else:
            rest[:, :n_all] = start
            residual = self.multiply(rest, given)
            np.negative(residual, out=residual)
            residual[:, :n] += rhs
        if probes.size:
            residual[:, n:n_all] += probes
        limits = np.concatenate([limits, probe_limits, np.ones(rest.shape[1] - n_all)])
        converged = conjugate_gradients(self.multiply, self._precondition, rest, residual, limits)
        return rest[:, :n_all], residual[:, :n_all], converged

    def logdet_draws(self, bits: Array) -> Array:
        """An unbiased estimate of logdet(A) for each column of random bits.

        The diagonal blocks are exact, so the probes measure only what lies off them. The
        coefficients of conjugate gradients are those of Lanczos's recurrence.
        """
        signs, solution = panel_zeros(*bits.shape), panel_zeros(*bits.shape)
        signs[:] = bits * 2 - 1
        residual = self._root_of_blocks_times(signs)
        limits = np.full(bits.shape[1], _LANCZOS_RESIDUAL)
        steps: list[tuple[Array, Array]] = []
        conjugate_gradients(
            self.multiply, self._solve_blocks, solution, residual, limits, steps, scaled_limits=True
        )
        lengths, memories = np.array(steps).transpose(1, 2, 0)
        logs = list(map(_lanczos_quadrature, lengths, memories))
        return self.logdet + column_products(signs, signs) * logs


class NestedSolver(IterativeSolver):
    """For a rest whose factors are nested, such as teachers in schools in districts.

    Its diagonal blocks of S are as large as a level of the outermost factor, with all that this
    holds, and are factorised exactly. Little is left off them, so conjugate gradients take few
    steps, and logdet(A) has little Monte Carlo error.
    """

    def __init__(self, blocks: Sparse, *system: Any) -> None:
        super().__init__(*system)
        self._plan = blocks

    @cached_property
    def _blocks(self) -> Any:
        return DirectSolver(self._plan, self.rows, self.sums, self.roots, self._level_weights)

    @cached_property
    def block_inverses(self) -> list[Array]:
        return self._blocks.block_inverses

    @property
    def logdet(self) -> float:
        return self._blocks.logdet

    def _solve_blocks(self, vectors: Array) -> Array:
        out = panel_empty(*vectors.shape)
        self._blocks.cholesky.solve(vectors, out)
        return out

    _precondition = _solve_blocks

    def _root_of_blocks_times(self, vectors: Array) -> Array:
        return self._blocks.cholesky.root_times(vectors)


def _inverse_roots(inverses: Array) -> Array:
    if inverses.shape[1] == 1:
        return 1 / np.sqrt(inverses)
    return np.linalg.cholesky(np.linalg.inv(inverses))


def _lanczos_quadrature(lengths: Array, memories: Array) -> float:
    """The first entry of log(T), for the tridiagonal T of one column's recurrence."""
    from scipy.linalg import eigh_tridiagonal

    lengths, memories = lengths[lengths > 0], memories[lengths > 0]
    diagonal = 1 / lengths
    diagonal[1:] += memories[1:] / lengths[:-1]
    if len(diagonal) == 1:
        return float(np.log(diagonal[0]))
    values, vectors = eigh_tridiagonal(diagonal, np.sqrt(memories[1:]) / lengths[:-1])
    return float(np.square(vectors[0]) @ np.log(values))


@dataclass(frozen=True)
class _ProbedInverse:
    """S^-1 taken as S^-1 P P', for the probes P."""

    solver: IterativeSolver
    probes: Probes
    solved: Array
    residual: Array

    def blocks(self, k: int) -> Array:
        signs = self.probes.by_effect(k, self.probes.matrix)[:, 0, 0]
        return np.einsum("labc,lc->lab", self.probes.by_effect(k, self.solved), signs)

    def block_total(self, k: int) -> Array:
        """Corrected to second order for an inexact solution."""
        shape = len(self.solved), self.solver.layout.factors[k].width, -1
        own = (
            part[:, self.probes.columns[k]].reshape(shape) for part in (self.solved, self.residual)
        )
        return self.blocks(k).sum(axis=0) + np.einsum("rac,rbc->ab", *own)

    def for_rows(self, off_diagonal: Collection[int] = ()) -> Array:
        left, right = self.solved, self.probes.matrix
        if off_diagonal:
            whole = panel_zeros(*right.shape)
            whole[:, : right.shape[1]] = right
            stacks = [own * (k in off_diagonal) for k, own in enumerate(self.solver.block_inverses)]
            left = left - self.solver.multiply_rest(stacks, whole)[:, : right.shape[1]]
        panels = spans(left.shape[1], WIDTH)
        pairs = panel_zeros(len(left), 2 * WIDTH * len(panels))
        for side, matrix in enumerate((left, right)):
            for panel, span in enumerate(panels):
                first = (2 * panel + side) * WIDTH
                pairs[:, first : first + span.stop - span.start] = matrix[:, span]
        return self.solver.multiply_rest(self.solver.stacked, pairs)
