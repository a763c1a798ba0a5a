"""P-values and critical values for a family of comparisons."""

import numpy as np

from cdemodels._base.arguments import critical_values, two_sided_pvalues
from cdemodels._base.types import TINY, Array
from cdemodels.estimation import tuning

# The smallest p-value for which the studentised range is integrated.
_TUKEY_TAIL = 1e-8
# Its quantiles are interpolated from this many, or from one if 1 / df varies by less than this.
_TUKEY_NODES, _SAME_FREEDOM = 4, 1e-4

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "none")
# Dunnett's probabilities are integrated over 2 ** this many directions, sorted into this many bins.
_LOG_DIRECTIONS, _N_BINS = 16, 1024


def adjusted(
    adjust: str, t: Array, df: Array, n_means: int, alpha: float, covariance: Array | None
) -> tuple[Array, Array]:
    """Each comparison's p-value, and its interval's half-width in standard errors.

    Holm's method has no intervals of its own, and takes Bonferroni's. Only Dunnett's needs the
    comparisons' `covariance`.
    """
    raw, size = two_sided_pvalues(t, df), len(t)
    if adjust == "none" or size == 1:
        return raw, critical_values(alpha, df)
    pvalues, critical = np.minimum(size * raw, 1.0), critical_values(alpha / size, df)
    if adjust == "holm":
        order = np.argsort(raw)
        pvalues[order] = np.maximum.accumulate(raw[order] * np.arange(size, 0, -1)).clip(max=1.0)
    elif adjust == "tukey":
        from scipy.stats import studentized_range

        # The integral is lost in rounding far out in the tail, where Bonferroni's bound is tight.
        is_near = pvalues > _TUKEY_TAIL
        tails = studentized_range.sf(np.sqrt(2) * np.abs(t[is_near]), n_means, df[is_near])
        pvalues[is_near] = tails.clip(raw[is_near], pvalues[is_near])
        critical = _tukey_critical_values(alpha, n_means, df)
    elif adjust == "dunnett" and covariance is not None and covariance.any():
        tails, limits = _largest_t(covariance, np.abs(t), df, alpha)
        pvalues = tails.clip(raw, pvalues)
        critical = limits.clip(critical_values(alpha, df), critical)
    return pvalues, critical


def _largest_t(covariance: Array, t: Array, df: Array, alpha: float) -> tuple[Array, Array]:
    """The tail probability of the largest of some correlated t statistics, and its quantile.

    They are a direction times a length, whose square has an F distribution. So only the direction
    needs numerical integration, and the same points serve for every t and df.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc, fdtrc, ndtri
    from scipy.stats import qmc

    deviations = np.sqrt(np.diag(covariance)) + TINY
    values, vectors = np.linalg.eigh(covariance / deviations / deviations[:, None])
    root = (vectors * np.sqrt(values.clip(0)))[:, values > tuning.ALIASED]
    rank = root.shape[1]
    points = ndtri(qmc.Sobol(rank, seed=0).random_base2(_LOG_DIRECTIONS).clip(TINY))
    largest = np.abs(points @ root.T).max(axis=1) / np.linalg.norm(points, axis=1)
    largest = np.sort(largest).reshape(_N_BINS, -1).mean(axis=1)

    def tail(at: float, freedom: float, less: float = 0.0) -> float:
        squares = np.square(at / largest)
        own = chdtrc(rank, squares) if np.isinf(freedom) else fdtrc(rank, freedom, squares / rank)
        return float(own.mean()) - less

    most = 2 * critical_values(alpha / len(t), df)
    limits = [brentq(tail, 0, high, (own, alpha)) for high, own in zip(most, df, strict=True)]
    return np.array(list(map(tail, t, df))), np.array(limits)


def _tukey_critical_values(alpha: float, n_means: int, df: Array) -> Array:
    """Each quantile is slow, but its ratio to t's is smooth in 1 / df, and is interpolated."""
    from scipy.stats import studentized_range

    low, high = (1 / df).min(), (1 / df).max()
    n_nodes = 1 if high - low < _SAME_FREEDOM else _TUKEY_NODES
    nodes = low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(n_nodes)) / 2
    with np.errstate(divide="ignore"):
        at = 1 / nodes
    ratios = studentized_range.ppf(1 - alpha, n_means, at) / critical_values(alpha, at)
    if n_nodes > 1:
        ratios = np.polynomial.Chebyshev.fit(nodes, ratios, n_nodes - 1)(1 / df)
    return ratios * critical_values(alpha, df) / np.sqrt(2)
