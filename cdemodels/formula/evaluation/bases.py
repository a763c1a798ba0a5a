"""Transforms that learn from the fitted rows and repeat themselves on new ones, as R's do.

Each takes a `Memory` first, which the evaluator supplies. formulaic's versions know no weights.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.tables.tally import Tally
from cdemodels.tables.whole import Ask, alone

__all__ = ["bs", "center", "mean", "median", "ns", "poly", "quantile", "scale", "sd"]

_MAX_COLUMNS = 200


@dataclass(frozen=True)
class Memory:
    """The state that one call keeps from the fitted rows.

    Every statistic of the rows goes through `ask`, which merges it over a table's partitions.
    """

    state: dict[str, Any]
    weights: Array | None
    ask: Ask
    notes: list[str] = field(default_factory=list)

    @cached_property
    def counts(self) -> Array | None:
        """How often each row counts."""
        is_fractional = self.weights is None or self.ask((self.weights % 1).any(), operator.or_)
        return None if is_fractional else self.weights

    def recall(self, key: str, learn: Callable[..., Any], *args: Any) -> Any:
        if key not in self.state:
            self.state[key] = learn(*args)
        return self.state[key]

    def total_and_size(self, values: Array) -> list[float]:
        counts = self.counts
        own = (values.sum(), len(values)) if counts is None else (values @ counts, counts.sum())
        return self.ask(np.array(own, float), operator.add).tolist()

    def total(self, values: Array) -> float:
        return self.total_and_size(values)[0]

    def extent(self, values: Array) -> tuple[Any, Any]:
        least, highest = self.ask(np.array([values.min(), -values.max()]), np.minimum)
        return least, -highest

    def n_distinct(self, values: Array) -> int:
        """The count stops at a number that is larger than any basis needs."""
        return len(self.ask(np.unique(values)[: _MAX_COLUMNS + 1], np.union1d))

    def tally(self, column: pd.Series, counts: Array | None = None, **how: Any) -> Tally:
        sums = np.ones(len(column)) if counts is None else counts
        return self.ask(Tally("", [column], sums[None], **how).condensed(), operator.add)

    def quantile(self, values: Array, probs: Any, among: Array | slice = slice(None)) -> Any:
        values, counts = values[among], None if self.counts is None else self.counts[among]
        if not np.size(probs):
            return np.empty(0)
        if self.ask is alone:
            return _quantile(values, probs, counts)
        # Count the rows between rough quantiles, and then fetch the stretches that matter.
        edges = self.tally(pd.Series(values), counts).keys[0].to_numpy()
        cells = edges.searchsorted(values)
        sizes = self.ask(np.bincount(cells, counts, len(edges)), operator.add)
        ranks = np.ravel(probs) * (sizes.sum() - 1)
        wanted = sizes.cumsum().searchsorted([np.floor(ranks), np.ceil(ranks)], "right")
        is_near, is_far = np.isin(cells, wanted), ~np.isin(range(len(edges)), wanted)
        near = self.tally(
            pd.Series(values[is_near]), None if counts is None else counts[is_near], most=None
        )
        merged = np.append(near.keys[0], edges[is_far]), np.append(near.sums, sizes[is_far])
        return _quantile(merged[0], probs, merged[1])


def finite_numbers(x: Any) -> Array:
    values = np.asarray(x)
    if values.ndim != 1 or values.dtype.kind not in "fiub":
        raise ValueError("its argument must be one column of numbers")
    if not np.isfinite(values).all():
        raise ValueError("its argument is not finite in every row")
    return values.astype(np.float64, copy=False)


def _whole(value: Any, name: str, least: int) -> int:
    if np.ndim(value) or value != int(value) or not least <= value <= _MAX_COLUMNS:
        raise ValueError(f"{name} must be a whole number from {least} to {_MAX_COLUMNS}")
    return int(value)


def mean(memory: Memory, x: Any, na_rm: bool = True) -> Any:
    if not isinstance(na_rm, bool):  # R's second argument is trim.
        raise ValueError("mean() takes one column, and has no trim")
    return memory.recall(
        "mean", lambda: operator.truediv(*memory.total_and_size(finite_numbers(x)))
    )


def _root_mean_square(memory: Memory, values: Array) -> float:
    squares, size = memory.total_and_size(values**2)
    return float(np.sqrt(squares / max(size - 1, 1)))


def sd(memory: Memory, x: Any, na_rm: bool = True) -> Any:
    return memory.recall(
        "sd", lambda: _root_mean_square(memory, finite_numbers(x) - mean(memory, x))
    )


def quantile(memory: Memory, x: Any, probs: Any, na_rm: bool = True) -> Any:
    return memory.recall("quantile", lambda: memory.quantile(finite_numbers(x), probs))


def median(memory: Memory, x: Any, na_rm: bool = True) -> Any:
    return quantile(memory, x, 0.5)


def _quantile(values: Array, probs: Any, counts: Array | None) -> Any:
    if counts is None:
        return np.quantile(values, probs)
    # NumPy's weighted quantiles do not interpolate, so they differ from those of repeated rows.
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    position = np.asarray(probs) * (ends[-1] - 1)
    below, above = (
        values[order[np.searchsorted(ends, rank, side="right")]]
        for rank in (np.floor(position), np.ceil(position))
    )
    return below + (position % 1) * (above - below)


def center(memory: Memory, x: Any) -> Array:
    return scale(memory, x, scale=False)


def scale(memory: Memory, x: Any, center: Any = True, scale: Any = True) -> Array:
    values = finite_numbers(x)
    values = values - (mean(memory, values) if center is True else float(center))
    if scale is True:
        # A constant column stays constant, to be dropped by name like any other.
        scale = memory.recall(
            "scale",
            lambda: _root_mean_square(memory, values) if np.ptp(memory.extent(values)) else 1.0,
        )
    return values if scale is False else values / float(scale)


def poly(memory: Memory, x: Any, degree: int = 1, raw: bool = False) -> dict[int, Array]:
    values, degree = finite_numbers(x), _whole(degree, "degree", 1)
    if raw:
        return {k: values**k for k in range(1, degree + 1)}
    if memory.recall("distinct", memory.n_distinct, values) <= degree:
        raise ValueError("degree must be less than the number of distinct values")
    values = values - mean(memory, values)
    # The three-term recurrence of orthonormal polynomials.
    current = np.full(
        len(values), memory.recall("constant", lambda: memory.total_and_size(values)[1] ** -0.5)
    )
    previous, norm = np.zeros(len(values)), 0.0
    columns = {}
    for k in range(1, degree + 1):
        if f"shift {k}" not in memory.state:
            memory.state[f"shift {k}"] = memory.total(values * current**2)
        following = (values - memory.state[f"shift {k}"]) * current - norm * previous
        if f"norm {k}" not in memory.state:
            memory.state[f"norm {k}"] = np.sqrt(memory.total(following**2))
        norm = memory.state[f"norm {k}"]
        previous, current = current, following / norm
        columns[k] = current
    return columns


def bs(
    memory: Memory,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> dict[int, Array]:
    """B-splines, under R's argument names or formulaic's."""
    values, degree = finite_numbers(x), _whole(degree, "degree", 1)
    first = 0 if intercept or include_intercept else 1
    bounds = Boundary_knots if lower_bound is upper_bound is None else (lower_bound, upper_bound)
    breaks = memory.recall("breaks", _breaks, memory, values, df, degree + 1 - first, knots, bounds)
    basis = _basis(breaks, degree)(values)
    return {k: basis[:, k] for k in range(first, basis.shape[1])}


def ns(
    memory: Memory,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
) -> dict[int, Array]:
    """Natural cubic splines: straight lines beyond the boundary knots."""
    values, first = finite_numbers(x), 0 if intercept else 1
    breaks = memory.recall("breaks", _breaks, memory, values, df, 2 - first, knots, Boundary_knots)
    spline = _basis(breaks, 3)
    inside = np.clip(values, breaks[0], breaks[-1])
    basis = spline(inside)
    beyond = np.flatnonzero(values != inside)
    basis[beyond] += spline(inside[beyond], nu=1) * (values - inside)[beyond, None]
    curvature = spline(breaks[[0, -1]], nu=2)[:, first:] + 0.0  # -0.0 would flip a reflection
    uncurved = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return dict(enumerate(uncurved.T @ basis[:, first:].T, start=1))


def _basis(breaks: Array, degree: int) -> Any:
    from scipy.interpolate import BSpline

    knots = np.pad(breaks, degree, mode="edge")
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def _breaks(
    memory: Memory, values: Array, df: int | None, least_df: int, knots: Any, bounds: Any
) -> Array:
    """Return the lower boundary, the inner knots and the upper boundary."""
    (low, high), (least, highest) = bounds, memory.extent(values)
    low = least if low is None else float(low)
    high = highest if high is None else float(high)
    if not low < high:
        raise ValueError("a spline needs a range of values, from low to high")
    if knots is not None:
        inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=np.float64)))
        if not ((low < inner) & (inner < high)).all():
            raise ValueError(f"knots must lie strictly between {low:g} and {high:g}")
        return np.concatenate([[low], inner, [high]])

    n_inner = 0 if df is None else _whole(df, "df", least_df) - least_df
    within = (low <= values) & (values <= high)
    inner = memory.quantile(values, np.arange(1, n_inner + 1) / (n_inner + 1), within)
    # Ties can put a quantile on a boundary, where it would give a column of zeros.
    clear = np.concatenate([[low], inner[(low < inner) & (inner < high)], [high]])
    inner[inner == low] += (clear[1] - low) / 8
    inner[inner == high] -= (high - clear[-2]) / 8
    return np.concatenate([[low], inner, [high]])
