"""Checks on the arguments of the simulators."""

import numbers
from typing import Any

from cdemodels.errors import OptionError


def check_count(argument: str, value: Any) -> int:
    """Return a positive whole number as an int, so that ``n=1e6`` works."""
    if not isinstance(value, numbers.Real) or value % 1 != 0 or value < 1:
        raise OptionError(f"{argument} must be a positive whole number, not {value!r}.")
    return int(float(value))
