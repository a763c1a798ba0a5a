"""Symmetric matrices that may be singular, badly scaled or, by rounding, indefinite."""

import numpy as np

from cdemodels._base.types import Array

# An eigenvalue of a matrix with a unit diagonal is rounding error below this.
_ROUNDING = 1e-14


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None unless the matrix is positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None


def stacked_inverse(matrices: Array) -> tuple[Array, Array]:
    """Each one's inverse and log-determinant. Both are NaN unless its determinant is positive."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, np.log(matrices[:, 0, 0])
    signs, logdets = np.linalg.slogdet(matrices)
    if not (is_regular := signs > 0).all():
        matrices = np.where(is_regular[:, None, None], matrices, np.nan)
    return np.linalg.inv(matrices), np.where(is_regular, logdets, np.nan)


def inverse_root(matrix: Array, floor: float = _ROUNDING) -> Array:
    """R with R R' the inverse, once the eigenvalues are made positive. Units do not matter."""
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-200))
    if matrix.size <= 1:
        return scale.reshape(matrix.shape)
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), floor))


def positive_inverse(matrix: Array) -> Array:
    root = inverse_root(matrix)
    return root @ root.T


def clip_eigenvalues(matrices: Array, low: float = 0.0, high: float = np.inf) -> Array:
    """The nearest matrix, or stack of them, with eigenvalues in this range."""
    if matrices.shape[-1] == 1:
        return matrices.clip(low, high)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(low, high)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def square_root(matrices: Array) -> Array:
    """The symmetric root of a matrix or of each in a stack. Negative eigenvalues count as zero."""
    if matrices.shape[-1] == 1:
        return np.sqrt(matrices.clip(0))
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(values.clip(0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def symmetric(matrices: Array) -> Array:
    return (matrices + np.swapaxes(matrices, -1, -2)) / 2
