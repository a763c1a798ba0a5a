"""exp, log and the normal tail as branch-free polynomials, good to about 1e-15.

A call into the C library stops LLVM from vectorising a loop, which costs a factor of eight.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from cdemodels._runtime.compiler import inlined

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

_LOG_TWO = math.log(2)
# The leading part has trailing zero bits, so that its product with an exponent is exact.
_LOG_TWO_HIGH = 0.693145751953125
_LOG_TWO_LOW = 1.4286068203094173e-06
# Adding this leaves a rounded number's integer value in the low bits of the mantissa.
_ROUNDER = 1.5 * 2**52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, 0, -1))
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
_MILLS_PIVOT = 5.0


def _slow_mills_ratio(x: float) -> float:
    if x < 3:
        return 0.5 * math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2 + LOG_ROOT_TWO_PI)
    fraction = x
    for depth in range(100, 0, -1):
        fraction = x + depth / fraction
    return 1 / fraction


def _mills_series() -> tuple[float, ...]:
    """Interpolate (x + c) R(x), which is smooth in t = (x - c) / (x + c) on all of [-1, 1]."""
    nodes = np.cos(np.pi * (np.arange(22) + 0.5) / 22)
    xs = _MILLS_PIVOT * (1 + nodes) / (1 - nodes)
    heights = [(x + _MILLS_PIVOT) * _slow_mills_ratio(x) for x in xs.tolist()]
    return tuple(np.linalg.solve(np.vander(nodes), heights).tolist())


_MILLS_SERIES = _mills_series()


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits_of(typing: Any, number: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@intrinsic
def horner(typing: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial, highest power first, unrolled at compile time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.extract_value(arguments[0], 0)
        for position in range(1, len(coefficients)):
            value = builder.fmul(value, arguments[1], flags=("contract",))
            addend = builder.extract_value(arguments[0], position)
            value = builder.fadd(value, addend, flags=("contract",))
        return value

    return types.float64(coefficients, types.float64), generate


@inlined
def exprel(x: float) -> float:
    """(exp(x) - 1) / x, for |x| <= 0.35."""
    return horner(_EXP_SERIES, x)


@inlined
def exp(x: float) -> float:
    """exp(x), held at exp(300) so that sums and squares of it stay finite."""
    held = 300.0 if x > 300.0 else x
    shifted = held * (1 / _LOG_TWO) + _ROUNDER
    exponent = shifted - _ROUNDER
    rest = held - exponent * _LOG_TWO_HIGH - exponent * _LOG_TWO_LOW
    value = (1.0 + rest * exprel(rest)) * _from_bits((_bits_of(shifted) + 1023) << 52)
    return 0.0 if x < -700.0 else value


@inlined
def log(x: float) -> float:
    """log(x), for positive x."""
    bits = _bits_of(x)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(exponent) * _LOG_TWO + ratio * horner(_ATANH_SERIES, ratio * ratio)


@inlined
def log1p(x: float) -> float:
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def mills_ratio(x: float) -> float:
    """The normal upper tail over the density, for x >= 0."""
    inverse = 1.0 / (x + _MILLS_PIVOT)
    return inverse * horner(_MILLS_SERIES, (x - _MILLS_PIVOT) * inverse)
