"""Overdispersed counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import exp, log1p
from cdemodels.families import latent
from cdemodels.families.poisson import Poisson, by_count
from cdemodels.families.stirling import remainder
from cdemodels.families.varying.by_row import ValueRows, each

# With a larger log(theta) the tails are Poisson's, and the incomplete beta function loses digits.
_POISSON_FROM = 20.0


@kernel
def _negative_binomial(y: Array, eta: Array, thetas: Any, out: Array) -> None:
    """Rows 4 and 5 of `out` get mean / (mean + theta) and log(1 + mean / theta)."""
    for row in range(len(y)):
        theta = each(thetas, row)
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


@kernel
def _fill_rising(y: Array, thetas: Any, out: Array) -> None:
    for row in range(len(y)):
        count, theta = y[row], each(thetas, row)
        total, growth = count + theta, log1p(count / theta)
        share, rest = theta / total, count / total
        (t0, t1, t2, _), (r0, r1, r2, _) = remainder(total), remainder(theta)
        out[0, row] = (total - 0.5) * growth - count + (t0 - r0)
        out[1, row] = theta * growth - count + 0.5 * rest + (share * t1 - r1)
        out[2, row] = (
            theta * (growth - rest) + share * rest * (t1 - 0.5) + (share * share * t2 - r2)
        )


def _rising_factorial(y: Array, theta: Any, orders: int | slice) -> Array:
    """lgamma(y + theta) - lgamma(theta) - y log(theta), or its derivatives by log(theta)."""

    def evaluate(counts: Array) -> Array:
        out = np.empty((3, len(counts)))
        _fill_rising(np.ascontiguousarray(counts, float), theta, out)
        return out[orders]

    return evaluate(y) if np.ndim(theta) else by_count(evaluate, y)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """NB2 with the log link: the variance is mean + mean**2 / theta. ``values`` is log(theta)."""

    name = "negative_binomial"
    dispersion_name = "theta"
    has_vanishing_spread = True
    n_outputs = 6

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        theta = np.exp(values[0])
        _negative_binomial(y, eta, theta, out)
        out[0] += _rising_factorial(y, theta, 0)

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        theta = np.exp(values[0])
        _, score, curvature, _, share, growth = rows
        first, second = _rising_factorial(y, theta, slice(1, 3))
        first += (y + theta) * share - theta * growth
        information = curvature - theta * (2 * share - growth) - second
        return ValueRows.of_one(first, information, -score * share)

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        theta = np.exp(values[0])
        return [rows[2] * theta / (y + theta) - rows[3]]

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

    def residual_variance(self, values: Array, mean_response: float) -> Any:
        return np.log1p(1 / mean_response + np.exp(-values[0]))

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        from scipy.special import betainc

        log_theta = np.minimum(values[0], _POISSON_FROM)
        (share, rest), theta = latent.tails("logit", eta - log_theta), np.exp(log_theta)
        return (y > 0) * betainc(theta, np.maximum(y, 1), rest), betainc(y + 1, theta, share)

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        rate = rng.gamma(np.exp(values[0]), np.exp(eta - values[0]))
        return np.asarray(rng.poisson(rate), dtype=float)
