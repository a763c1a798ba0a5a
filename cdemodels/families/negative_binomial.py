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
from cdemodels.families.poisson import Poisson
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


@kernel
def _add_by_count(table: Array, y: Array, out: Array) -> None:
    for order in range(len(table)):
        for row in range(len(y)):
            out[order, row] += table[order, np.uintp(y[row])]


def _add_rising_factorial(y: Array, theta: Any, orders: slice, out: Array) -> None:
    """Add lgamma(y + theta) - lgamma(theta) - y log(theta), or its derivatives by log(theta)."""
    # Small counts repeat, so they go through a table.
    has_table = not np.ndim(theta) and len(y) and 0 <= y.min() <= (largest := y.max()) < len(y)
    counts = np.arange(largest + 1.0) if has_table else y
    values = np.empty((3, len(counts)))
    _fill_rising(counts, theta, values)
    if has_table:
        _add_by_count(values[orders], y, out)
    else:
        out += values[orders]


@kernel
def _by_log_theta(y: Array, thetas: Any, rows: Array, out: Array) -> None:
    """Two derivatives of M without its rising factorial, and minus that of the score."""
    for row in range(len(y)):
        theta, share, growth = each(thetas, row), rows[4, row], rows[5, row]
        out[0, row] = (y[row] + theta) * share - theta * growth
        out[1, row] = theta * (2 * share - growth) - rows[2, row]
        out[2, row] = -rows[1, row] * share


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
        _add_rising_factorial(y, theta, slice(0, 1), out[:1])

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        y, theta, out = np.ascontiguousarray(y, float), np.exp(values[0]), np.empty((3, len(y)))
        _by_log_theta(y, theta, np.ascontiguousarray(rows[:6]), out)
        _add_rising_factorial(y, theta, slice(1, 3), out[:2])
        return ValueRows.of_one(out[0], np.negative(out[1], out=out[1]), out[2])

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
