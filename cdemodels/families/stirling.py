"""The remainder of Stirling's formula, lgamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2.

Differences of log-gamma functions lose all their digits for a large shape. Differences of the
remainder lose none.
"""

from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import inlined, kernel
from cdemodels._runtime.elementary import horner, log

# The series, by the power of 1 / x. It is good to 1e-15 from `_SHIFT` on.
_SERIES = {13: 1 / 156, 11: -691 / 360360, 9: 1 / 1188, 7: -1 / 1680, 5: 1 / 1260, 3: -1 / 360}
_SERIES[1] = 1 / 12
_SHIFT = 8
_S0, _S1, _S2, _S3 = (tuple(c * (-k) ** j for k, c in _SERIES.items()) for j in range(4))
# (x + 1) ... (x + _SHIFT - 1), and its derivatives.
_Q0, _Q1, _Q2, _Q3 = (
    tuple(np.polyder(np.poly(-np.arange(1.0, _SHIFT)), j).tolist()) for j in range(4)
)


@inlined
def remainder(x: float) -> tuple[float, float, float, float]:
    """Its value, and its first three derivatives by log(x). A small x is shifted up."""
    is_small = x < _SHIFT
    z = x + _SHIFT if is_small else x
    inverse = 1.0 / z
    square = inverse * inverse
    r0, r1 = inverse * horner(_S0, square), inverse * horner(_S1, square)
    r2, r3 = inverse * horner(_S2, square), inverse * horner(_S3, square)

    share, rest, over_product = x * inverse, _SHIFT * inverse, 1.0 / horner(_Q0, x)
    q1, q2 = x * horner(_Q1, x) * over_product, x * x * horner(_Q2, x) * over_product
    q3, growth = x * x * x * horner(_Q3, x) * over_product, -log(share)
    e0 = (x + 0.5) * growth + log(z ** (_SHIFT - 1) * over_product) - _SHIFT
    e1 = x * growth - 0.5 * (share + 1.0) - q1
    e2 = 0.5 * (share * share + 1.0) - x * rest + q1 * q1 - q2
    e3 = x - share * share * (x + share) - 1.0 - q3 + q1 * (3.0 * q2 - 2.0 * q1 * q1)
    first = e1 + share * r1
    second = e1 + e2 + share * (share * r2 + rest * r1)
    third = share * (share * (share * r3 + 3.0 * rest * r2) + rest * (rest - share) * r1)
    return (
        r0 + e0 if is_small else r0,
        first if is_small else r1,
        second if is_small else r2,
        third + e1 + 3.0 * e2 + e3 if is_small else r3,
    )


@kernel
def _fill_remainders(x: Array, out: Array) -> None:
    for row in range(len(x)):
        out[0, row], out[1, row], out[2, row], _ = remainder(x[row])


def remainders(x: Any) -> Array:
    """The value and the first two of those derivatives, for a number or for each of an array's."""
    out = np.empty((3, np.size(x)))
    _fill_remainders(np.array(x, float, ndmin=1), out)
    return out.reshape(3, *np.shape(x))
