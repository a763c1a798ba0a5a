"""Sums over all the workers, which run the same code on their own shares of the rows.

Each call is an *exchange*: it waits for every worker to make it, and gives them all the same
answer. So none may be made on a helper thread, or under a condition that only some workers meet.
Its `label` says what is exchanged, and workers that give different labels raise an error.
Without a cluster, these functions return what they were given.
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
    def add(self, label: str, arrays: Sequence[Array]) -> None:
        """Replace each array by its sum over the workers."""

    def gather(self, label: str, value: Any) -> list[Any]:
        """Each worker's value, in the workers' order."""


_current: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def joined(workers: Workers) -> Iterator[None]:
    """Run as one of these workers."""
    token = _current.set(workers)
    try:
        yield
    finally:
        _current.reset(token)


def is_alone() -> bool:
    return _current.get() is None


def add_in_place(label: str, arrays: Sequence[Array]) -> None:
    if (workers := _current.get()) is not None and (filled := [a for a in arrays if a.size]):
        workers.add(label, filled)


def total(label: str, value: Any) -> Any:
    """The sum of a number or an array, or the sums of a tuple of them."""
    if is_alone():
        return value
    arrays = [np.array(part) for part in (value if isinstance(value, tuple) else [value])]
    add_in_place(label, arrays)
    sums = tuple(array[()] for array in arrays)
    return sums if isinstance(value, tuple) else sums[0]


def gathered(label: str, value: Value) -> list[Value]:
    workers = _current.get()
    return [value] if workers is None else workers.gather(label, value)


def largest(label: str, value: Any) -> Any:
    return reduce(np.maximum, gathered(label, value))


def extent(label: str, values: Array) -> tuple[Any, Any]:
    """The least and the greatest of all the values. A worker may have none."""
    ends = gathered(label, [values.min(), values.max()] if len(values) else [])
    every = [end for own in ends for end in own]
    return (min(every), max(every)) if every else (np.inf, -np.inf)


def row_spans(n_rows: int) -> list[slice]:
    return [slice(at, min(at + _ROWS_AT_ONCE, n_rows)) for at in range(0, n_rows, _ROWS_AT_ONCE)]


def over_rows(label: str, work: Callable[[slice], Any], n_rows: int) -> Any:
    """The total of what `work` gives for each span of rows."""
    return total(label, reduce(np.add, map(work, row_spans(n_rows))))


def row_mean(label: str, read: Callable[[slice], Any], n_rows: int, weights: Array | None) -> Any:
    """The weighted mean of what `read` gives for each row, along its last axis."""

    def weighted(rows: slice) -> Any:
        values = read(rows)
        return values.sum(axis=-1) if weights is None else values @ weights[rows]

    weight = total(f"weight of {label}", n_rows if weights is None else weights.sum())
    return over_rows(label, weighted, n_rows) / weight
