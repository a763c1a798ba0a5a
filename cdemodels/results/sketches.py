"""A few random sums that stand in for a column, whatever the order of its rows.

A *sketch* is a linear random projection. If some columns span another, so do their sketches, and if
they do not, their sketches almost never do.

Saved fits hold sketches, so a change here is a change of their format.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels._runtime.sharing.scratch import large_zeros
from cdemodels._runtime.threads import spans
from cdemodels.results.records import PreparedRows

# How many sums a span keeps beyond its dimension, and the fewest that can still test a column.
SPARE, LEAST_SPARE = 8, 2
_BUCKETS = 8192
_ENTRIES_AT_ONCE, _LEAST_COLUMNS = 2**22, 16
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
        self.rows, labels = prepared.problem.rows, prepared.distinct_labels
        self._draws = large_zeros((2, len(labels)), np.uint64)
        for rows in self.rows.spans:
            keys = _scrambled(pd.util.hash_pandas_object(labels[rows]).to_numpy())
            keys ^= (prepared.endog_at(rows) + 0.0).view(np.uint64)
            self._draws[:, self.rows.destination[rows]] = _scrambled(keys), _scrambled(~keys)
        self.identity = int(self.rows.total(lambda rows: self._draws[0, rows].sum()))
        self._frequencies = 1 + np.argsort(_scrambled(np.arange(_BUCKETS // 2 - 1)))[:depth]

    def of(self, read: Callable[[slice], Array]) -> Array:
        """From (columns, rows) to (depth, columns). A CountSketch, mixed by a Fourier transform."""
        n_columns = len(read(slice(1)))

        def bucket_sums(rows: slice) -> Array:
            columns, sums = read(rows), np.zeros((n_columns, _BUCKETS))
            for draws in self._draws[:, rows]:
                buckets, weights = (draws % np.uint64(_BUCKETS)).astype(np.intp), _weights(draws)
                for column, out in zip(columns, sums, strict=True):
                    out += np.bincount(buckets, weights * column, _BUCKETS)
            return sums

        parts = spans(self.rows.n_rows, _ENTRIES_AT_ONCE // max(n_columns, _LEAST_COLUMNS))
        waves = np.fft.rfft(self.rows.total(bucket_sums, parts))[:, self._frequencies]
        return (waves.real + waves.imag).T

    def of_one(self, read: Callable[[slice], Array | float]) -> Array:
        return self.of(lambda rows: np.reshape(read(rows), (1, -1)))[:, 0]

    def of_fixed_part(self) -> Array:
        return self.of(lambda rows: np.ascontiguousarray(self.rows.columns(rows).T))

    def partition(self, k: int) -> int:
        """Equal for factors that group the rows alike. Sums of 21 bits a row are exact."""
        bits = self._draws[0]
        totals = self.rows.level_totals(k, lambda rows: (bits[rows] >> np.uint64(43)).astype(float))
        return int(self.rows.layout.factors[k].sum(_scrambled(totals)))


@dataclass(frozen=True)
class Span:
    """The combinations of some columns.

    Attributes
    ----------
    basis
        The start of each column's sketch.
    combination
        The whole sketch of one combination, which lies in another span only if they all do.
    """

    basis: Array
    combination: Array

    @classmethod
    def of(cls, sketches: Array) -> "Span":
        width = sketches.shape[1]
        return cls(sketches[: width + SPARE], sketches @ _weights(_scrambled(np.arange(width))))

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    def contains(self, other: "Span") -> bool:
        return other.width <= self.width and self.holds(other.combination)

    def coefficients(self, other: "Span") -> Array | None:
        """The columns of a span inside it, as combinations of its own. None with too few sums."""
        sketches = other.combination[:, None] if other.width == 1 else other.basis
        depth = min(len(self.basis), len(sketches))
        if depth < self.width:
            return None
        return np.linalg.lstsq(self.basis[:depth], sketches[:depth], rcond=None)[0]

    def holds(self, sketch: Array, rounding: float = 0.0) -> bool:
        """Whether the column lies in the span, but for `rounding` in each of its sums."""
        depth = min(len(self.basis), len(sketch))
        axes, sketch = np.linalg.qr(self.basis[:depth])[0], sketch[:depth]
        left = np.abs(sketch - axes @ (axes.T @ sketch)).max()
        return bool(left <= _SPAN_TOLERANCE * np.abs(sketch).max() + rounding)
