"""The parameters of all the effects' covariances as one vector, and steps that keep them valid."""

from collections.abc import Sequence

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import cholesky, inverse_root
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.estimation import tuning
from cdemodels.estimation.solve.term_space import StructuredSpace, TermSpace, term_space
from cdemodels.rows.layout import Layout

# The log barrier's weight falls by this factor in each round, and it stops after this many steps.
_BARRIER_FALL, _BARRIER_STEPS = 30, 200
# Each of its steps goes at most this share of the way to the boundary.
_BARRIER_REACH = 0.97
# It starts from variances that are larger by this share of a level's sampling variance.
_INWARD_STEP = 0.1
# Information that is added for a correlation when a step is chosen. The likelihood's own vanishes
# with the variance, and the steps would then jump from bound to bound.
_CORRELATION_DAMPING = 0.1


class CovarianceSpace:
    """θ: the parameters of each term in turn, from the smallest factor to the lead factor."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size = layout, 0
        self.terms: list[TermSpace] = []
        for k in layout.order:
            for term in layout.factors[k].terms:
                self.terms.append(term_space(k, layout.factors[k], term, self.size))
                self.size = self.terms[-1].span.stop
        self.structured = [term for term in self.terms if isinstance(term, StructuredSpace)]

    @property
    def owners(self) -> Array:
        """Each parameter's factor."""
        return np.array([term.k for term in self.terms for _ in range(term.size)])

    def pack(self, covariances: Sequence[Array]) -> Array:
        """θ for these covariances, or for the nearest that have the terms' structures."""
        return np.concatenate([t.parameters(covariances[t.k][t.block]) for t in self.terms])

    def unpack(self, theta: Array) -> list[Array]:
        covariances = [np.zeros((factor.width, factor.width)) for factor in self.layout.factors]
        for term in self.terms:
            covariances[term.k][term.block] = term.covariance(theta[term.span])
        return covariances

    def typical(self) -> Array:
        return np.concatenate([term.typical() for term in self.terms])

    def derivatives(self, theta: Array) -> list[Array]:
        """For each factor, (parameters, width, width): the derivatives of its covariance."""
        slopes = [np.zeros((self.size, f.width, f.width)) for f in self.layout.factors]
        for term in self.terms:
            slopes[term.k][(term.span, *term.block)] = term.derivatives(theta[term.span])
        return slopes

    def axes(self, k: int, covariance: Array) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors, term by term, with signs that vary smoothly."""
        values, vectors = np.diag(covariance).copy(), np.eye(len(covariance))
        for term in self.layout.factors[k].terms:
            if term.structure.width > 1:
                values[term.columns], own = np.linalg.eigh(covariance[term.block])
                largest = own[np.abs(own).argmax(axis=0), np.arange(len(own))]
                vectors[term.block] = own * np.sign(largest)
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
        self,
        theta: Array,
        gradient: Array,
        information: Array,
        floors: Array,
        noises: Array,
        keep: float,
    ) -> Array:
        """Maximise the quadratic model over the valid θ, by a log barrier if a bound is met.

        Each factor's variances stay above its entry of `floors`, and the step leaves the share
        `keep` of the way to any bound. `noises` are the sampling variances of an average level.
        """
        information, inside, rooms = information.copy(), np.empty(self.size), []
        for term in self.terms:
            own, noise = theta[term.span], noises[term.k]
            inside[term.span] = term.widened(own, _INWARD_STEP * noise)
            rooms.append((1 - keep) * term.room(own, floors[term.k], noise, inside[term.span]))
        for term in self.structured:
            slopes = term.boundary_slopes[:, term.is_unitless].reshape(term.size, -1)
            information[term.span, term.span] += _CORRELATION_DAMPING * slopes @ slopes.T
        whitening = inverse_root(information, tuning.ROUNDING)
        target = whitening.T @ gradient
        room, units = _block_diagonal(rooms), np.tensordot(whitening.T, self._boundary_slopes, 1)
        if cholesky(room + np.tensordot(target, units, 1)) is not None:
            return whitening @ target
        start = np.linalg.solve(whitening, (1 - keep) * (inside - theta))
        return whitening @ _barrier(target, room, units, start)

    @cached_property
    def _boundary_slopes(self) -> Array:
        parts = [np.zeros((self.size, *term.boundary_slopes.shape[1:])) for term in self.terms]
        for term, part in zip(self.terms, parts, strict=True):
            part[term.span] = term.boundary_slopes
        return _block_diagonal(parts)


def inverse(root: Array) -> Array:
    """The pseudo-inverse of one of the `roots`, whose columns are at right angles."""
    squares = (root * root).sum(axis=0)
    return (root / np.where(squares > tuning.ZERO_AXIS**2 * squares.max(), squares, np.inf)).T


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
        change = step @ flat
        # No eigenvalue is larger than the norm, so a short step needs no decomposition.
        is_short = change @ change < _BARRIER_REACH**2
        shrinkage = 0.0 if is_short else -np.linalg.eigvalsh(change.reshape(room.shape))[0]
        point = point + step * (_BARRIER_REACH / max(shrinkage, _BARRIER_REACH))
        if step @ slope < weight:
            if weight <= final:
                break
            weight = max(weight / _BARRIER_FALL, final)
    return point
