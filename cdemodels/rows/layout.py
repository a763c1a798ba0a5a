"""Where each factor's effects sit in the one flat vector that holds them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.blocks import NOTHING, multiply_panels
from cdemodels._runtime.panels import panel_empty
from cdemodels._runtime.sharing import workers
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels._runtime.sharing.scratch import large_empty, put_away
from cdemodels.covariances import CovarianceTerm
from cdemodels.rows.levels import Levels, SplitLevels


@dataclass(frozen=True)
class Factor(Levels):
    """A grouping factor, as the estimators see it.

    Attributes
    ----------
    n_levels, width
        Its levels, and the effects of each.
    span
        Its part of the flat vector, level by level.
    terms
        The independent sets of its effects, each with its covariance structure.
    rank
        The internal position of each of the caller's levels.
    basis
        Internal multipliers are the caller's times this, which makes them orthonormal within a
        term. So the caller's effects are ``basis @ internal``.
    slots
        Its rows among the multipliers.
    extreme_share
        The share of its levels whose likelihood has no maximum, as with all-0 outcomes.
    """

    n_levels: int
    width: int
    span: slice
    terms: tuple[CovarianceTerm, ...]
    rank: Array
    basis: Array
    slots: slice
    extreme_share: float

    @property
    def structured_names(self) -> list[str]:
        """The names of its covariance structures, apart from the unstructured one."""
        return [term.structure.name for term in self.terms if not term.structure.is_unstructured]

    def of(self, flat: Array) -> Array:
        """A view of its part, with one row per level."""
        return flat[self.span].reshape(self.n_levels, self.width, *flat.shape[1:])


@dataclass(frozen=True)
class SharedLead(SplitLevels, Factor):
    """The lead factor, as one Dask worker has it."""

    first: int
    n_shared: int


@dataclass(frozen=True)
class Layout:
    """The factors in the caller's order.

    The *lead* factor is the one with most effects, and comes first in the flat vector. The others
    are the *rest*.
    """

    factors: tuple[Factor, ...]
    lead: int

    @cached_property
    def size(self) -> int:
        return sum(factor.n_levels * factor.width for factor in self.factors)

    @cached_property
    def total_size(self) -> int:
        """The number of effects, counting any of the lead's levels that other workers hold."""
        return sum(factor.total_levels * factor.width for factor in self.factors)

    @cached_property
    def lead_size(self) -> int:
        return self.factors[self.lead].span.stop if self.factors else 0

    @cached_property
    def lead_width(self) -> int:
        return self.factors[self.lead].width if self.factors else 0

    @cached_property
    def rest_size(self) -> int:
        return self.size - self.lead_size

    @cached_property
    def rest(self) -> list[int]:
        return self.order[-2::-1]

    @cached_property
    def order(self) -> list[int]:
        """The factors from the smallest to the lead, whatever the caller's order."""
        return sorted(range(len(self.factors)), key=lambda k: -self.factors[k].span.start)

    def rest_span(self, k: int) -> slice:
        """Factor k's part of a vector that leaves out the lead."""
        span = self.factors[k].span
        return slice(span.start - self.lead_size, span.stop - self.lead_size)

    def rest_positions(self) -> list[tuple[int, Array]]:
        """For each of a row's effects in the rest: its factor, and its place in each level."""
        flat = np.arange(self.size, dtype=np.int32) - self.lead_size
        return [(k, places) for k in self.rest for places in self.factors[k].of(flat).T]

    def rest_block_diagonal(self, matrices: Sequence[Array]) -> Array:
        """One matrix over a row's effects in the rest, from a square matrix for each factor."""
        width = sum(factor.width for factor in self.factors)
        whole = np.zeros((width, width))
        for factor, matrix in zip(self.factors, matrices, strict=True):
            whole[factor.slots, factor.slots] = matrix
        return whole[self.lead_width :, self.lead_width :].copy()

    @classmethod
    def of(cls, factors: Sequence[Factor], by_size: Sequence[int]) -> Layout:
        """Give these factors their spans and slots, from the lead to the smallest."""
        placed, position, slot = list(factors), 0, 0
        for k in by_size:
            span = slice(position, position + placed[k].n_levels * placed[k].width)
            placed[k] = replace(placed[k], span=span, slots=slice(slot, slot + placed[k].width))
            position, slot = span.stop, placed[k].slots.stop
        return cls(tuple(placed), by_size[0] if by_size else 0)

    def split_sums(self, lead: Array, rest: Array, n_head: int) -> list[tuple[Array, Array]]:
        """Split a kernel's sums into each factor's first `n_head` columns and its square blocks."""
        parts = []
        for k, factor in enumerate(self.factors):
            is_lead = k == self.lead
            sums = lead if is_lead else rest[self.rest_span(k)]
            sums = sums.reshape(factor.n_levels, factor.width, -1)
            column = n_head + (0 if is_lead else factor.slots.start - self.lead_width)
            blocks = np.ascontiguousarray(sums[:, :, column : column + factor.width])
            parts.append((sums[:, :, :n_head], put_away(blocks)))
        return parts

    def dot(self, left: Array, right: Array) -> Any:
        """``left.T @ right``, over all the effects."""
        if workers.is_alone():
            return left.T @ right
        n = self.lead_size
        return workers.total("products of effects", left[:n].T @ right[:n]) + left[n:].T @ right[n:]

    def largest(self, flat: Array) -> float:
        return max(factor.largest(factor.of(flat)) for factor in self.factors)

    def held_part(self, whole: Array) -> Array:
        """From a flat vector of the `total_size` to one of the `size`."""
        lead, n_lead = self.factors[self.lead], self.total_size - self.rest_size
        own = whole[:n_lead].reshape(-1, lead.width)[lead.held]
        return np.concatenate([own.ravel(), whole[n_lead:]])

    def join(self, parts: Sequence[Array]) -> Array:
        flat = large_empty(self.size)
        for factor, part in zip(self.factors, parts, strict=True):
            flat[factor.span] = part.ravel()
        return flat

    def transform(self, matrices: Sequence[Array], flat: Array) -> Array:
        """Multiply each level's effects by its factor's matrix."""
        out = large_empty(self.size)
        for factor, matrix in zip(self.factors, matrices, strict=True):
            if factor.width == 1:
                np.multiply(flat[factor.span], matrix[0, 0], out=out[factor.span])
            else:
                np.dot(factor.of(flat), matrix.T, out=factor.of(out))
        return out

    def multiply(self, blocks: Sequence[Array], vectors: Array, n_columns: int = 0) -> Array:
        """Multiply columns of effects by each factor's stack of blocks, and pad to `n_columns`."""
        out = panel_empty(len(vectors), max(n_columns, vectors.shape[1]))
        for factor, stack in zip(self.factors, blocks, strict=True):
            multiply_panels(stack, vectors[factor.span], NOTHING, out[factor.span])
        return out
