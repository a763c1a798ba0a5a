"""Linear algebra on stacks of small matrices, one for each level."""

from collections.abc import Callable

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import WIDTH, at, fma, keep_loops, load, on_stack, store, zero
from cdemodels._runtime.threads import Outcome, map_threads, spans

NOTHING = np.zeros((0, 0))
_ENTRIES_IN_CACHE = 2**16


@kernel
def _invert_in_place(blocks: Array, pivots: Array) -> None:
    keep_loops(blocks)
    size = blocks.shape[1]
    for level in range(len(blocks)):
        for k in range(size):
            pivot = blocks[level, k, k]
            pivots[level, k] = pivot
            blocks[level, k, k] = 1.0
            for j in range(size):
                blocks[level, k, j] /= pivot
            for i in range(size):
                if i != k:
                    factor = blocks[level, i, k]
                    blocks[level, i, k] = 0.0
                    for j in range(size):
                        blocks[level, i, j] -= factor * blocks[level, k, j]


def invert(blocks: Array, floor: float | Array | None = None) -> tuple[Array, float]:
    """The inverses of positive definite blocks, and the sum of their log-determinants.

    With a `floor`, for all or for each, a block that falls below it is `mirrored` first.
    """
    if blocks.shape[1] == 1:
        blocks = blocks if floor is None else mirrored(blocks, floor)
        return 1 / blocks, float(np.log(blocks).sum())
    inverses, pivots = np.array(blocks, order="C"), np.empty(blocks.shape[:2])
    _invert_in_place(inverses, pivots)
    if floor is not None and not (pivots >= np.reshape(floor, (-1, 1))).all():
        return invert(mirrored(blocks, floor))
    return inverses, float(np.log(np.abs(pivots)).sum())


def mirrored(blocks: Array, floor: float | Array = 0.0) -> Array:
    """The blocks with their eigenvalues made positive, and raised to the floor."""
    floors = np.reshape(floor, (-1, 1, 1))
    if blocks.shape[1] == 1:
        return blocks if blocks.min() >= floors.max() else np.maximum(np.abs(blocks), floors)
    pivots = np.empty(blocks.shape[:2])
    _invert_in_place(blocks - floors * np.eye(blocks.shape[1]), pivots)
    is_low = ~(pivots > 0).all(axis=1) & np.isfinite(blocks).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(blocks[is_low])
    values = np.maximum(np.abs(values)[:, None], floors[is_low] if len(floors) > 1 else floors)
    blocks = blocks.copy()
    blocks[is_low] = (vectors * values) @ vectors.swapaxes(1, 2)
    return blocks


def _kronecker(left: Array, right: Array) -> Array:
    product = left[:, None, :, None] * right[None, :, None, :]
    return product.reshape(len(left) * len(right), left.shape[1] * right.shape[1])


def congruence(matrix: Array, blocks: Array) -> Array:
    """``matrix @ block @ matrix.T`` for each block."""
    if matrix.shape == (1, 1):
        return blocks * matrix[0, 0] ** 2
    flat = blocks.reshape(len(blocks), matrix.shape[1] ** 2) @ _kronecker(matrix, matrix).T
    return flat.reshape(len(blocks), len(matrix), len(matrix))


def left_product(matrix: Array, blocks: Array) -> Array:
    """``matrix @ block`` for each block."""
    if matrix.size == 1:
        return blocks * matrix[0, 0]
    flat = np.dot(blocks.reshape(len(blocks), -1), _kronecker(matrix.T, np.eye(len(matrix))))
    return flat.reshape(blocks.shape)


@kernel
def _sandwich(outer: Array, inner: Array, out: Array) -> None:
    keep_loops(outer)
    size = outer.shape[1]
    for level in range(len(outer)):
        for a in range(size):
            for c in range(size):
                half = 0.0
                for b in range(size):
                    half += outer[level, a, b] * inner[level, b, c]
                for d in range(size):
                    out[level, a, d] += half * outer[level, c, d]


def sandwich(outer: Array, inner: Array) -> Array:
    """``outer @ inner @ outer`` for each level."""
    if outer.shape[1] <= 1:
        return inner * outer**2
    out = np.zeros(outer.shape)
    _sandwich(np.ascontiguousarray(outer), np.ascontiguousarray(inner), out)
    return out


def apply(blocks: Array, vectors: Array) -> Array:
    """``block @ vector`` for each level."""
    if blocks.shape[1] == 1:
        return blocks[:, 0] * vectors
    return np.einsum("lab,lb->la", blocks, vectors)


@kernel
def _multiply_panels(blocks: Array, vectors: Array, addend: Array, out: Array) -> None:
    keep_loops(blocks)
    size, width = blocks.shape[1], out.shape[1]
    stride = size * size if len(blocks) > 1 else 0
    products = on_stack(size * WIDTH)
    for level in range(len(out) // size):
        first = level * size
        for column in range(0, width, WIDTH):
            for a in range(size):
                sums = (
                    load(addend, (first + a) * addend.shape[1] + column) if len(addend) else zero()
                )
                if column < vectors.shape[1]:
                    for b in range(size):
                        values = load(vectors, (first + b) * vectors.shape[1] + column)
                        sums = fma(at(blocks, level * stride + a * size + b), values, sums)
                store(products, a * WIDTH, sums)
            for a in range(size):
                store(out, (first + a) * width + column, load(products, a * WIDTH))


def over_levels(work: Callable[[slice, slice], Outcome], matrix: Array, size: int) -> list[Outcome]:
    """Call ``work(levels, rows)`` on cache-sized parts of a level matrix, on all threads."""
    parts = spans(len(matrix) // size, 1 + _ENTRIES_IN_CACHE // (size * max(matrix.shape[1], 1)))
    return map_threads(lambda part: work(part, slice(part.start * size, part.stop * size)), parts)


def multiply_panels(blocks: Array, vectors: Array, addend: Array, out: Array) -> None:
    """``out = blocks @ vectors + addend``, level by level, over the panels of `out`.

    One block serves for all levels, an empty `addend` for zeros, and missing panels of `vectors`
    for zeros too. `out` may be either of them.
    """
    if out.size < 2 * _ENTRIES_IN_CACHE:
        _multiply_panels(blocks, vectors, addend, out)
        return

    def work(levels: slice, rows: slice) -> None:
        own = blocks[levels] if len(blocks) > 1 else blocks
        _multiply_panels(own, vectors[rows], addend[rows], out[rows])

    over_levels(work, out, blocks.shape[1])


def mean_block(blocks: Array) -> Array:
    return np.einsum("lab->ab", blocks) / len(blocks)
