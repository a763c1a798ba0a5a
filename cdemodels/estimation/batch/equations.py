"""The mixed model equations of a small design, for a batch of row weights and covariances.

With K = Z'WZ and Σ the covariance of all the effects, the effects' posterior covariance is
Σ (I + KΣ)^-1. Nothing here inverts Σ, so a variance may be zero. A vector of effects has the lead
factor's as (width, levels), and then the rest's.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from cdemodels._base.types import Array
from cdemodels._runtime.matrices import stacked_inverse
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.rows.layout import Layout
from cdemodels.rows.protocol import WholeRows

# A matrix is held as a dense one if it has at most this many entries for each that is not zero.
_DENSE_UP_TO = 40


class Design:
    """X and Z. A *slot* is one of a row's effects, and matrices over the slots hold the variances.

    Attributes
    ----------
    x
        X transposed.
    width, n_levels
        The lead factor's.
    """

    def __init__(self, layout: Layout, rows: WholeRows) -> None:
        self.layout, self.x = layout, np.ascontiguousarray(rows.x.T)
        self.width, self.rest_size = w, q = layout.lead_width, layout.rest_size
        self.n_levels = n = layout.lead_size // w
        z, codes, index = rows.multipliers, rows.lead_codes, rows.rest_positions
        self.lead_codes, self._index = codes, index
        lead = np.arange(w)[:, None] * n + codes
        self.z = _by_row(np.vstack([lead, w * n + index]), z, layout.size)
        # K has three parts: the lead's diagonal blocks, its ties to the rest, and the rest's own.
        self._shapes = (w, w, n), (q, w * n), (q, q)
        self._edges = np.cumsum([0, *map(math.prod, self._shapes)])
        places = [
            np.arange(w)[:, None, None] * w * n + lead,
            self._edges[1] + index[:, None] * w * n + lead,
            self._edges[2] + index[:, None] * q + index,
        ]
        products = [z[:w, None] * z[:w], z[w:, None] * z[:w], z[w:, None] * z[w:]]
        places, products = (
            [own.reshape(-1, len(codes)) for own in parts] for parts in (places, products)
        )
        self._products = _by_row(np.vstack(places), np.vstack(products), self._edges[-1])

        self.slots, levels = np.empty((2, q), np.intp)
        for k in layout.rest:
            factor, span = layout.factors[k], layout.rest_span(k)
            level, effect = np.divmod(np.arange(span.stop - span.start), factor.width)
            self.slots[span], levels[span] = factor.slots.start + effect, span.start + level
        self.is_same_level = levels == levels[:, None]
        self._to_slots = np.eye(len(z))[self.slots]

    def totals(self, values: Array) -> Array:
        """Z' times each vector over the rows."""
        flat = values.reshape(-1, values.shape[-1]) @ self.z
        return np.ascontiguousarray(flat).reshape(*values.shape[:-1], self.layout.size)

    def level_sums(self, values: Array) -> list[Array]:
        """For each factor, the sums of each vector over its levels' rows."""
        flat = values.reshape(-1, values.shape[-1])
        return [(flat @ own).reshape(*values.shape[:-1], -1) for own in self._indicators]

    @cached_property
    def _indicators(self) -> list[Any]:
        layout, found = self.layout, []
        for k, factor in enumerate(layout.factors):
            codes = self.lead_codes
            if k != layout.lead:
                positions = self._index[factor.slots.start - self.width]
                codes = (positions - layout.rest_span(k).start) // factor.width
            found.append(_by_row(codes[None], np.ones((1, len(codes))), factor.n_levels))
        return found

    def by_row(self, effects: Array) -> Array:
        """Z times each vector of effects."""
        return np.ascontiguousarray(effects @ self.z.T)

    def cross_products(self, weights: Array) -> list[Array]:
        """The three parts of K."""
        parts = np.hsplit(weights @ self._products, self._edges[1:-1])
        pairs = zip(parts, self._shapes, strict=True)
        return [np.ascontiguousarray(part).reshape(len(part), *shape) for part, shape in pairs]

    def row_forms(self, lead: Array, ties: Array, rest: Array) -> Array:
        """z'Vz for each row's z, from the parts of a symmetric V where K has entries."""
        parts = [own.reshape(len(own), math.prod(own.shape[1:])) for own in (lead, 2 * ties, rest)]
        return np.ascontiguousarray(np.hstack(parts) @ self._products.T)

    def by_level(self, vectors: Array) -> Array:
        """The lead's part of some vectors, as (..., width, levels)."""
        lead = vectors[..., : self.layout.lead_size]
        return lead.reshape(*vectors.shape[:-1], self.width, self.n_levels)

    def slot_totals(self, lead: Array, rest: Array) -> Array:
        """A matrix over the slots: this block for the lead, and `rest` summed over its levels."""
        totals = self._to_slots.T @ (rest * self.is_same_level) @ self._to_slots
        totals[:, : self.width, : self.width] = lead
        return totals

    def level_products(self, left: Array, right: Array) -> Array:
        """The sum, over the levels and over pairs of vectors, of their effects' outer products."""
        n = self.layout.lead_size
        lead = _summed_products(self.by_level(left), self.by_level(right))
        return self.slot_totals(lead, left[..., n:].swapaxes(1, 2) @ right[..., n:])


def _summed_products(left: Array, right: Array) -> Array:
    """Of (problems, vectors, width, levels): the outer products, summed over vectors and levels."""
    return (left @ right.swapaxes(2, 3)).sum(axis=1)


def _by_row(columns: Array, values: Array, n_columns: int) -> Any:
    """The matrix that has these entries, which are given as (entries of a row, rows)."""
    count, n_rows = columns.shape
    if n_columns <= _DENSE_UP_TO * count:
        matrix = np.zeros((n_rows, n_columns))
        matrix[np.arange(n_rows), columns] = values
        return matrix
    starts = np.arange(n_rows + 1) * count
    return sparse.csr_array((values.T.ravel(), columns.T.ravel(), starts), (n_rows, n_columns))


class Equations:
    """Eliminates the lead factor level by level, and inverts what is left as a dense matrix.

    `roots` has, for each problem, a root of the covariance of a row's effects.

    Attributes
    ----------
    logdet
        That of I + KΣ.
    """

    def __init__(self, design: Design, cross_products: list[Array], roots: Array) -> None:
        self.design, (self._own, self._ties, self._rest) = design, cross_products
        w, q = design.width, design.rest_size
        # The lead's covariance given the rest, and how far it follows each of the rest's effects.
        self._given, self.logdet = _level_covariances(self._own, roots[:, :w, :w])
        if q:
            self._follow = self._times(self._given, self._ties)
            self._schur = self._rest - self._follow @ self._ties.swapaxes(1, 2)
            covariance = roots @ roots.swapaxes(1, 2)
            prior = covariance[:, design.slots[:, None], design.slots] * design.is_same_level
            self._shrinkage, logdet = stacked_inverse(np.eye(q) + self._schur @ prior)
            self._covariance, self.logdet = prior @ self._shrinkage, self.logdet + logdet

    def _times(self, blocks: Array, vectors: Array) -> Array:
        """Multiply each lead level's part of some vectors by its block."""
        products = np.einsum("nabl,nvbl->nval", blocks, self.design.by_level(vectors))
        return products.reshape(*products.shape[:2], self.design.layout.lead_size)

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        """For (problems, vectors, effects): s = (I + KΣ)^-1 rhs, and the effects Σ s."""
        n, lead = self.design.layout.lead_size, self._times(self._given, rhs)
        if not self.design.rest_size:
            return rhs - self._times(self._own, lead), lead
        reduced = rhs[..., n:] - rhs[..., :n] @ self._follow.swapaxes(1, 2)
        rest = reduced @ self._covariance
        lead -= rest @ self._follow
        of_lead = rhs[..., :n] - self._times(self._own, lead) - rest @ self._ties
        of_rest = reduced @ self._shrinkage.swapaxes(1, 2)
        return np.concatenate([of_lead, of_rest], -1), np.concatenate([lead, rest], -1)

    def logdet_slopes(self) -> Array:
        """By the covariance of a row's effects: the levels' blocks of (I + KΣ)^-1 K, summed."""
        design, own = self.design, self._own
        absorbed = np.einsum("nabl,nbcl->nacl", self._given, own)
        lead = own.sum(axis=-1) - _summed_products(absorbed, own)
        if not design.rest_size:
            return lead
        ties = self._ties - self._times(own, self._follow)
        lead -= _summed_products(design.by_level(ties), design.by_level(self._covariance @ ties))
        return design.slot_totals(lead, self._shrinkage @ self._schur)

    def row_variances(self) -> Array:
        """The posterior variance of each row's eta."""
        design = self.design
        if not design.rest_size:
            return design.row_forms(self._given, self._ties, self._rest)
        ties = self._covariance @ self._follow
        added = np.einsum("nval,nvbl->nabl", design.by_level(ties), design.by_level(self._follow))
        return design.row_forms(self._given + added, -ties, self._covariance)


def _level_covariances(blocks: Array, roots: Array) -> tuple[Array, Array]:
    """L (I + L'KL)^-1 L' for each level's block of K, and the sum of the log-determinants.

    The levels run along the last axis, so Gaussian elimination takes one step for each column.
    """
    count, width, _, n_levels = blocks.shape
    kronecker = (roots[:, :, None, :, None] * roots[:, None, :, None]).reshape(
        count, *[width**2] * 2
    )
    left = (kronecker.swapaxes(1, 2) @ blocks.reshape(count, -1, n_levels)).reshape(blocks.shape)
    right = np.repeat(roots.swapaxes(1, 2)[..., None], n_levels, axis=-1)
    pivots = np.empty((count, width, n_levels))
    for a in range(width):
        pivots[:, a] = left[:, a, a] + 1
        if a + 1 < width:
            ratios = (left[:, a + 1 :, a] / pivots[:, a, None])[:, :, None]
            left[:, a + 1 :, a + 1 :] -= ratios * left[:, a, None, a + 1 :]
            right[:, a + 1 :] -= ratios * right[:, a, None]
    covariances = np.einsum("ncal,ncbl->nabl", right / pivots[:, :, None], right)
    return covariances, np.log(pivots).sum(axis=(1, 2))
