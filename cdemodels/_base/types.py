"""The array type, and a number that stands in for zero."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# Added to a divisor or a bound that may be zero, and too small to change any other.
TINY = 1e-300
