"""The exact logdet(A) of nested and other sparse designs, of any size."""

from typing import Any

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._types import Array
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.system import EffectsSystem


def sparse_logdet(system: EffectsSystem) -> float | None:
    """logdet(A), or None if S or its Cholesky factor would be too full."""
    layout, weights = system.layout, system.sums.weights
    nested_cost = system.rows.n_rows * sum(layout.factors[k].width for k in layout.rest) ** 2
    budget = nested_cost + tuning.SPARE_TO_FORM
    matrix = system.rows.eliminated_matrix(weights, system.lead_covariance, budget)
    if matrix is None:
        return None
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import splu

    eyes = {k: sparse.identity(layout.factors[k].n_levels) for k in layout.rest}
    root = sparse.block_diag([sparse.kron(eyes[k], system.roots[k]) for k in layout.rest], "csr")
    schur = (root.T @ ((matrix + matrix.T) / 2) @ root + sparse.identity(layout.rest_size)).tocsr()
    budget = tuning.NESTED_FILL * nested_cost + tuning.SPARE_TO_FACTORISE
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
