"""One term's covariance parameters, in the coordinates of the fit.

The fit makes each term's columns orthonormal. An unstructured covariance is still unstructured
after that, so its parameters are entries in those coordinates. Any other structure describes the
user's own effects, and `StructuredSpace` converts to and from them.
"""

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.matrices import cholesky
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.covariances.structure import CovarianceTerm
from cdemodels.estimation import tuning
from cdemodels.rows.layout import Factor

# Multiples of the identity that are added in turn, until a matrix has valid parameters.
_RIDGES = 10.0 ** np.arange(-12, 4)
# A direction keeps to the boundary if it leaves at less than this rate, relative to its length.
_ALONG_BOUNDARY = 1e-3


class TermSpace:
    """An unstructured term of factor `k`. Its parameters are the `span` of all the terms'."""

    def __init__(self, k: int, factor: Factor, term: CovarianceTerm, first: int) -> None:
        self.k, self.block, self.structure = k, term.block, term.structure
        self.basis = factor.basis[term.block]
        self.size = len(self.structure.parameter_names())
        self.span = slice(first, first + self.size)

    def covariance(self, theta: Array) -> Array:
        return self.structure.covariance(theta)

    def derivatives(self, theta: Array) -> Array:
        return self.structure.derivatives(theta)

    def parameters(self, covariance: Array) -> Array:
        """Those of the structure's matrix that is near this one, which may be singular."""
        return self.structure.parameters(covariance)

    def typical(self) -> Array:
        """A valid θ with nothing special about it: no zeros, and no equal variances or lags."""
        steps = np.arange(1.0, len(self.basis) + 1)
        return self.parameters(np.minimum.outer(steps, steps) / len(steps))

    def widened(self, theta: Array, variance: float) -> Array:
        """θ with about this much added to each variance, which takes it off every bound."""
        return theta + self.parameters(variance * np.eye(len(self.basis)))

    @cached_property
    def boundary_slopes(self) -> Array:
        """The derivatives of the structure's boundary matrix, which are constant."""
        origin = self.structure.boundary(np.zeros(self.size))
        return np.array([self.structure.boundary(unit) - origin for unit in np.eye(self.size)])

    def room(self, theta: Array, floor: float, noise: float, inside: Array) -> Array:
        """The boundary matrix, less a margin that keeps the covariance's eigenvalues off zero.

        `floor` is the least variance, and `noise` is an average level's sampling variance. The
        margin leaves some room at the parameters `inside`.
        """
        return self.structure.boundary(theta) - floor * np.eye(len(self.basis))


class StructuredSpace(TermSpace):
    """A term of any other structure."""

    @cached_property
    def _inward(self) -> Array:
        return np.linalg.inv(self.basis)

    def covariance(self, theta: Array) -> Array:
        return self._inward @ self.structure.covariance(theta) @ self._inward.T

    def derivatives(self, theta: Array) -> Array:
        return self._inward @ self.structure.derivatives(theta) @ self._inward.T

    def parameters(self, covariance: Array) -> Array:
        own = self.basis @ covariance @ self.basis.T
        for ridge in _RIDGES * (np.trace(covariance) + tuning.ROUNDING):
            theta = self.structure.parameters(own + ridge * self._unit_covariance)
            if cholesky(self.structure.boundary(theta)) is not None:
                break
        return np.asarray(theta, float)

    def widened(self, theta: Array, variance: float) -> Array:
        return self.parameters(self.covariance(theta) + variance * self.covariance(self.typical()))

    @cached_property
    def _unit_covariance(self) -> Array:
        """Independent effects that each add a variance of one to an average row."""
        return np.diag(1 / np.square(self._inward).sum(axis=0))

    def _bounds_at(self, variance: float) -> Array:
        theta = self.structure.parameters(variance * self._unit_covariance)
        return self.structure.boundary(theta).diagonal()

    @cached_property
    def is_unitless(self) -> Array:
        """Which rows of the boundary matrix bound a correlation, and not a variance."""
        return np.isclose(self._bounds_at(1.0), self._bounds_at(4.0), atol=0.0)

    def _margins(self, theta: Array, floor: float, noise: float) -> Array:
        share = floor / (np.trace(self.covariance(theta)) + noise)
        return np.where(self.is_unitless, share, self._bounds_at(floor))

    def room(self, theta: Array, floor: float, noise: float, inside: Array) -> Array:
        margins = self._margins(theta, floor, noise)
        spare = np.linalg.eigvalsh(self.structure.boundary(inside) / _outer_root(margins))[0]
        return self.structure.boundary(theta) - np.diag(margins * min(spare / 2, 1.0))

    def face(self, theta: Array, noise: float) -> tuple[Array, Array]:
        """θ moved on to any bounds that it all but meets, and the directions that keep to them.

        The directions are columns, each about as long as the way to the next bound. Any that leave
        the covariance as it is, such as a correlation's when the variance is zero, are left out.
        """
        floor = tuning.ZERO_VARIANCE * noise
        scales = _outer_root(self._margins(theta, floor, noise))
        gaps, axes = np.linalg.eigh(self.structure.boundary(theta) / scales)
        is_met, slopes = gaps < 1, axes.T @ (self.boundary_slopes / scales) @ axes
        lengths = np.linalg.norm(slopes, axis=(1, 2))
        leaving = slopes[:, is_met] / lengths[:, None, None]
        closing, excess = (
            leaving[:, :, is_met].reshape(self.size, -1).T,
            np.diag(gaps[is_met]).ravel(),
        )
        moved = theta - np.linalg.lstsq(closing, excess, rcond=None)[0] / lengths
        # Rounding must not leave a variance a little to either side of zero.
        theta = np.where(np.abs(moved) < tuning.NO_PART * np.abs(theta), 0.0, moved)
        free = _split_rows(leaving, _ALONG_BOUNDARY)[1] / lengths[:, None]
        changes = np.tensordot(free.T, self.derivatives(theta), 1) / floor
        free = free @ _split_rows(changes, tuning.NO_PART)[0]
        relative = np.tensordot(free.T, slopes, 1) / _outer_root(np.maximum(gaps, 1.0))
        return theta, free / (np.linalg.norm(relative, axis=(1, 2)) + TINY)


def term_space(k: int, factor: Factor, term: CovarianceTerm, first: int = 0) -> TermSpace:
    kind = TermSpace if term.structure.is_unstructured else StructuredSpace
    return kind(k, factor, term, first)


def _outer_root(diagonal: Array) -> Array:
    return np.outer(np.sqrt(diagonal), np.sqrt(diagonal))


def _split_rows(matrices: Array, tol: float) -> tuple[Array, Array]:
    """Orthonormal combinations of a stack's matrices: those that are above `tol`, and the rest."""
    flat = matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])
    combinations, sizes, _ = np.linalg.svd(flat)
    rank = (sizes > tol).sum()
    return combinations[:, :rank], combinations[:, rank:]
