"""Crossed data under ``zi=`` and ``dispersion=``, drawn without the package's families."""

import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "y ~ x + g + (1|a) + (1|b)"


def draw_counts(rng, mean, theta=None, truncated=False):
    def draw(rows):
        if theta is None:
            return rng.poisson(mean[rows])
        own = np.broadcast_to(theta, len(mean))[rows]
        return rng.poisson(rng.gamma(own, mean[rows] / own))

    y = draw(np.arange(len(mean)))
    while truncated and len(zeros := np.flatnonzero(y == 0)):
        y[zeros] = draw(zeros)
    return y


def draw(rng, family, eta, log_dispersion):
    dispersion = np.exp(log_dispersion)
    if family == "gaussian":
        return rng.normal(eta, np.sqrt(dispersion))
    if family == "gamma":
        return rng.gamma(dispersion, np.exp(eta) / dispersion)
    if family == "beta":
        shares = rng.beta(expit(eta) * dispersion, expit(-eta) * dispersion)
        return shares.clip(1e-12, 1 - 1e-12)
    theta = dispersion if family.endswith("negative_binomial") else None
    return draw_counts(rng, np.exp(eta), theta, family.startswith("truncated"))


def crossed(
    family, n_rows=1200, levels=(40, 15), sd=(0.5, 0.3), level=0.8, zi=None, spread=(1.2, 0), seed=0
):
    """`zi` and `spread` are intercepts and slopes: the logit's by x, the log dispersion's by g."""
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(size, size=n_rows, dtype=np.int32) for size in levels)
    x, g = rng.normal(size=n_rows), rng.integers(2, size=n_rows)
    eta = level + 0.4 * x - 0.3 * g
    eta += rng.normal(0, sd[0], levels[0])[a] + rng.normal(0, sd[1], levels[1])[b]
    y = draw(rng, family, eta, spread[0] + spread[1] * g)
    if zi is not None:
        y = y * (rng.random(n_rows) > expit(zi[0] + zi[1] * x))
    return pd.DataFrame({"y": y, "x": x, "g": g, "a": a, "b": b})
