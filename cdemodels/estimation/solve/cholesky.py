"""Dense and sparse Cholesky factorisations of the Schur complement S.

A `Factorisation` depends only on which effects share rows, so one serves a whole fit. It turns the
entries of S, in the order of its `pattern`, into a `Cholesky`.
"""

import threading
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.matrices import cholesky
from cdemodels._runtime.panels import (
    WIDTH,
    accumulate,
    add_at,
    at,
    fma,
    load,
    panel_empty,
    store,
    zero,
)
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation import tuning
from cdemodels.rows.layout import Layout
from cdemodels.rows.protocol import Pattern
from cdemodels.rows.schur_kernels import find


class Cholesky(Protocol):
    """A factorised S. `pivots` has the product det(S)."""

    pivots: Array

    def solve(self, rhs: Array, out: Array) -> None:
        """Both are in whole panels."""

    @property
    def inverse(self) -> Array:
        """The entries of S^-1 that the pattern has."""


class Factorisation(ABC):
    """`diagonal` and `blocks[k]` locate S's diagonal, and factor k's blocks, among the entries."""

    def __init__(self, layout: Layout, pattern: Pattern) -> None:
        self.pattern, effects = pattern, np.arange(pattern.size)
        self.diagonal, self.blocks = pattern.locate(effects, effects), {}
        for k in layout.rest:
            own = effects[layout.rest_span(k)].reshape(-1, layout.factors[k].width)
            self.blocks[k] = pattern.locate(own[:, :, None], own[:, None])

    def completed(self, entries: Array) -> Array:
        """The entries of a symmetric matrix, from sums to which each pair was added once."""
        return entries

    @abstractmethod
    def factorise(self, entries: Array) -> Cholesky:
        """If S is not positive definite, the factor is that of a nearby matrix which is.

        Rounding can spoil S when the fit is all but exact, and so can rows that are not concave.
        """


class Dense(Factorisation):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, Pattern(layout.rest_size))

    def completed(self, entries: Array) -> Array:
        half = entries.reshape(self.pattern.size, self.pattern.size)
        whole = (half + half.T).ravel()
        whole[self.diagonal] /= 2
        return whole

    def factorise(self, entries: Array) -> Cholesky:
        return _DenseCholesky(entries.reshape(self.pattern.size, self.pattern.size))


class _DenseCholesky:
    def __init__(self, matrix: Array) -> None:
        root = cholesky(matrix)
        if root is not None:
            self._matrix, self.pivots = matrix, np.diag(root) ** 2
        else:
            values, vectors = np.linalg.eigh(matrix)
            self.pivots = values.clip(1)
            self._matrix = (vectors * self.pivots) @ vectors.T

    def solve(self, rhs: Array, out: Array) -> None:
        np.matmul(self.inverse.reshape(self._matrix.shape), rhs, out=out)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self._matrix).ravel()


class Sparse(Factorisation):
    """LDL' by qdldl, in its approximate minimum degree order. `links` is S's sparse pattern."""

    def __init__(self, layout: Layout, links: Any) -> None:
        from qdldl import Solver
        from scipy.sparse import triu

        upper = triu(links, format="csr")
        starts, columns = upper.indptr.astype(np.intp), upper.indices.astype(np.int32)
        super().__init__(layout, Pattern(upper.shape[0], starts, columns))
        self._arguments, self._lock = (layout, upper), threading.Lock()
        # qdldl takes the entries by column.
        numbered = type(upper)((np.arange(upper.nnz), columns, starts), upper.shape).tocsc()
        self._by_column, self._matrix = numbered.data, numbered.astype(float)
        self._matrix.data[:] = np.isin(self._by_column, self.diagonal)
        self._solver = Solver(self._matrix, upper=True)
        lower, _, self.order = self._solver.factors()
        self.lower = Pattern(upper.shape[0], lower.indptr.astype(np.intp), lower.indices)
        rank, rows = np.argsort(self.order), np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        # Where each entry of S is among those of L, which are followed by the diagonal.
        self.in_factor = self.lower.locate(rank[rows], rank[columns])
        self.in_factor[self.diagonal] = lower.nnz + rank

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparse, self._arguments

    def factorise(self, entries: Array) -> "SparseCholesky":
        with self._lock:
            self._matrix.data[:] = entries[self._by_column]
            self._solver.update(self._matrix, upper=True)
            lower, pivots, _ = self._solver.factors()
        if not pivots.all():
            raise np.linalg.LinAlgError("The system of the effects is singular.")
        pivots = np.where(pivots < 0, np.maximum(-pivots, tuning.LEAST_PRECISION), pivots)
        return SparseCholesky(self, lower.data, pivots)


class SparseCholesky:
    def __init__(self, plan: Sparse, lower: Array, pivots: Array) -> None:
        self._plan, self.pivots = plan, pivots
        self._factor = plan.lower.starts, plan.lower.columns, lower, pivots

    def solve(self, rhs: Array, out: Array) -> None:
        ordered = rhs[self._plan.order]
        _substitute(*self._factor, ordered)
        out[self._plan.order] = ordered

    def root_times(self, vectors: Array) -> Array:
        """R times the vectors, where R R' = S."""
        from scipy.sparse import csc_matrix

        starts, rows, lower, pivots = self._factor
        scaled, out = np.sqrt(pivots)[:, None] * vectors, panel_empty(*vectors.shape)
        out[self._plan.order] = scaled + csc_matrix((lower, rows, starts), (len(out),) * 2) @ scaled
        return out

    @cached_property
    def inverse(self) -> Array:
        entries = np.zeros(self._plan.lower.n_entries + len(self.pivots))
        _invert_selected(*self._factor, entries)
        return entries[self._plan.in_factor]


@kernel
def _substitute(starts: Array, rows: Array, lower: Array, pivots: Array, x: Array) -> None:
    """Solve LDL'x = b in place, for all the columns at once."""
    size, width = x.shape
    for panel in range(0, width, WIDTH):
        for j in range(size):
            known = load(x, j * width + panel)
            for p in range(at(starts, j), at(starts, j + 1)):
                accumulate(x, at(rows, p) * width + panel, -at(lower, p), known)
        for j in range(size - 1, -1, -1):
            value = fma(1 / at(pivots, j), load(x, j * width + panel), zero())
            for p in range(at(starts, j), at(starts, j + 1)):
                value = fma(-at(lower, p), load(x, at(rows, p) * width + panel), value)
            store(x, j * width + panel, value)


@kernel
def _invert_selected(starts: Array, rows: Array, lower: Array, pivots: Array, out: Array) -> None:
    """Takahashi's recursion: the inverse's entries where L has them, and then its diagonal.

    Column j of the inverse is minus the later columns times column j of L. Any two rows of that
    column of L are linked in L as well, so no other entries are needed.
    """
    diagonal = len(lower)
    for j in range(len(pivots) - 1, -1, -1):
        begin, end = at(starts, j), at(starts, j + 1)
        for p in range(begin, end):
            k, factor = at(rows, p), at(lower, p)
            value, entry = factor * at(out, diagonal + k), at(starts, k)
            for q in range(p + 1, end):
                if at(rows, entry) != at(rows, q):
                    entry = find(rows, entry, at(starts, k + 1), at(rows, q))
                value += at(lower, q) * at(out, entry)
                add_at(out, q, -factor * at(out, entry))
                entry += 1
            add_at(out, p, -value)
        value = 1 / at(pivots, j)
        for p in range(begin, end):
            value -= at(lower, p) * at(out, p)
        add_at(out, diagonal + j, value)
