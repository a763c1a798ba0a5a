"""Proportions that are not counts of trials."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI, exp, log, log1p
from cdemodels.families import latent
from cdemodels.families.response import Response, require, require_numbers
from cdemodels.families.stirling import remainder, remainders
from cdemodels.families.varying.by_row import ValueRows, VaryingFamily, each


@kernel
def _beta(y: Array, eta: Array, precision: Any, out: Array) -> None:
    """Leaves out the terms in the precision alone. Rows 4 to 7 are derivatives by its log."""
    for row in range(len(y)):
        x, phi = eta[row], each(precision, row)
        odds = exp(-abs(x))
        larger, log_larger = 1.0 / (1.0 + odds), -log1p(odds)
        p, q = (larger if x > 0.0 else odds * larger), (odds * larger if x > 0.0 else larger)
        log_p, log_q = log_larger + (0.0 if x > 0.0 else x), log_larger - (x if x > 0.0 else 0.0)
        up, down = log(y[row]) - log_p, log1p(-y[row]) - log_q
        a0, a1, a2, a3 = remainder(phi * p + TINY)
        b0, b1, b2, b3 = remainder(phi * q + TINY)
        m, skew, gap, fit = p * q, q - p, up - down, phi * (p * up + q * down)
        slope, curvature, mixed = phi * m * gap, phi * m * (1.0 - skew * gap), a2 * q - b2 * p
        third = a3 * q * q * q - b3 * p * p * p - 3.0 * m * mixed
        out[0, row] = fit + 0.5 * (log_p + log_q) - a0 - b0
        out[1, row] = slope + 0.5 * skew - a1 * q + b1 * p
        out[2, row] = curvature + a2 * q * q + b2 * p * p + m * (1.0 - a1 - b1)
        out[3, row] = skew * (curvature + m * (phi + 1.0 - a1 - b1)) + 2.0 * m * slope + third
        out[4, row] = fit - a1 - b1
        out[5, row] = a2 + b2 - fit
        out[6, row] = mixed - slope
        out[7, row] = curvature + a3 * q * q + b3 * p * p - m * (a2 + b2)


@dataclass(frozen=True)
class Beta(VaryingFamily):
    """Numbers between 0 and 1, with the logit link. ``values`` is ``[log(precision)]``.

    The variance is mean (1 - mean) / (1 + precision).
    """

    name = "beta"
    link = "logit"
    dispersion_name = "precision"
    is_concave = False
    is_coupled = True
    n_outputs = 8

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        _beta(y, eta, np.exp(values[0]), out)
        value, first, second = remainders(np.exp(values[0]))
        out[0] += 0.5 * values[0] + value
        out[4] += 0.5 + first
        out[5] -= second

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        return ValueRows.of_one(*rows[4:7])

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        return [rows[7]]

    def prepare(self, response: Response) -> Response:
        require_numbers(response, self.name)
        cure = (
            'For successes out of known totals use family="binomial" with trials=. Divide '
            "percentages by 100, and model any exact 0s and 1s apart."
        )
        valid = (response.values > 0) & (response.values < 1)
        require(response, valid, self.name, "numbers strictly between 0 and 1", cure)
        return response

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return -np.log(y) - np.log1p(-y) - LOG_ROOT_TWO_PI

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        mean = float(np.average(y, weights=weights))
        precision = mean * (1 - mean) / np.average(np.square(y - mean), weights=weights) - 1
        return latent.quantile("logit", mean), np.log([min(max(precision, 0.1), 1e12)])

    def admits(self, values: Array) -> bool:
        return bool(abs(values[0]) < 30)

    def describe(self, values: Array) -> dict[str, float]:
        return {"precision": math.exp(values[0])}

    def mean(self, eta: Array, values: Array) -> Array:
        return latent.tails("logit", eta)[0]

    def _shapes(self, eta: Any, values: Array) -> list[Array]:
        return [share * np.exp(values[0]) + TINY for share in latent.tails("logit", eta)]

    def variance(self, eta: Array, values: Array) -> Array:
        return np.multiply(*latent.tails("logit", eta)) / (1 + np.exp(values[0]))

    def residual_variance(self, values: Array, mean_response: float) -> Any:
        from scipy.special import zeta

        shapes = self._shapes(latent.quantile("logit", mean_response), values)
        return zeta(2, shapes[0]) + zeta(2, shapes[1])

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        from scipy.special import betainc

        a, b = self._shapes(eta, values)
        return betainc(a, b, y), betainc(b, a, 1 - y)

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        # A draw that rounds to 0 or 1 could not be fitted again.
        return np.clip(rng.beta(*self._shapes(eta, values)), TINY, np.nextafter(1.0, 0.0))
