"""The directions in which the effects' covariances are varied, for degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import inverse_root
from cdemodels.covariances.structure import differentiate
from cdemodels.estimation.solve.covariance_space import CovarianceSpace
from cdemodels.estimation.solve.term_space import StructuredSpace

# The relative step of a second derivative, which must be far longer than that of a first.
_SECOND_STEP = 1e-3


class Directions:
    """One direction for each parameter. It changes a factor's covariance from LL' to L(I + E)L'.

    An unstructured term has a direction for each entry of E. A structured term has those that keep
    to the bounds that it meets, and zeros for the rest.

    Attributes
    ----------
    changes
        For each factor, E of every direction, in units that give a level an information near one.
    is_free
        Which directions keep the rank of each covariance.
    """

    def __init__(
        self,
        space: CovarianceSpace,
        covariances: Sequence[Array],
        roots: Sequence[Array],
        reliability: Sequence[Array],
        nonzero: Sequence[Array],
        noises: Sequence[float],
    ) -> None:
        self.theta, self.is_free = space.pack(covariances), np.ones(space.size, bool)
        self.changes = space.derivatives(self.theta)
        self._turns = [np.zeros_like(changes) for changes in self.changes]
        self._structured: list[tuple[StructuredSpace, Array, Array]] = []
        for term in space.terms:
            k, columns, own = term.k, term.block[0], (term.span, *term.block)
            scales, kept = np.sqrt(np.outer(*[reliability[k][columns]] * 2)), nonzero[k][columns]
            if isinstance(term, StructuredSpace):
                self._chain(term, np.linalg.inv(roots[k][term.block]), scales, noises[k])
            else:
                changes = self.changes[k][own] = self.changes[k][own] / scales
                self.is_free[term.span] = ~changes[:, ~kept][:, :, ~kept].any(axis=(1, 2))
                self._turns[k][own] = changes * np.outer(~kept, kept)

    def _chain(self, term: StructuredSpace, inverse: Array, scales: Array, noise: float) -> None:
        """Take E from the structure's Jacobian, along orthonormal directions in θ."""
        theta, free = term.face(self.theta[term.span], noise)
        changes = inverse @ term.derivatives(theta) @ inverse.T
        scaled = free.T @ (changes * scales).reshape(term.size, -1)
        moves = np.zeros((term.size, term.size))
        moves[: len(scaled)] = (free @ inverse_root(scaled @ scaled.T)).T
        self.changes[term.k][(term.span, *term.block)] = np.tensordot(moves, changes, 1)
        self._structured.append((term, inverse, moves))

    def path_curvature(self, slopes: Sequence[Array]) -> Array:
        """What the Hessian gains because the covariances do not move in straight lines.

        `slopes` has twice the gradient by each factor's E. A singular covariance moves on a curve
        as it turns, and so does a structure that is not linear in θ.
        """
        pairs = zip(self._turns, slopes, strict=True)
        gained: Any = sum(
            np.einsum("iac,ab,jbc->ij", turns, slope, turns) for turns, slope in pairs
        )
        for term, inverse, moves in self._structured:
            second = differentiate(term.derivatives, self.theta[term.span], _SECOND_STEP)
            gradient = inverse.T @ slopes[term.k][term.block] @ inverse / 2
            gained[term.span, term.span] += moves @ np.tensordot(second, gradient) @ moves.T
        return gained
