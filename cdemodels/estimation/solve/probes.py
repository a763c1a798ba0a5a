"""Fixed vectors of random signs, for Hutchinson's estimator of the diagonal blocks of S^-1.

Each factor has its own probes, because probes across factors drown a small variance in noise. A
factor's levels are dealt into a few sets, and each set has a probe for each effect. With a set for
every level the estimate is exact.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.panels import padded
from cdemodels._runtime.sharing.lockless import cached_property
from cdemodels.rows.layout import Layout

# A fit takes as many sets as keep sets x rows within the first figure, and within this range.
_CHEAP_PROBING, _FEWEST_SETS, _MOST_SETS = 2e5, 5, 32
# Up to the first number of levels each has a set. Up to the second, there are half as many sets.
_EXACT_LEVELS, _NOISY_LEVELS = 24, 200


@dataclass(frozen=True)
class Probes:
    """`n_sets[k]` is the number of sets for factor k. The vectors are made on first use."""

    layout: Layout
    n_sets: dict[int, int]
    seed: int

    @classmethod
    def many(cls, layout: Layout, seed: int) -> "Probes":
        """For a result that is computed once."""
        n_sets = {k: min(layout.factors[k].n_levels, _MOST_SETS) for k in layout.rest}
        return cls(layout, n_sets, seed)

    @classmethod
    def cheap(cls, layout: Layout, n_rows: float, n_other_columns: int, seed: int) -> "Probes":
        """For every iteration. They fill whole panels along with the solve's other columns.

        With r sets, the noise in a variance is at most 1/sqrt(r) of its standard error. It is far
        less unless the factors are close to nested.
        """
        cheap, n_sets = min(max(int(_CHEAP_PROBING / n_rows), _FEWEST_SETS), _MOST_SETS), {}
        for k in layout.rest:
            n = layout.factors[k].n_levels
            wanted = max(cheap, _EXACT_LEVELS // 2) if n <= _NOISY_LEVELS else cheap
            n_sets[k] = n if n <= _EXACT_LEVELS else min(n, wanted)
        used = n_other_columns + sum(n * layout.factors[k].width for k, n in n_sets.items())
        spare = padded(used) - used
        for k in layout.rest * spare:
            if n_sets[k] < layout.factors[k].n_levels and layout.factors[k].width <= spare:
                n_sets[k] += 1
                spare -= layout.factors[k].width
        return cls(layout, n_sets, seed)

    @cached_property
    def columns(self) -> dict[int, slice]:
        """Each factor's columns, effect by effect."""
        counts = (n * self.layout.factors[k].width for k, n in self.n_sets.items())
        edges = pairwise(accumulate(counts, initial=0))
        return {k: slice(*span) for k, span in zip(self.n_sets, edges, strict=True)}

    @cached_property
    def matrix(self) -> Array:
        """(the rest's effects, probes)."""
        rng, layout = np.random.default_rng([self.seed, 1]), self.layout
        n_columns = max((span.stop for span in self.columns.values()), default=0)
        matrix = np.zeros((layout.rest_size, n_columns))
        for k, n_sets in self.n_sets.items():
            factor, levels = layout.factors[k], np.arange(layout.factors[k].n_levels)
            signs = rng.integers(2, size=factor.n_levels) * 2.0 - 1.0
            for effect in range(factor.width):
                rows = layout.rest_span(k).start + levels * factor.width + effect
                matrix[rows, self.columns[k].start + effect * n_sets + levels % n_sets] = signs
        return matrix

    def by_effect(self, k: int, vectors: Array) -> Array:
        """Factor k's rows and columns, as (level, effect, probed effect, set)."""
        factor = self.layout.factors[k]
        part = vectors[self.layout.rest_span(k), self.columns[k]]
        return part.reshape(factor.n_levels, factor.width, factor.width, -1)

    def squared_lengths(self, scales: dict[int, Array]) -> Array:
        """About each probe's, times the scale of the effect that it probes."""
        lengths = np.empty(self.matrix.shape[1])
        for k, n in self.n_sets.items():
            lengths[self.columns[k]] = np.repeat(scales[k], n) * self.layout.factors[k].n_levels / n
        return lengths
