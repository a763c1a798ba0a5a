"""Where each factor's effects sit in the one flat vector that holds them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdemodels._runtime.panels import panel_zeros
from cdemodels._types import Array
from cdemodels.estimation.blocks import NOTHING, multiply_panels


@dataclass(frozen=True)
class Factor:
    """A term, as the estimators see it.

    Attributes
    ----------
    n_levels, width
        Its levels, and the effects of each.
    span
        Its part of the flat vector, level by level.
    blocks
        The groups of effects that may be correlated.
    rank
        The internal position of each of the caller's levels.
    basis
        Internal multipliers are the caller's times this, which makes them orthonormal within a
        block. So the caller's effects are ``basis @ internal``.
    slots
        Its rows among the multipliers.
    has_extreme_level
        Whether some level's likelihood has no maximum, as with all-0 outcomes.
    """

    n_levels: int
    width: int
    span: slice
    blocks: tuple[tuple[int, ...], ...]
    rank: Array
    basis: Array
    slots: slice
    has_extreme_level: bool

    def of(self, flat: Array) -> Array:
        """A view of its part, with one row per level."""
        return flat[self.span].reshape(self.n_levels, self.width, *flat.shape[1:])


@dataclass(frozen=True)
class Layout:
    """The factors in the caller's order. In the flat vector the lead factor comes first."""

    factors: tuple[Factor, ...]
    lead: int

    @property
    def size(self) -> int:
        return sum(factor.n_levels * factor.width for factor in self.factors)

    @property
    def lead_size(self) -> int:
        return self.factors[self.lead].span.stop if self.factors else 0

    @property
    def rest(self) -> list[int]:
        return [k for k in range(len(self.factors)) if k != self.lead]

    def rest_span(self, k: int) -> slice:
        """Factor k's part of a vector that leaves out the lead."""
        span = self.factors[k].span
        return slice(span.start - self.lead_size, span.stop - self.lead_size)

    def join(self, parts: Sequence[Array]) -> Array:
        flat = np.empty(self.size)
        for factor, part in zip(self.factors, parts, strict=True):
            flat[factor.span] = part.ravel()
        return flat

    def transform(self, matrices: Sequence[Array], flat: Array) -> Array:
        """Multiply each level's effects by its factor's matrix."""
        pairs = zip(self.factors, matrices, strict=True)
        return self.join([np.dot(factor.of(flat), matrix.T) for factor, matrix in pairs])

    def multiply(self, blocks: Sequence[Array], vectors: Array) -> Array:
        """Multiply a level matrix by each factor's stack of blocks."""
        out = panel_zeros(*vectors.shape)
        for factor, stack in zip(self.factors, blocks, strict=True):
            multiply_panels(stack, vectors[factor.span], NOTHING, out[factor.span])
        return out
