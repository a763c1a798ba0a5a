"""Fixed random vectors that estimate the diagonal blocks of S^-1.

Each factor has its own columns, as probes across factors drown a small variance in noise. A
factor's levels are dealt into colours, one column for each colour and effect, with random signs.
With a colour for every level the answer is exact.
"""

from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.panels import padded
from cdemodels.estimation import tuning
from cdemodels.rows.layout import Layout

# Colours x rows that cost next to nothing, and the range of colours that a fit uses.
_CHEAP_PROBING, _FEWEST_COLOURS = 2e5, 5
# A factor with at most this many levels gets a colour each; one with at most this, half as many.
_EXACT_LEVELS, _NOISY_LEVELS = 24, 200


@dataclass(frozen=True)
class Probes:
    """`matrix` spans the rest's effects. `columns[k]` is factor k's part, effect by effect."""

    layout: Layout
    matrix: Array
    columns: dict[int, slice]

    def by_effect(self, k: int, vectors: Array) -> Array:
        """Factor k's rows and columns, as (level, effect, probed effect, colour)."""
        factor = self.layout.factors[k]
        part = vectors[self.layout.rest_span(k), self.columns[k]]
        return part.reshape(factor.n_levels, factor.width, factor.width, -1)

    def diagonal_blocks(self, k: int, solved: Array) -> Array:
        """Each of factor k's diagonal blocks of S^-1."""
        signs = self.by_effect(k, self.matrix)[:, 0, 0]
        return np.einsum("labc,lc->lab", self.by_effect(k, solved), signs)

    def block_total(self, k: int, solved: Array, residual: Array) -> Array:
        """The sum of those blocks, corrected to second order for an inexact solution."""
        width, columns = self.layout.factors[k].width, self.columns[k]
        shape = (len(solved), width, -1)
        correction = np.einsum(
            "rac,rbc->ab", solved[:, columns].reshape(shape), residual[:, columns].reshape(shape)
        )
        return self.diagonal_blocks(k, solved).sum(axis=0) + correction


def make_probes(layout: Layout, colours: dict[int, int], seed: int) -> Probes:
    rng = np.random.default_rng([seed, 1])
    n_columns = sum(colours[k] * layout.factors[k].width for k in layout.rest)
    matrix, columns, first = np.zeros((layout.size - layout.lead_size, n_columns)), {}, 0
    for k in layout.rest:
        factor, levels = layout.factors[k], np.arange(layout.factors[k].n_levels)
        signs = rng.integers(2, size=factor.n_levels) * 2.0 - 1.0
        columns[k] = slice(first, first + colours[k] * factor.width)
        for effect in range(factor.width):
            rows = layout.rest_span(k).start + levels * factor.width + effect
            matrix[rows, first + effect * colours[k] + levels % colours[k]] = signs
        first = columns[k].stop
    return Probes(layout, matrix, columns)


def fitting_colours(layout: Layout, n_rows: float, n_other_columns: int) -> dict[int, int]:
    """As many colours as are cheap, filling whole panels along with the solve's other columns.

    With r colours, the noise in a variance is at most 1/sqrt(r) of its standard error. It is far
    less unless the factors are close to nested.
    """
    cheap = min(max(int(_CHEAP_PROBING / n_rows), _FEWEST_COLOURS), tuning.MOST_COLOURS)
    rest = layout.rest
    sizes = {k: layout.factors[k].n_levels for k in rest}
    colours = {
        k: n
        if n <= _EXACT_LEVELS
        else min(n, max(cheap, _EXACT_LEVELS // 2 * (n <= _NOISY_LEVELS)))
        for k, n in sizes.items()
    }
    used = n_other_columns + sum(colours[k] * layout.factors[k].width for k in rest)
    spare = padded(used) - used
    for k in rest * spare:
        if colours[k] < sizes[k] and layout.factors[k].width <= spare:
            colours[k] += 1
            spare -= layout.factors[k].width
    return colours
