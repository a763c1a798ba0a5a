"""The range and typical value of each covariate, kept to draw a term's curve."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.formula.columns.coding import Coding
from cdemodels.formula.evaluation.reading import Coded
from cdemodels.formula.syntax.expression import Expression
from cdemodels.tables.dtypes import is_date, is_number
from cdemodels.tables.gaps import CompleteRows
from cdemodels.tables.labels import as_index, encode, tidy

_MAX_VALUES_KEPT = 200
_CHUNK = 1 << 15


@dataclass(frozen=True)
class Variable:
    """A data column of the fixed part: either its range, or `values` that occur in it."""

    typical: Any
    low: float = np.nan
    high: float = np.nan
    values: Array | None = None

    def grid(self, n: int) -> Array:
        return np.linspace(self.low, self.high, n) if self.values is None else self.values.copy()


def describe_variables(
    coding: Coding, coded: dict[Expression, Coded], rows: CompleteRows
) -> dict[str, Variable]:
    """Describe each data column that the fixed part uses."""
    bare = {e.variables[0]: column for e, column in coded.items() if e.source is None}
    labelled = {e.labelled for product in coding.products for e in product}
    # Only values that occur are sure to land in a fitted category.
    discretised = {name for e in coded for name in e.variables}
    variables = {}
    for name in coding.variables:
        column = rows.columns[name]
        is_label = name in labelled or column.dtype.kind == "b"
        weights = partial(_weights, rows, name)
        if name in bare:
            labels = as_index(bare[name].categories)
            variables[name] = _categories(bare[name].codes, labels, weights())
        elif is_label or not (is_number(column) or is_date(column)):
            variables[name] = _categories(*encode(column, name), weights())
        elif is_number(column) and name not in discretised:
            variables[name] = _range(rows, name)
        else:
            variables[name] = _occurring(*encode(column, name), weights())
    return variables


def _weights(rows: CompleteRows, name: str) -> Array | None:
    if rows.whole is None:
        return rows.weights
    return rows.whole.stands_for(Expression.of_column(name), len(rows))[1]


def _categories(codes: Array, labels: pd.Index, weights: Array | None) -> Variable:
    values = as_index(map(tidy, labels.tolist())).to_numpy()
    return Variable(values[np.bincount(codes, weights).argmax()], values=values)


def _occurring(codes: Array, labels: pd.Index, weights: Array | None) -> Variable:
    ends = np.bincount(codes, weights).cumsum()
    spaced = np.linspace(0, len(labels) - 1, min(len(labels), _MAX_VALUES_KEPT)).round()
    median = labels[int(np.searchsorted(ends, ends[-1] / 2))]
    return Variable(median, values=labels[spaced.astype(int)].to_numpy())


def _range(rows: CompleteRows, name: str) -> Variable:
    if rows.whole is None:
        low, high, total, size = range_sums(rows.columns[name].to_numpy(), rows.weights).tolist()
    else:
        low, high, total, size = rows.whole.ranges[name].tolist()
    return Variable(total / size, low, high)


def range_sums(values: Array, weights: Array | None) -> Array:
    """The least and the greatest value, their total, and that of the weights."""
    low, high, total = np.inf, -np.inf, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        # In chunks, so that the three passes read memory once.
        for start in range(0, len(values), _CHUNK):
            chunk = np.ascontiguousarray(values[start : start + _CHUNK], dtype=np.float64)
            low, high = min(low, chunk.min()), max(high, chunk.max())
            total += (chunk if weights is None else chunk * weights[start : start + _CHUNK]).sum()
    size = len(values) if weights is None else weights.sum()
    return np.array([low, high, total, size])
