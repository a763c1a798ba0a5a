"""P-values and critical values for a family of comparisons."""

import numpy as np

from cdemodels._types import Array
from cdemodels.arguments import critical_values, two_sided_pvalues
from cdemodels.estimation import tuning

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")


def adjusted(adjust: str, t: Array, df: Array, n_means: int, alpha: float) -> tuple[Array, Array]:
    """Each comparison's p-value, and its interval's half-width in standard errors.

    Holm's method has no intervals of its own, and takes Bonferroni's.
    """
    raw, size = two_sided_pvalues(t, df), len(t)
    if adjust == "none" or size == 1:
        return raw, critical_values(alpha, df)
    pvalues, reach = np.minimum(size * raw, 1.0), critical_values(alpha / size, df)
    if adjust == "holm":
        order = np.argsort(raw)
        pvalues[order] = np.maximum.accumulate(raw[order] * np.arange(size, 0, -1)).clip(max=1.0)
    elif adjust == "tukey":
        from scipy.stats import studentized_range

        # The integral is lost in rounding far out in the tail, where Bonferroni's bound is tight.
        is_near = pvalues > tuning.TUKEY_TAIL
        tails = studentized_range.sf(np.sqrt(2) * np.abs(t[is_near]), n_means, df[is_near])
        pvalues[is_near] = tails.clip(raw[is_near], pvalues[is_near])
        reach = _tukey_reach(alpha, n_means, df)
    return pvalues, reach


def _tukey_reach(alpha: float, n_means: int, df: Array) -> Array:
    """Each quantile is slow, but its ratio to t's is smooth in 1 / df, and is interpolated."""
    from scipy.interpolate import barycentric_interpolate
    from scipy.stats import studentized_range

    low, high = (1 / df).min(), (1 / df).max()
    n_nodes = 1 if high - low < tuning.SAME_FREEDOM else tuning.TUKEY_NODES
    nodes = low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(n_nodes)) / 2
    with np.errstate(divide="ignore"):
        at = 1 / nodes
    ratios = studentized_range.ppf(1 - alpha, n_means, at) / critical_values(alpha, at)
    if n_nodes > 1:
        ratios = barycentric_interpolate(nodes, ratios, 1 / df)
    return ratios * critical_values(alpha, df) / np.sqrt(2)
