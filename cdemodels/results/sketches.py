"""A few random sums that stand in for a column, whatever the order of its rows.

A *sketch* is linear, so columns that span another do so in their sketches too, and otherwise all
but never. Saved fits hold sketches: a change here is a change of their format.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from cdemodels._runtime.threads import spans
from cdemodels._types import Array
from cdemodels.results.records import PreparedRows
from cdemodels.tables.labels import hashable

# The sums beyond a span's dimension that it keeps, and the fewest that can still tell.
SPARE, LEAST_SPARE = 8, 2
_BUCKETS = 8192
_ENTRIES_AT_ONCE = 2**22
# The share of a column that may be left over, for it to lie in a span.
_SPAN_TOLERANCE = 1e-7


def _scrambled(numbers: Array) -> Array:
    """SplitMix64's output function. Unlike a generator's stream, no release of NumPy changes it."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _weights(bits: Array) -> Array:
    """From 1 to 2 in size, and of either sign."""
    uniform = (bits >> np.uint64(16)) / 2.0**47 - 1
    return uniform + np.copysign(1.0, uniform)


class Sketcher:
    """Sketches columns that are in the estimators' order of rows.

    A row is known by its response and its label, or its place if labels repeat. Sketches of two
    models compare if their `identity` is the same.
    """

    def __init__(self, prepared: PreparedRows, depth: int) -> None:
        self.rows, index = prepared.problem.rows, hashable(prepared.index)
        labels = pd.util.hash_pandas_object(index if index.is_unique else pd.RangeIndex(len(index)))
        self._keys = keys = np.empty(len(index), np.uint64)
        keys[self.rows.destination] = _scrambled(labels.to_numpy())
        keys[self.rows.destination] ^= (prepared.endog + 0.0).view(np.uint64)
        draws = _scrambled(keys), _scrambled(~keys)
        self.identity = int(draws[0].sum())
        self._targets = [((d % np.uint64(_BUCKETS)).astype(np.intp), _weights(d)) for d in draws]
        self._frequencies = 1 + np.argsort(_scrambled(np.arange(_BUCKETS // 2 - 1)))[:depth]

    def of(self, columns: Array, rows: slice = slice(None)) -> Array:
        """(rows, columns) to (depth, columns). Buckets make it quick, and waves mix them."""
        sums = np.zeros((columns.shape[1], _BUCKETS))
        for column, out in zip(columns.T, sums, strict=True):
            for buckets, weights in self._targets:
                out += np.bincount(buckets[rows], weights[rows] * column, _BUCKETS)
        waves = np.fft.rfft(sums)[:, self._frequencies]
        return (waves.real + waves.imag).T

    def of_one(self, values: Array | float) -> Array:
        return self.of(np.broadcast_to(values, self.rows.n_rows)[:, None])[:, 0]

    def of_fixed_part(self) -> Array:
        parts = spans(self.rows.n_rows, _ENTRIES_AT_ONCE // max(self.rows.n_columns, 1))
        columns = (np.asfortranarray(self.rows.columns(part)) for part in parts)
        return reduce(np.add, map(self.of, columns, parts))

    def partition(self, codes: Array) -> int:
        """Equal for factors that group the rows alike. Sums of 21 bits a row are exact."""
        totals = np.bincount(codes, _scrambled(self._keys) >> np.uint64(43))
        return int(_scrambled(totals).sum())


@dataclass(frozen=True)
class Span:
    """The combinations of some columns.

    Attributes
    ----------
    basis
        The start of each column's sketch.
    member
        The whole sketch of one combination, which lies in another span only if they all do.
    """

    basis: Array
    member: Array

    @classmethod
    def of(cls, sketches: Array) -> "Span":
        width = sketches.shape[1]
        return cls(sketches[: width + SPARE], sketches @ _weights(_scrambled(np.arange(width))))

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    def contains(self, other: "Span") -> bool:
        return other.width <= self.width and self.holds(other.member)

    def holds(self, sketch: Array, rounding: float = 0.0) -> bool:
        """Whether the column lies in the span, but for `rounding` in each of its sums."""
        depth = min(len(self.basis), len(sketch))
        axes, sketch = np.linalg.qr(self.basis[:depth])[0], sketch[:depth]
        left = np.abs(sketch - axes @ (axes.T @ sketch)).max()
        return bool(left <= _SPAN_TOLERANCE * np.abs(sketch).max() + rounding)
