"""A response as plain numbers, before and after a family has checked it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.tables.labels import show

_ROUNDING_ERROR = 2 * float(np.finfo(np.float32).eps)  # The data may once have been float32.
_MAX_ROUNDING_ERROR = 1e-3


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


def refuse_trials(response: Response, family: str) -> None:
    if response.trials is not None:
        raise DataError(
            f"The response {response.name} counts successes and failures, which the {family} "
            'family cannot model. Use family="binomial".'
        )


def require_numbers(response: Response, family: str) -> None:
    """Raise unless the response is one column of numbers. Booleans count as 0 and 1."""
    refuse_trials(response, family)
    labels = response.categories
    if labels is not None and not all(isinstance(label, bool | np.bool_) for label in labels):
        raise DataError(
            f"The response {response.name!r} holds labels ({show(labels)}), but the "
            f'{family} family needs numbers. Convert it, or use family="binomial" for two labels '
            'and "ordered_probit" for ordered ones.'
        )


def require(response: Response, valid: Array, family: str, needs: str, cure: str) -> None:
    """Raise, showing an offending value, unless every row is valid."""
    if not valid.all():
        raise DataError(
            f"The response {response.name!r} has the value {response.values[~valid][0]:.10g} "
            f"({np.count_nonzero(~valid):,} such rows), but the {family} family needs {needs}. "
            + cure
        )


def snap_to_whole(values: Array, size: Array | None = None) -> Array:
    """Round the values that only rounding error keeps from being whole, and leave the others.

    `size` is that of the numbers that they were calculated from; by default their own.
    """
    whole = np.rint(values) + 0.0  # not -0.0
    allowed = _ROUNDING_ERROR * np.maximum(np.abs(values if size is None else size), 1)
    is_near = np.abs(values - whole) <= np.minimum(allowed, _MAX_ROUNDING_ERROR)
    return np.where(is_near, whole, values)


def require_whole(
    response: Response, family: str, needs: str, cure: str, most: float | None = None
) -> Response:
    """Return a response of whole numbers from 0 up, rid of any rounding error, or raise."""

    def is_valid(values: Array) -> Array:
        valid = (values >= 0) & (values == np.floor(values))
        return valid if most is None else valid & (values <= most)

    if not is_valid(response.values).all():
        response = replace(response, values=snap_to_whole(response.values, response.trials))
        require(response, is_valid(response.values), family, needs, cure)
    return response
