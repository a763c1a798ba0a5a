"""A response as plain numbers, before and after a family has checked it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from cdemodels._types import Array


@dataclass(frozen=True)
class Response:
    """The outcome of the rows in use.

    Attributes
    ----------
    name
        The left side of the formula.
    values
        float64 and finite. With `categories`, positions in that tuple. With `trials`, the
        successes on the way into `Family.prepare` and their proportion on the way out.
    categories
        The labels of a text, boolean or categorical outcome, unused ones dropped: a
        categorical's own order, otherwise sorted. None for numbers.
    ordered
        Whether the order of `categories` was stated by the user.
    trials
        Successes plus failures, for ``cbind(successes, failures)``.
    """

    name: str
    values: Array
    categories: tuple[Any, ...] | None = None
    ordered: bool = False
    trials: Array | None = None
