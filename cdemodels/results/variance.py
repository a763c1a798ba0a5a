"""Other forms of a factor's covariance matrix, which may be singular."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cdemodels._types import Array


def deviations_and_correlations(covariance: ArrayLike) -> tuple[Array, Array]:
    """Return the SDs and correlations of a matrix or a stack; NaN where an SD is zero."""
    matrix = np.asarray(covariance, dtype=float)
    deviations = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 0.0))
    scale = deviations[..., :, None] * deviations[..., None, :]
    return deviations, np.divide(matrix, scale, out=np.full_like(matrix, np.nan), where=scale > 0)


def square_root(covariance: ArrayLike) -> Array:
    """Return L with ``L @ L.T`` equal to the covariance, whatever the units of its columns."""
    deviations, correlations = deviations_and_correlations(covariance)
    values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
    return deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
