"""Positive amounts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI, exp, log
from cdemodels.families.response import Response, require, require_numbers
from cdemodels.families.stirling import remainders
from cdemodels.families.varying.by_row import ValueRows, VaryingFamily, each


@kernel
def _gamma(y: Array, eta: Array, shapes: Any, normaliser: Any, out: Array) -> None:
    for row in range(len(y)):
        log_ratio, shape = log(y[row]) - eta[row], each(shapes, row)
        ratio = exp(log_ratio)
        out[0, row] = shape * (log_ratio - (ratio - 1.0)) + each(normaliser, row)
        out[1, row] = shape * (ratio - 1.0)
        out[2, row] = shape * ratio
        out[3, row] = -shape * ratio


@dataclass(frozen=True)
class Gamma(VaryingFamily):
    """The gamma distribution with the log link. ``values`` is ``[log(shape)]``."""

    name = "gamma"
    link = "log"
    dispersion_name = "shape"
    precision_sign = 1

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        shape = np.exp(values[0])
        _gamma(y, eta, shape, 0.5 * values[0] - remainders(shape)[0], out)

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        value, first, second = remainders(np.exp(values[0]))
        misfit = 0.5 * values[0] - value - rows[0]
        return ValueRows.of_one(0.5 - first - misfit, second + misfit, -rows[1])

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        return [rows[2]]

    def prepare(self, response: Response) -> Response:
        require_numbers(response, self.name)
        cure = 'Model the zeros apart, or use family="gaussian".'
        require(response, response.values > 0, self.name, "numbers above 0", cure)
        return response

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return -np.log(y) - LOG_ROOT_TWO_PI

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        log_mean = math.log(np.average(y, weights=weights))
        log_gap = log_mean - np.average(np.log(y), weights=weights)
        return log_mean, -np.log([min(max(2 * log_gap, 1e-12), 2.0)])

    def admits(self, values: Array) -> bool:
        return bool(abs(values[0]) < 30)

    def describe(self, values: Array) -> dict[str, float]:
        return {"shape": math.exp(values[0])}

    def scale(self, values: Array) -> float:
        return math.exp(-values[0])

    def mean(self, eta: Array, values: Array) -> Array:
        return np.exp(eta)

    def variance(self, eta: Array, values: Array) -> Array:
        return np.exp(2 * eta - values[0])

    def residual_variance(self, values: Array, mean_response: float) -> Any:
        return np.log1p(np.exp(-values[0]))

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        given = np.exp(values[0]), y * np.exp(values[0] - eta)
        return gammainc(*given), gammaincc(*given)

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        return rng.gamma(np.exp(values[0]), np.exp(eta - values[0]))
