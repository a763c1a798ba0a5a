"""Standard deviations and correlations, from a covariance matrix that may be singular."""

import numpy as np
from numpy.typing import ArrayLike

from cdemodels._base.types import Array


def deviations_and_correlations(covariance: ArrayLike) -> tuple[Array, Array]:
    """Return the SDs and correlations of a matrix or a stack; NaN where an SD is zero."""
    matrix = np.asarray(covariance, dtype=float)
    deviations = np.sqrt(np.maximum(np.diagonal(matrix, axis1=-2, axis2=-1), 0.0))
    scale = deviations[..., :, None] * deviations[..., None, :]
    return deviations, np.divide(matrix, scale, out=np.full_like(matrix, np.nan), where=scale > 0)
