"""Compiled families whose own parameters may be given for each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import INLINED
from cdemodels.families.base import CompiledFamily, ParameterTerms


def each(value: Any, row: int) -> float:
    """In a kernel, this row's value: from one number for all the rows, or from an array."""
    return value[row] if np.ndim(value) else value


@overload(each, jit_options=INLINED)
def _compiled_each(value: Any, row: Any) -> Any:
    def own(value: Any, row: Any) -> Any:
        return value[row]

    def shared(value: Any, row: Any) -> Any:
        return value

    return own if isinstance(value, types.Array) else shared


class ValueRows(NamedTuple):
    """As `ParameterTerms`, but with an unweighted array of rows in place of each entry."""

    score: Sequence[Array]
    information: Sequence[Sequence[Array]]
    cross: Sequence[Array]

    @classmethod
    def of_one(cls, score: Array, information: Array, cross: Array) -> "ValueRows":
        return cls([score], [[information]], [cross])


@dataclass(frozen=True)
class VaryingFamily(CompiledFamily):
    """Each of ``values`` is a number, or an array with an entry for each row.

    Attributes
    ----------
    precision_sign
        +1 or -1: what the log of a precision weight adds to the last value. 0 if it takes none.
    """

    precision_sign = 0

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        """M's derivatives by the values, from the `rows` that `fill` wrote."""
        return ValueRows([], [], [])

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        """The curvature's derivative by each value."""
        return []

    def value_scores(self, y: Array, eta: Array, values: Array) -> Array:
        return np.column_stack(self.value_rows(y, values, self.evaluate(y, eta, values)).score)

    def parameter_terms_from(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        score, information, cross = self.value_rows(y, values, rows)
        return ParameterTerms(
            np.array([weights @ own for own in score]),
            np.array([[weights @ own for own in pairs] for pairs in information]),
            cross[0][:, None] if len(cross) == 1 else np.column_stack(cross),
        )

    def curvature_by_values(self, y: Array, values: Array, weights: Array, rows: Array) -> Array:
        return np.array([weights @ own for own in self.curvature_rows(y, values, rows)])
