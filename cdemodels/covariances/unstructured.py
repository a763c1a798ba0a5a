"""The covariance of ``(x | g)``, in which every entry is free."""

from functools import cache

import numpy as np

from cdemodels._base.types import Array
from cdemodels.covariances.structure import Structure


class Unstructured(Structure):
    """θ is the lower triangle, row by row. So a variance of zero is an ordinary point."""

    name, is_unstructured = "us", True

    def parameter_names(self) -> dict[str, tuple[int, int]]:
        names = self.effects
        return {
            names[a] if a == b else f"corr({names[b]}, {names[a]})": (a, b)
            for a in range(self.width)
            for b in range(a + 1)
        }

    def covariance(self, theta: Array) -> Array:
        return theta[_positions(self.width)]

    def parameters(self, covariance: Array) -> Array:
        return covariance[_lower_triangle(self.width)]

    def derivatives(self, theta: Array) -> Array:
        return np.equal.outer(np.arange(len(theta)), _positions(self.width)).astype(float)


@cache
def _lower_triangle(width: int) -> tuple[Array, Array]:
    return np.tril_indices(width)


@cache
def _positions(width: int) -> Array:
    """The position in θ of each entry."""
    positions, (rows, columns) = np.empty((width, width), np.intp), _lower_triangle(width)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions
