"""The exact logdet(A) of nested and other sparse designs, of any size."""

from __future__ import annotations

from typing import Any

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._types import Array
from cdemodels.estimation.solve.system import EffectsSystem
from cdemodels.rows.in_memory import Rows

# Beyond what a nested design needs, products to spend on forming S, and on factorising it.
_SPARE_TO_FORM = 2e6
_SPARE_TO_FACTORISE = 5e8
_SAMPLED_LEVELS = 256


def sparse_logdet(system: EffectsSystem) -> float | None:
    """logdet(A), or None if S or its Cholesky factor would be too full."""
    rows = system.rows
    nested_cost = rows.n_rows * len(rows.index) ** 2
    if _pairs_within_lead_levels(rows) > nested_cost + _SPARE_TO_FORM:
        return None
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import splu

    schur = _schur(system)
    budget = 10 * nested_cost + _SPARE_TO_FACTORISE
    # Fewest neighbours first suits hierarchies. The narrowest band suits chains and islands.
    for ordering in (_by_degree, reverse_cuthill_mckee):
        order = ordering(schur)
        ordered = schur[order][:, order].tocsc()
        if _fill_is_within(ordered.indptr.astype(int), ordered.indices.astype(int), budget):
            factor = splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
            # No pivot is below 1, but for rounding.
            return system.lead_logdet + float(np.log(factor.U.diagonal().clip(1)).sum())
    return None


def _by_degree(matrix: Any) -> Array:
    return np.argsort(np.diff(matrix.indptr), kind="stable")


def _pairs_within_lead_levels(rows: Rows) -> float:
    """About how many pairs of the rest's effects meet in a lead level, which S has to link."""
    n_levels = len(rows.starts) - 1
    # Levels come by falling size, so the sample is densest among the first.
    edges = np.unique(np.geomspace(1, n_levels + 1, _SAMPLED_LEVELS).round().astype(int)) - 1
    met = [len(np.unique(rows.index[:, rows.starts[k] : rows.starts[k + 1]])) for k in edges[:-1]]
    return float(np.diff(edges) @ np.square(met, dtype=float))


def _schur(system: EffectsSystem) -> Any:
    from scipy import sparse

    rows, layout = system.rows, system.layout
    root_weights, designs = np.sqrt(system.sums.weights), {}
    for k, factor in enumerate(layout.factors):
        z = np.ones((1, 1)) if rows.multipliers is None else rows.multipliers[factor.slots]
        entries = (z.T @ system.roots[k] * root_weights[:, None])[:, None]
        parts = entries, rows.codes(k), np.arange(rows.n_rows + 1)
        designs[k] = sparse.bsr_matrix(parts, (rows.n_rows, factor.n_levels * factor.width)).tocsr()
    rest = sparse.hstack([designs[k] for k in layout.rest], "csr")
    cross, levels = designs[layout.lead].T @ rest, np.arange(len(system.lead_inverse) + 1)
    lead_inverse = sparse.bsr_matrix((system.lead_inverse, levels[:-1], levels)).tocsr()
    schur = sparse.identity(rows.rest_size) + rest.T @ rest - cross.T @ (lead_inverse @ cross)
    return (schur + schur.T).tocsr() / 2


@kernel
def _fill_is_within(starts: Array, neighbours: Array, budget: float) -> bool:
    """Whether factorising a symmetric pattern takes at most `budget` products.

    A row of the factor has an entry wherever its neighbours' paths up the elimination tree pass.
    """
    size = len(starts) - 1
    parent, seen_by, entries = np.full(size, -1), np.full(size, -1), np.zeros(size)
    for row in range(size):
        for column in neighbours[starts[row] : starts[row + 1]]:
            while column < row and seen_by[column] != row:
                seen_by[column] = row
                entries[column] += 1
                budget -= entries[column]
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        if budget < 0:
            return False
    return True
