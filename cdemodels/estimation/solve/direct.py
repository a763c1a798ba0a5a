"""The direct solver, which forms the Schur complement S and factorises it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.panels import panel_empty
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation.solve.cholesky import Cholesky, Factorisation
from cdemodels.estimation.solve.system import SelectedInverse, Solution, Solver
from cdemodels.rows.protocol import Passes, SelectedEntries, Sums


class DirectSolver(Solver):
    is_exact = True

    def __init__(
        self,
        factorisation: Factorisation,
        rows: Passes,
        sums: Sums,
        roots: Sequence[Array],
        level_weights: Array | None = None,
    ) -> None:
        super().__init__(rows, sums, roots, level_weights)
        self.factorisation = factorisation

    @cached_property
    def row_root(self) -> Array:
        """The rest's roots side by side, in the order of a row's multipliers."""
        return self.layout.rest_block_diagonal(self.roots)

    @cached_property
    def _entries(self) -> Array:
        if not self.layout.rest_size:
            return np.zeros(0)
        plan, weights = self.factorisation, self._level_weights
        given = self.sums.weights, self.lead_covariance, plan.pattern, self.row_root
        entries = plan.completed(self.rows.schur_complement(*given))
        entries[plan.diagonal] += 1.0 if weights is None else weights[self.layout.lead_size :]
        return entries

    @cached_property
    def cholesky(self) -> Cholesky:
        return self.factorisation.factorise(self._entries)

    @property
    def logdet(self) -> float:
        if not self.layout.rest_size:
            return self.lead_logdet
        return self.lead_logdet + float(np.log(self.cholesky.pivots).sum())

    @cached_property
    def block_inverses(self) -> list[Array]:
        return [
            self.lead_inverse
            if k == self.layout.lead
            else blocks.invert(self._entries[self.factorisation.blocks[k]], self._floor(k))[0]
            for k in range(len(self.roots))
        ]

    @property
    def inverse(self) -> SelectedInverse:
        return _ExactInverse(self, self.cholesky.inverse if self.layout.rest_size else np.zeros(0))

    def solve_and_invert(
        self, rhs: Array, limits: Array, *unused: Any, **options: Any
    ) -> tuple[Solution, SelectedInverse]:
        return self.solve(rhs, limits), self.inverse

    def _solve_rest(
        self, rhs: Array, given: Array, limits: Array, **options: Any
    ) -> tuple[Array, Array, bool]:
        rest = panel_empty(*rhs.shape)
        self.cholesky.solve(self._reduced(rhs, given, len(limits)), rest)
        return rest[:, : len(limits)], np.zeros(rhs.shape), True


@dataclass(frozen=True)
class _ExactInverse:
    solver: DirectSolver
    entries: Array

    def blocks(self, k: int) -> Array:
        return self.entries[self.solver.factorisation.blocks[k]]

    def block_total(self, k: int) -> Array:
        return self.blocks(k).sum(axis=0)

    def for_rows(self, off_diagonal: Collection[int] = ()) -> SelectedEntries:
        solver, entries = self.solver, self.entries.copy() if off_diagonal else self.entries
        for k in off_diagonal:
            entries[solver.factorisation.blocks[k]] = self.blocks(k) - solver.block_inverses[k]
        return SelectedEntries(solver.factorisation.pattern, solver.row_root, entries)
