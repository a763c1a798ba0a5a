"""Sums over all the *members* of a team, which run the same code on their own shares of the rows.

Each function here waits for every member to call it, and gives them all the same answer. So none
may be called on a helper thread, or under a condition that one member alone can meet. Without a
team they return what they were given.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from cdemodels._base.types import Array

Value = TypeVar("Value")
# Few enough that temporary arrays stay small, however many rows there are.
_ROWS_AT_ONCE = 2**18


class Workers(Protocol):
    def add(self, arrays: Sequence[Array]) -> None:
        """Replace each array by its sum over the members."""

    def gather(self, value: Any) -> list[Any]:
        """Each member's value, in the members' order."""


_current: ContextVar[Workers | None] = ContextVar("team", default=None)


@contextmanager
def joined(workers: Workers | None) -> Iterator[None]:
    """Work as a member of this team, or alone."""
    token = _current.set(workers)
    try:
        yield
    finally:
        _current.reset(token)


def is_alone() -> bool:
    return _current.get() is None


def add_in_place(arrays: Sequence[Array]) -> None:
    if (workers := _current.get()) is not None and (filled := [a for a in arrays if a.size]):
        workers.add(filled)


def total(value: Any) -> Any:
    """The sum of a number or an array, or those of a tuple of them."""
    if is_alone():
        return value
    arrays = [np.array(part) for part in (value if isinstance(value, tuple) else [value])]
    add_in_place(arrays)
    sums = tuple(array[()] for array in arrays)
    return sums if isinstance(value, tuple) else sums[0]


def gathered(value: Value) -> list[Value]:
    workers = _current.get()
    return [value] if workers is None else workers.gather(value)


def largest(value: Any) -> Any:
    return reduce(np.maximum, gathered(value))


def extent(values: Array) -> tuple[Any, Any]:
    """The least and the greatest of all. A member may have none."""
    ends = gathered([values.min(), values.max()] if len(values) else [])
    every = [end for own in ends for end in own]
    return (min(every), max(every)) if every else (np.inf, -np.inf)


def anywhere(holds: Any) -> bool:
    return any(gathered(bool(holds)))


def row_spans(n_rows: int) -> list[slice]:
    return [slice(at, min(at + _ROWS_AT_ONCE, n_rows)) for at in range(0, n_rows, _ROWS_AT_ONCE)]


def over_rows(work: Callable[[slice], Any], n_rows: int) -> Any:
    """The total of what `work` gives for each span of rows."""
    return total(reduce(np.add, map(work, row_spans(n_rows))))


def row_mean(read: Callable[[slice], Any], n_rows: int, weights: Array | None) -> Any:
    """The weighted mean of what `read` gives for each row, along its last axis."""

    def weighted(rows: slice) -> Any:
        values = read(rows)
        return values.sum(axis=-1) if weights is None else values @ weights[rows]

    return over_rows(weighted, n_rows) / total(n_rows if weights is None else weights.sum())
