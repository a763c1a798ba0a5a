"""The latent error distributions behind the binary and ordinal links."""

import math

import numpy as np

from cdemodels._base.types import Array

VARIANCE = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


def tails(link: str, x: Array) -> tuple[Array, Array]:
    """F(x) and 1 - F(x), each accurate when it is tiny."""
    from scipy import special

    if link == "cloglog":
        hazard = np.exp(np.minimum(x, 300.0))
        return -np.expm1(-hazard), np.exp(-hazard)
    cdf = special.expit if link == "logit" else special.ndtr
    return cdf(x), cdf(-x)


def quantile(link: str, probability: float) -> float:
    from statistics import NormalDist

    if link == "cloglog":
        return math.log(-math.log1p(-probability))
    if link == "logit":
        return math.log(probability / (1 - probability))
    return NormalDist().inv_cdf(probability)
