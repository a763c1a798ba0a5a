"""Positive amounts."""

import math
from dataclasses import dataclass

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI, exp, log
from cdemodels._types import Array
from cdemodels.families.base import CompiledFamily, ParameterTerms
from cdemodels.families.response import Response, require, require_numbers
from cdemodels.families.stirling import remainder


@kernel
def _gamma(y: Array, eta: Array, shape: float, normaliser: float, out: Array) -> None:
    for row in range(len(y)):
        log_ratio = log(y[row]) - eta[row]
        ratio = exp(log_ratio)
        out[0, row] = shape * (log_ratio - (ratio - 1.0)) + normaliser
        out[1, row] = shape * (ratio - 1.0)
        out[2, row] = shape * ratio
        out[3, row] = -shape * ratio


def _normaliser(log_shape: float) -> float:
    return 0.5 * log_shape - float(remainder(math.exp(log_shape)))


@dataclass(frozen=True)
class Gamma(CompiledFamily):
    """The gamma distribution with the log link. ``values`` is ``[log(shape)]``."""

    name = "gamma"
    link = "log"

    def _fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        _gamma(y, eta, math.exp(values[0]), _normaliser(values[0]), out)

    def _parameter_terms(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        shape, count = math.exp(values[0]), weights.sum()
        misfit = count * _normaliser(values[0]) - weights @ rows[0]
        first, second = shape * remainder(shape, 1), shape**2 * remainder(shape, 2)
        score, information = count * (0.5 - first) - misfit, count * (first + second) + misfit
        return ParameterTerms(np.array([score]), np.array([[information]]), -rows[1][:, None])

    def _curvature_by_values(self, y: Array, values: Array, weights: Array, rows: Array) -> Array:
        return np.array([weights @ rows[2]])

    def prepare(self, response: Response) -> Response:
        require_numbers(response, self.name)
        cure = 'Model the zeros apart, or use family="gaussian".'
        require(response, response.values > 0, self.name, "numbers above 0", cure)
        return response

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return -np.log(y) - LOG_ROOT_TWO_PI

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        log_mean = math.log(np.average(y, weights=weights))
        spread = log_mean - np.average(np.log(y), weights=weights)
        return log_mean, -np.log([min(max(2 * spread, 1e-12), 2.0)])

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

    def residual_variance(self, values: Array, mean_response: float) -> float:
        return math.log1p(self.scale(values))

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        return rng.gamma(math.exp(values[0]), np.exp(eta - values[0]))
