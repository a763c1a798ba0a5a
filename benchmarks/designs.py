"""Simulated crossed designs, shared by the studies in this folder."""

import numpy as np
import pandas as pd
from scipy.special import expit

THRESHOLDS = [-1.5, -0.5, 0.5, 1.5]


def draw_levels(rng, n_rows, n_levels, long_tailed=False):
    """Level codes, uniform or with the chance of the r-th level proportional to 1 / (r + 2)."""
    if not long_tailed:
        return rng.integers(n_levels, size=n_rows, dtype=np.int32)
    ranks = np.exp(rng.uniform(np.log(3), np.log(n_levels + 3), n_rows)).astype(np.int32) - 3
    return rng.permutation(n_levels).astype(np.int32)[ranks.clip(0, n_levels - 1)]


def draw_effects(rng, n_levels, shape):
    """Effects with mean 0 and variance 1."""
    if shape == "normal":
        return rng.normal(size=n_levels)
    if shape == "skewed":
        return rng.exponential(size=n_levels) - 1
    return (rng.choice([-0.3, 0.3], n_levels) + rng.normal(0, 0.15, n_levels)) / np.hypot(0.3, 0.15)


def draw_response(rng, eta, family):
    if family == "gaussian":
        return rng.normal(eta)
    if family == "binomial":
        return (rng.random(len(eta)) < expit(eta)).astype(np.int8)
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return np.searchsorted(THRESHOLDS, rng.normal(eta)) + 1


def logistic(n_rows, n_a, n_b, long_tailed=False, seed=0):
    """The paper's logistic design with any numbers of levels, built with little spare memory."""
    rng = np.random.default_rng(seed)
    columns = {f"x{j}": rng.normal(size=n_rows) for j in range(1, 6)}
    columns["a"] = draw_levels(rng, n_rows, n_a, long_tailed)
    columns["b"] = draw_levels(rng, n_rows, n_b, long_tailed)
    eta = 1 - columns["x1"] + 0.5 * columns["x2"]
    eta += rng.normal(0, 0.5, n_a)[columns["a"]]
    eta += rng.normal(0, 1, n_b)[columns["b"]]
    columns["y"] = draw_response(rng, eta, "binomial")
    return pd.DataFrame(columns, copy=False)


def with_slopes(n_rows, n_a, n_b, family, seed):
    """Correlated intercepts and slopes on both factors. The mean slope of x is 0.5."""
    rng = np.random.default_rng(seed)
    a, b = draw_levels(rng, n_rows, n_a), draw_levels(rng, n_rows, n_b)
    x = rng.normal(size=n_rows)
    u = rng.multivariate_normal([0, 0], [[0.64, 0.16], [0.16, 0.16]], n_a)
    v = rng.multivariate_normal([0, 0], [[0.36, -0.072], [-0.072, 0.09]], n_b)
    eta = 0.3 + u[a, 0] + v[b, 0] + (0.5 + u[a, 1] + v[b, 1]) * x
    return pd.DataFrame({"y": draw_response(rng, eta, family), "x": x, "a": a, "b": b})
