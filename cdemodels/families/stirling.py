"""The remainder of Stirling's formula.

Differences of log-gamma functions lose all their digits for a large shape. Differences of the
remainder lose none.
"""

import numpy as np

from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI
from cdemodels._types import Array

_SERIES = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188}
_SERIES_FROM = 20.0


def remainder(x: Array | float, order: int = 0) -> Array:
    """lgamma(x) - (x - 1/2) log(x) + x - log(2 pi) / 2, or its first or second derivative."""
    from scipy import special

    large, small = np.maximum(x, _SERIES_FROM), np.minimum(x, _SERIES_FROM)
    series = sum(
        (1, -power, power * (power + 1))[order] * coefficient * large ** -(power + order)
        for power, coefficient in _SERIES.items()
    )
    if order == 0:
        direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - LOG_ROOT_TWO_PI
    elif order == 1:
        direct = special.digamma(small) - np.log(small) + 0.5 / small
    else:
        direct = special.zeta(2, small) - 1 / small - 0.5 / small**2
    return np.where(small < _SERIES_FROM, direct, series)
