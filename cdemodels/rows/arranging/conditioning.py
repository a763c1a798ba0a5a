"""Orthonormal coordinates for a set of columns, so that units and offsets cannot matter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import cholesky
from cdemodels._runtime.panels import WIDTH
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.threads import map_threads, spans

# A column counts as dependent if this little is left of it once earlier ones are taken out.
_LEFT_OF_NORM = 1e-7
_LEFT_OF_MAGNITUDE = 1e-13
_LEFT_WITHOUT_CENTRING = 1e-11
# Cross-products lose half the digits, so they are trusted only while this much is left.
_LEFT_FOR_CHOLESKY = 1e-3
# A chunk has this many entries, in at least this many rows. Threads take this many groups of them.
_CHUNK_ENTRIES, _LEAST_CHUNK_ROWS, _GROUPS = 2**18, 1024, 16
_ROWS_FOR_CENTRE = 1000


@dataclass(frozen=True)
class Conditioning:
    """``(columns - centres) @ rotation`` is orthonormal under the weights.

    Attributes
    ----------
    kept
        Positions of the columns that are not combinations of earlier ones.
    centres
        Zero unless the first column is the intercept, and zero for that one.
    rotation
        (all columns, kept columns).
    """

    kept: Array
    centres: Array
    rotation: Array

    @property
    def basis(self) -> Array:
        """Maps coefficients on the orthonormal columns to those on the kept raw ones."""
        basis = self.rotation.copy()
        basis[:1] -= self.centres @ self.rotation
        return basis[self.kept]

    def apply(self, columns: Sequence[Array], rows: slice | Array) -> Array:
        return np.dot(centred(columns, self.centres, rows).T, self.rotation)


def chunk_rows(n_columns: int) -> int:
    """Rows to handle at once, so that a block of these columns stays in cache."""
    return max(_LEAST_CHUNK_ROWS, _CHUNK_ENTRIES // max(n_columns, WIDTH))


def centred(columns: Sequence[Array], centres: Array, rows: slice | Array) -> Array:
    n_rows = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
    block = np.empty((len(columns), n_rows))
    for target, column, centre in zip(block, columns, centres, strict=True):
        np.subtract(column[rows], centre, out=target, dtype=float)
    return block


def condition(
    columns: Sequence[Array], n_rows: int, weights: Array | None, has_intercept: bool
) -> Conditioning:
    """Find the dependent columns, and orthonormal coordinates for the others."""
    centres = np.zeros(len(columns))
    if has_intercept:
        # Any value within a column's range avoids cancellation. The rotation centres exactly.
        step = max(1, n_rows // _ROWS_FOR_CENTRE)
        centres[1:] = [column[::step].mean(dtype=float) for column in columns[1:]]
        centres = workers.gathered("centres of the columns", centres)[0]
    total = workers.total("weight of the rows", n_rows if weights is None else weights.sum())
    chunks = spans(n_rows, chunk_rows(len(columns)))

    def block(rows: slice) -> Array:
        values = centred(columns, centres, rows)
        return values if weights is None else values * np.sqrt(weights[rows])

    def cross_product(rows: slice) -> Array:
        values = block(rows)
        return np.dot(values, values.T)  # Unlike @, dot always releases the GIL.

    groups = [chunks[span] for span in spans(len(chunks), -(-len(chunks) // _GROUPS))]
    by_group = map_threads(lambda group: sum(map(cross_product, group)), groups)
    gram = workers.total("products of the columns", sum(by_group)) / total
    root = cholesky(np.asarray(gram))
    if root is not None and (np.diag(root) > _LEFT_FOR_CHOLESKY * np.sqrt(np.diag(gram))).all():
        root = root.T
    else:
        root = np.empty((0, len(columns)))
        for rows in chunks:
            root = _triangle(np.vstack([root, block(rows).T / np.sqrt(total)]))
        root = np.vstack(workers.gathered("triangular factors", root))
    return from_root(root, centres, has_intercept)


def from_root(root: Array, centres: Array, has_intercept: bool) -> Conditioning:
    """`root` has the same cross-products as the centred columns, weighted to a mean."""
    norms = np.linalg.norm(root, axis=0)
    if has_intercept:
        negligible = np.maximum(_LEFT_OF_NORM * norms, _LEFT_OF_MAGNITUDE * np.abs(centres))
    else:
        negligible = _LEFT_WITHOUT_CENTRING * norms
    kept = _independent(root, negligible)
    triangle = _triangle(root[:, kept] / norms[kept]) if len(kept) else root[:0, :0]
    rotation = np.zeros((len(centres), len(kept)))
    rotation[kept] = np.linalg.inv(triangle) * np.sign(np.diag(triangle)) / norms[kept, None]
    return Conditioning(kept, centres, rotation)


def _triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent(root: Array, negligible: Array) -> Array:
    """Gram-Schmidt in the given order, so that of two collinear columns the later one goes."""
    kept: list[int] = []
    directions = np.empty(root.shape[::-1])
    for position, column in enumerate(root.T):
        found = directions[: len(kept)]
        for _ in range(2):
            column = column - (found @ column) @ found
        left = np.linalg.norm(column)
        if left > negligible[position]:
            directions[len(kept)] = column / left
            kept.append(position)
    return np.array(kept, dtype=np.intp)
