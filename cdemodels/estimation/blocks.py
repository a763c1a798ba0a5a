"""Linear algebra on stacks of small matrices, one for each level."""

from __future__ import annotations

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.panels import WIDTH, at, fma, load, store, zero
from cdemodels._runtime.threads import map_threads, spans
from cdemodels._types import Array

NOTHING = np.zeros((0, 0))
_ENTRIES_PER_THREAD = 2**16


@kernel
def _invert_in_place(blocks: Array, pivots: Array) -> None:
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


def invert(blocks: Array) -> tuple[Array, float]:
    """The inverses of positive definite blocks, and the sum of their log-determinants."""
    if blocks.shape[1] == 1:
        return 1 / blocks, float(np.log(blocks).sum())
    inverses, pivots = np.array(blocks, order="C"), np.empty(blocks.shape[:2])
    _invert_in_place(inverses, pivots)
    return inverses, float(np.log(np.abs(pivots)).sum())


def congruence(matrix: Array, blocks: Array) -> Array:
    """``matrix @ block @ matrix.T`` for each block."""
    if matrix.shape == (1, 1):
        return blocks * matrix[0, 0] ** 2
    flat = blocks.reshape(len(blocks), matrix.shape[1] ** 2) @ np.kron(matrix, matrix).T
    return flat.reshape(len(blocks), len(matrix), len(matrix))


def sandwich(outer: Array, inner: Array) -> Array:
    """``outer @ inner @ outer`` for each level."""
    return inner * outer**2 if outer.shape[1] == 1 else outer @ inner @ outer


def apply(blocks: Array, vectors: Array) -> Array:
    """``block @ vector`` for each level."""
    if blocks.shape[1] == 1:
        return blocks[:, 0] * vectors
    return np.einsum("lab,lb->la", blocks, vectors)


@kernel
def _multiply_panels(blocks: Array, vectors: Array, addend: Array, out: Array) -> None:
    size, width = blocks.shape[1], out.shape[1]
    stride = size * size if len(blocks) > 1 else 0
    for level in range(len(out) // size):
        for a in range(size):
            row = level * size + a
            for column in range(0, width, WIDTH):
                sums = load(addend, row * addend.shape[1] + column) if len(addend) else zero()
                if column < vectors.shape[1]:
                    for b in range(size):
                        values = load(vectors, (level * size + b) * vectors.shape[1] + column)
                        sums = fma(at(blocks, level * stride + a * size + b), values, sums)
                store(out, row * width + column, sums)


def multiply_panels(blocks: Array, vectors: Array, addend: Array, out: Array) -> None:
    """``out = blocks @ vectors + addend``, level by level, over the panels of `out`.

    One block serves for all levels, an empty `addend` for zeros, and missing panels of `vectors`
    for zeros too. `out` may be `addend`, but not `vectors`.
    """
    if out.size < 2 * _ENTRIES_PER_THREAD:
        _multiply_panels(blocks, vectors, addend, out)
        return
    size = blocks.shape[1]

    def work(levels: slice) -> None:
        rows = slice(levels.start * size, levels.stop * size)
        own = blocks[levels] if len(blocks) > 1 else blocks
        _multiply_panels(own, vectors[rows], addend[rows], out[rows])

    map_threads(work, spans(len(out) // size, 1 + _ENTRIES_PER_THREAD // (size * out.shape[1])))


def mean_block(blocks: Array) -> Array:
    return np.einsum("lab->ab", blocks) / len(blocks)
