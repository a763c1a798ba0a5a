"""The effects' covariance matrices as a vector of free entries, and steps that keep them valid."""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import cholesky, inverse_root
from cdemodels.estimation import tuning
from cdemodels.rows.layout import Layout

# The log barrier's weight falls by this factor a round, within this many steps. Each goes at most
# this share of the way to the boundary.
_BARRIER_FALL, _BARRIER_STEPS, _BARRIER_REACH = 30, 200, 0.97


class CovarianceSpace:
    """Coordinates in which the covariances are linear, so that zero is an ordinary point.

    Attributes
    ----------
    entries
        For each coordinate, its factor, row and column.
    units
        For each factor, (coordinates, width, width): the derivative of its covariance.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.entries = [
            (k, a, b)
            for k in layout.order
            for block in layout.factors[k].blocks
            for a in block
            for b in block
            if a >= b
        ]
        self.size = len(self.entries)
        self.units = [np.zeros((self.size, f.width, f.width)) for f in layout.factors]
        for position, (k, a, b) in enumerate(self.entries):
            self.units[k][position, a, b] = self.units[k][position, b, a] = 1.0

    def pack(self, covariances: Sequence[Array]) -> Array:
        return np.array([covariances[k][a, b] for k, a, b in self.entries])

    def unpack(self, vector: Array) -> list[Array]:
        return [(vector @ u.reshape(self.size, -1)).reshape(u.shape[1:]) for u in self.units]

    def axes(self, k: int, covariance: Array) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors, block by block, with signs that vary smoothly."""
        values, vectors = np.diag(covariance).copy(), np.eye(len(covariance))
        for block in map(list, self.layout.factors[k].blocks):
            if len(block) > 1:
                values[block], own = np.linalg.eigh(covariance[np.ix_(block, block)])
                largest = own[np.abs(own).argmax(axis=0), np.arange(len(block))]
                vectors[np.ix_(block, block)] = own * np.sign(largest)
        return values, vectors

    def roots(self, covariances: Sequence[Array]) -> list[Array]:
        """L with L L' = covariance. On principal axes, a vanishing variance is one column."""
        axes = [self.axes(k, covariance) for k, covariance in enumerate(covariances)]
        return [vectors * np.sqrt(np.maximum(values, 0.0)) for values, vectors in axes]

    def raised(self, covariances: Sequence[Array], floor: float) -> list[Array]:
        """The covariances with no eigenvalue below the floor."""
        axes = [self.axes(k, covariance) for k, covariance in enumerate(covariances)]
        return [(vectors * np.maximum(values, floor)) @ vectors.T for values, vectors in axes]

    def best_step(
        self, gradient: Array, information: Array, room: Sequence[Array], inward: Array
    ) -> Array:
        """Maximise the quadratic model while ``room + step`` stays positive definite.

        `inward` is any step that does so. A log barrier finds the best one on the boundary.
        """
        whitening = inverse_root(information, tuning.ROUNDING)
        target = whitening.T @ gradient
        room_matrix = _block_diagonal(room)
        units = np.tensordot(whitening.T, _block_diagonal(self.units), 1)
        if cholesky(room_matrix + np.tensordot(target, units, 1)) is not None:
            return whitening @ target
        return whitening @ _barrier(target, room_matrix, units, np.linalg.solve(whitening, inward))


def inverse(root: Array) -> Array:
    """The pseudo-inverse of one of the `roots`, whose columns are at right angles."""
    squares = (root * root).sum(axis=0)
    return (root / np.where(squares > tuning.DEAD_AXIS**2 * squares.max(), squares, np.inf)).T


def _block_diagonal(parts: Sequence[Array]) -> Array:
    size = sum(part.shape[-1] for part in parts)
    out, first = np.zeros((*parts[0].shape[:-2], size, size)), 0
    for part in parts:
        last = first + part.shape[-1]
        out[..., first:last, first:last] = part
        first = last
    return out


def _barrier(target: Array, room: Array, units: Array, point: Array) -> Array:
    """The point nearest `target` at which ``room + point . units`` is positive definite."""
    identity, flat_units = np.eye(len(point)), units.reshape(len(point), -1)
    weight = max(1.0, float((point - target) @ (point - target)))
    final = tuning.NEGLIGIBLE * max(1.0, float(target @ target))
    for _ in range(_BARRIER_STEPS):
        root = cholesky(room + (point @ flat_units).reshape(room.shape))
        if root is None:
            break
        whitening = np.linalg.inv(root)
        relative = whitening @ units @ whitening.T
        flat = relative.reshape(len(point), -1)
        slope = target - point + weight * np.trace(relative, axis1=1, axis2=2)
        try:
            step = np.linalg.solve(identity + weight * flat @ flat.T, slope)
        except np.linalg.LinAlgError:  # Rounding has swallowed the identity, on a flat likelihood.
            break
        shrinkage = -np.linalg.eigvalsh((step @ flat).reshape(room.shape))[0]
        point = point + step * (_BARRIER_REACH / max(shrinkage, _BARRIER_REACH))
        if step @ slope < weight:
            if weight <= final:
                break
            weight = max(weight / _BARRIER_FALL, final)
    return point
