"""Overdispersed counts."""

import math
from dataclasses import dataclass

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import exp, log1p
from cdemodels._types import Array
from cdemodels.families.base import ParameterTerms
from cdemodels.families.poisson import Poisson, by_count
from cdemodels.families.stirling import remainder


@kernel
def _negative_binomial(y: Array, eta: Array, theta: float, out: Array) -> None:
    """Rows 4 and 5 of `out` get mean / (mean + theta) and log(1 + mean / theta)."""
    for row in range(len(y)):
        ratio = exp(eta[row]) / theta
        rest = 1.0 / (1.0 + ratio)
        share, growth = ratio * rest, log1p(ratio)
        curvature = (y[row] + theta) * share * rest
        out[0, row] = y[row] * eta[row] - (y[row] + theta) * growth
        out[1, row] = y[row] * rest - theta * share
        out[2, row] = curvature
        out[3, row] = curvature * (rest - share)
        out[4, row] = share
        out[5, row] = growth


def _rising_factorial(y: Array, theta: float, order: int) -> Array:
    """lgamma(y + theta) - lgamma(theta) - y log(theta), or its derivatives by log(theta)."""

    def evaluate(counts: Array) -> Array:
        total, growth = counts + theta, np.log1p(counts / theta)

        def gap(order: int) -> Array:
            return theta**order * (remainder(total, order) - remainder(theta, order))

        if order == 0:
            return (total - 0.5) * growth - counts + gap(0)
        if order == 1:
            return theta * growth - counts + 0.5 * counts / total + gap(1)
        return theta * (growth - counts / total - 0.5 * counts / total**2) + gap(1) + gap(2)

    return by_count(evaluate, y)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """NB2 with the log link: the variance is mean + mean**2 / theta. ``values`` is log(theta)."""

    name = "negative_binomial"
    has_vanishing_spread = True
    _n_outputs = 6

    def _fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        theta = math.exp(values[0])
        _negative_binomial(y, eta, theta, out)
        out[0] += _rising_factorial(y, theta, 0)

    def _parameter_terms(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        theta = math.exp(values[0])
        _, score, curvature, _, share, growth = rows
        first = (y + theta) * share - theta * growth + _rising_factorial(y, theta, 1)
        second = theta * (2 * share - growth) - curvature + _rising_factorial(y, theta, 2)
        return ParameterTerms(
            np.array([weights @ first]), np.array([[-weights @ second]]), (-score * share)[:, None]
        )

    def _curvature_by_values(self, y: Array, values: Array, weights: Array, rows: Array) -> Array:
        theta = math.exp(values[0])
        return np.array([weights @ (rows[2] * theta / (y + theta) - rows[3])])

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        mean = float(np.average(y, weights=weights))
        excess = (np.average(np.square(y - mean), weights=weights) - mean) / mean**2
        return math.log(mean), -np.log([min(max(excess, 0.05), 2.0)])

    def admits(self, values: Array) -> bool:
        return bool(abs(values[0]) < 40)

    def describe(self, values: Array) -> dict[str, float]:
        return {"theta": math.exp(values[0]), "alpha": math.exp(-values[0])}

    def variance(self, eta: Array, values: Array) -> Array:
        return np.exp(eta) + np.exp(2 * eta - values[0])

    def residual_variance(self, values: Array, mean_response: float) -> float:
        return math.log1p(1 / mean_response + math.exp(-values[0]))

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        rate = rng.gamma(math.exp(values[0]), np.exp(eta - values[0]))
        return np.asarray(rng.poisson(rate), dtype=float)
