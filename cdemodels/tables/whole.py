"""What one partition of a table is told about the whole.

Code that needs a statistic of all the rows, such as a mean, *asks* for it and supplies this
partition's part. If the answer is not yet known, an exception stops the code. The parts from all
the partitions are then merged, and the code runs again from the start.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import CDEError, DataError

Merge = Callable[[Any, Any], Any]
Ask = Callable[[Any, Merge], Any]


def alone(own: Any, merge: Merge) -> Any:
    """The `Ask` of rows that are the whole table."""
    return own


class Unanswered(CDEError):
    """Its arguments are the topic, this partition's part, and how two parts are merged."""


@dataclass(frozen=True)
class Whole:
    """A *topic* is whatever asks or is counted, such as an expression.

    Attributes
    ----------
    answers
        For each topic, the answers to its questions, in the order of asking.
    counts
        For each categorical topic, how many rows, and how much weight, each of the last few rows
        here stands for. Those rows are examples of all the categories.
    ranges
        For each numeric column, its least and greatest value, its total, and that of the weights.
    """

    answers: dict[Hashable, list[Any]] = field(default_factory=dict)
    counts: dict[Hashable, Array] = field(default_factory=dict)
    ranges: dict[str, Array] = field(default_factory=dict)

    def asker(self, topic: Hashable) -> Ask:
        known = iter(self.answers.get(topic, ()))

        def ask(own: Any, merge: Merge) -> Any:
            for answer in known:
                return answer
            raise Unanswered(topic, own, merge)

        return ask

    def stands_for(self, topic: Hashable, n_rows: int) -> Array:
        """`counts`, for all these rows."""
        if topic not in self.counts:
            raise DataError(
                f"{getattr(topic, 'name', topic)!r} holds numbers in some partitions, and other "
                "values in others. Give it one type, with .astype()."
            )
        counts = self.counts[topic]
        return np.pad(counts, ((0, 0), (n_rows - counts.shape[1], 0)))
