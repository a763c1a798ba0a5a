"""Chooses between the direct solver and the iterative one, by predicted cost.

Costs are rough nanoseconds for one evaluation of the likelihood. They depend only on the design, so
the same data always get the same solver.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels.estimation.solve.cholesky import Dense, Factorisation, Sparse
from cdemodels.estimation.solve.direct import DirectSolver
from cdemodels.estimation.solve.iterative import IterativeSolver, NestedSolver
from cdemodels.estimation.solve.system import Solver
from cdemodels.rows.protocol import Passes, Sums

# Conjugate gradients: their overhead, and their cost for each of a row's effects in the rest.
_ITERATIVE_OVERHEAD, _ITERATIVE_COST = 2e6, 40.0
# They take this many times as long on designs with a sparse factor, which are badly conditioned.
_SPARSE_DESIGN_SLOWDOWN = 4.0
# Dense algebra: for each pair of effects that a row or a lead level links, and for the size cubed.
_DENSE_PAIR_COST, _DENSE_CUBE_COST = 10.0, 0.2
# Sparse algebra: for each such pair, and for each multiplication in the factorisation.
_SPARSE_PAIR_COST, _SPARSE_PRODUCT_COST = 15.0, 4.0
# S is not examined if the lead's levels link many more pairs than the rows themselves do.
_MOST_PAIRS_RATIO = 2.0
# With this many pairs for each effect, a sample of the levels shows that a random design fills in.
_SAMPLED_PAIRS = 8
# Nesting is used if it leaves no more blocks than this share of the rest's levels.
_NESTED_SHARE = 0.9


class Effort(NamedTuple):
    """What an exact answer is worth, beyond the predicted cost of an approximate one.

    A dense S is always accepted up to `size`, and up to `largest_size` if size x rows is within
    `work`. A sparse one may have `spare_pairs` more pairs, and cost `spare` more.
    """

    size: int
    largest_size: int
    work: float
    spare_pairs: float
    spare: float

    def accepts_dense(self, rows: Passes) -> bool:
        size = rows.layout.rest_size
        return size <= self.size or (size <= self.largest_size and size * rows.nobs <= self.work)


EVERY_ITERATION = Effort(64, 400, 1.5e6, 5e4, 0.0)
ONCE = Effort(128, 2500, 4e8, 1e6, 2e9)


def is_small(rows: Passes) -> bool:
    """Whether evaluations are cheap enough for a fit to use tight tolerances."""
    return EVERY_ITERATION.accepts_dense(rows)


def make_solver(
    rows: Passes, sums: Sums, roots: Sequence[Array], level_weights: Array | None = None
) -> Solver:
    system = rows, sums, roots, level_weights
    if plan := factorisation(rows, EVERY_ITERATION):
        return DirectSolver(plan, *system)
    blocks = _cached(rows, "nested", lambda: _nested_blocks(rows))
    return IterativeSolver(*system) if blocks is None else NestedSolver(blocks, *system)


def exact_if_affordable(solver: Solver, effort: Effort = ONCE) -> Solver:
    """A solver of the same system, for a result that is computed once."""
    plan = None if solver.is_exact else factorisation(solver.rows, effort)
    return solver if plan is None else DirectSolver(plan, solver.rows, solver.sums, solver.roots)


def factorisation(rows: Passes, effort: Effort) -> Factorisation | None:
    """The cheapest, or None if conjugate gradients are cheaper still."""
    return _cached(rows, effort, lambda: _cheapest(rows, effort))


class _Costs:
    """`products` is the most multiplications with which a sparse factor stays within a budget."""

    def __init__(self, rows: Passes) -> None:
        layout = rows.layout
        width = sum(layout.factors[k].width for k in layout.rest)
        self.iterative = _ITERATIVE_OVERHEAD + _ITERATIVE_COST * rows.total_rows * width
        self.row_pairs = rows.total_rows * width * (width + 1) / 2
        self.level_pairs = _cached(rows, "pairs", rows.n_linked_pairs)
        self.pairs = self.row_pairs + self.level_pairs * layout.lead_width

    def products(self, budget: float) -> float:
        return (budget - _SPARSE_PAIR_COST * self.pairs) / _SPARSE_PRODUCT_COST

    def is_worth_examining(self, products: float, effort: Effort) -> bool:
        most_pairs = _MOST_PAIRS_RATIO * self.row_pairs + effort.spare_pairs
        return products > 0 and self.level_pairs <= most_pairs


def _cheapest(rows: Passes, effort: Effort) -> Factorisation | None:
    layout, is_accepted = rows.layout, effort.accepts_dense(rows)
    dense = _DENSE_CUBE_COST * layout.rest_size**3
    if is_accepted and dense < _ITERATIVE_OVERHEAD:
        return Dense(layout)
    costs = _Costs(rows)
    dense += _DENSE_PAIR_COST * costs.pairs
    is_accepted = is_accepted or dense < costs.iterative
    budget = dense if is_accepted else _SPARSE_DESIGN_SLOWDOWN * costs.iterative + effort.spare
    products = costs.products(budget)
    if costs.is_worth_examining(products, effort):
        share = _SAMPLED_PAIRS * layout.rest_size / costs.level_pairs
        may_serve = share > 0.5 or _can_factorise(rows.linked_pairs(share), products)
        if may_serve and _can_factorise(_pattern(rows), products):
            return Sparse(layout, _pattern(rows))
    return Dense(layout) if is_accepted else None


def _nested_blocks(rows: Passes) -> Sparse | None:
    """That of S without its entries between the levels of the outermost nested factors."""
    layout, n_levels = rows.layout, 0
    # Each of the rest's effects gets the number of its outermost level.
    outermost = np.empty(layout.rest_size, np.intp)
    for position, k in reversed(list(enumerate(layout.rest))):
        factor = layout.factors[k]
        own, n_levels = n_levels + np.arange(factor.n_levels), n_levels + factor.n_levels
        for outer in layout.rest[position + 1 :]:
            if (parents := rows.parents(k, outer)) is not None:
                own = outermost[layout.rest_span(outer)][parents * layout.factors[outer].width]
                break
        outermost[layout.rest_span(k)] = np.repeat(own, factor.width)
    if len(np.unique(outermost)) > _NESTED_SHARE * n_levels:
        return None
    costs = _Costs(rows)
    products = costs.products(_SPARSE_DESIGN_SLOWDOWN * costs.iterative)
    if not costs.is_worth_examining(products, EVERY_ITERATION):
        return None
    pattern = _pattern(rows).copy()
    pattern.data = np.repeat(outermost, np.diff(pattern.indptr)) == outermost[pattern.indices]
    pattern.eliminate_zeros()
    return Sparse(layout, pattern) if _can_factorise(pattern, products) else None


def _pattern(rows: Passes) -> Any:
    return _cached(rows, "pattern", lambda: rows.linked_pairs(1.0))


def _cached(rows: Passes, key: Any, compute: Callable[[], Any]) -> Any:
    if key not in rows.cache:
        rows.cache[key] = compute()
    return rows.cache[key]


def _can_factorise(pattern: Any, products: float) -> bool:
    """Judged by two simple orderings, because qdldl cannot order a matrix without factorising it.

    Fewest neighbours first suits hierarchies, and reverse Cuthill-McKee suits chains and islands.
    qdldl's own ordering does at least about as well as either.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    starts, neighbours = pattern.indptr.astype(np.intp), pattern.indices.astype(np.intp)
    for order in np.argsort(np.diff(starts), kind="stable"), reverse_cuthill_mckee(pattern, True):
        order, work = order.astype(np.intp), np.full((3, len(order)), -1, np.intp)
        if _fill_is_within(starts, np.argsort(order)[neighbours], order, work, products):
            return True
    return False


@kernel
def _fill_is_within(starts: Array, ranks: Array, order: Array, work: Array, budget: float) -> bool:
    """The symbolic factorisation, which stops once it has counted `budget` multiplications.

    A row of the factor has an entry wherever its neighbours' paths up the elimination tree pass.
    """
    parent, seen_by, entries = 0, 1, 2
    for row in range(len(order)):
        work[entries, row] = 0
        for neighbour in range(starts[order[row]], starts[order[row] + 1]):
            column = ranks[neighbour]
            while column < row and work[seen_by, column] != row:
                work[seen_by, column] = row
                work[entries, column] += 1
                budget -= work[entries, column]
                if work[parent, column] < 0:
                    work[parent, column] = row
                column = work[parent, column]
        if budget < 0:
            return False
    return True
