"""Fixed terms of many categories, held as codes and not as a column for each.

A row's *raw* columns are its dense ones, followed by an indicator for each category of each such
term. The orthonormal columns X that estimators see are the raw ones times `mixing`. So a pass sums
over the raw columns, at the cost of a few, and mixes its totals afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import over_levels
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import add_at, at, keep_loops, padded, panel_empty
from cdemodels.rows.kernels import Structure, multiplier, position


@dataclass(frozen=True, eq=False)
class Indicators:
    """A one-hot coding. `hot` is (terms, rows): the raw columns in which each row has a one."""

    n_dense: int
    hot: Array
    mixing: Array

    def at(self, rows: Array) -> "Indicators":
        return replace(self, hot=self.hot.take(rows, axis=1))

    def times(self, dense: Array, rows: slice | Array, right: Array) -> Array:
        """X times a vector or a matrix, for rows that have these dense columns."""
        raw = self.mixing @ right
        out = dense @ raw[: self.n_dense]
        for hot in self.hot[:, rows]:
            out += raw.take(hot, axis=0)
        return out

    def totals(self, dense: Array, rows: slice | Array, values: Array) -> Array:
        """X' times a vector or a matrix."""
        columns, size = np.atleast_2d(values.T), len(self.mixing)
        raw = np.zeros((len(columns), size))
        raw[:, : self.n_dense] = columns @ dense
        for hot in self.hot[:, rows]:
            for own, out in zip(columns, raw, strict=True):
                out += np.bincount(hot, own, size)
        return (raw @ self.mixing).T.reshape(self.mixing.shape[1], *values.shape[1:])

    def mixed(self, matrix: Array, n_columns: int) -> Array:
        """Convert a level matrix from the raw columns to `n_columns` for X. It may overwrite it."""
        n_raw, p = self.mixing.shape
        fits = matrix.shape[1] == padded(n_columns)
        out = matrix if fits else panel_empty(len(matrix), n_columns)

        def work(_: slice, rows: slice) -> None:
            out[rows, :p] = np.dot(matrix[rows, :n_raw], self.mixing)
            out[rows, p:] = 0.0

        over_levels(work, matrix, 1)
        return out


@kernel
def add_sums(
    structure: Structure,
    hot: Array,
    x: Array,
    n_dense: int,
    chunk_score: Array,
    chunk_weight: Array,
    gram: Array,
    lead: Array,
    rest: Array,
) -> None:
    """Add the indicators' part of what `kernels.gram` and `kernels.level_products` add.

    An empty `lead` asks for the first alone.
    """
    lead_shape, rest_shape, starts, index, multipliers, first, last = structure
    keep_loops(lead_shape)
    n_lead, origin, width = len(lead_shape), at(starts, first), gram.shape[1]
    for level in range(first, last):
        for row in range(at(starts, level), at(starts, level + 1)):
            weight = at(chunk_weight, row - origin)
            for term in range(len(hot)):
                own = position(hot, term, row)
                add_at(gram, width * width + own, at(chunk_score, row - origin))
                for column in range(n_dense):
                    add_at(gram, own * width + column, weight * at(x, row * n_dense + column))
                for earlier in range(term + 1):
                    add_at(gram, own * width + position(hot, earlier, row), weight)
                for a in range(n_lead if len(lead) else 0):
                    target = (level * n_lead + a) * lead.shape[1] + own
                    add_at(lead, target, weight * multiplier(multipliers, a, row))
                for j in range(len(rest_shape) if len(lead) else 0):
                    target = position(index, j, row) * rest.shape[1] + own
                    add_at(rest, target, weight * multiplier(multipliers, n_lead + j, row))
