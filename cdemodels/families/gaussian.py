"""Continuous outcomes."""

import math
from dataclasses import dataclass

import numpy as np

from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI
from cdemodels._types import Array
from cdemodels.families.base import CompiledFamily, ParameterTerms

# For a standardised response, a smaller variance is rounding error: the fit is exact.
SMALLEST_LOG_VARIANCE = -46.0


@kernel
def _gaussian(y: Array, eta: Array, log_variance: float, precision: float, out: Array) -> None:
    for row in range(len(y)):
        residual = y[row] - eta[row]
        out[0, row] = -0.5 * (precision * residual * residual + log_variance)
        out[1, row] = precision * residual
        out[2, row] = precision
        out[3, row] = 0.0


@dataclass(frozen=True)
class Gaussian(CompiledFamily):
    """Normal errors and the identity link. ``values`` is ``[log(sigma2)]``."""

    name = "gaussian"
    link = "identity"
    is_location_scale = True

    def _fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        _gaussian(y, eta, values[0], math.exp(-values[0]), out)

    def _parameter_terms(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        half_squares = 0.5 * self.scale(values) * (weights @ np.square(rows[1]))
        score = half_squares - 0.5 * weights.sum()
        return ParameterTerms(np.array([score]), np.array([[half_squares]]), rows[1][:, None])

    def value_scores(self, y: Array, eta: Array, values: Array) -> Array:
        return (np.square(y - eta) * (0.5 / self.scale(values)) - 0.5)[:, None]

    def _curvature_by_values(self, y: Array, values: Array, weights: Array, rows: Array) -> Array:
        return np.array([-weights.sum() / self.scale(values)])

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return np.full(len(y), -LOG_ROOT_TWO_PI)

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        return float(np.average(y, weights=weights)), np.zeros(1)

    def admits(self, values: Array) -> bool:
        return bool(values[0] >= SMALLEST_LOG_VARIANCE)

    def describe(self, values: Array) -> dict[str, float]:
        return {"sigma2": self.scale(values)}

    def scale(self, values: Array) -> float:
        return math.exp(values[0])

    def mean(self, eta: Array, values: Array) -> Array:
        return np.array(eta, dtype=float)

    def variance(self, eta: Array, values: Array) -> Array:
        return np.full(np.shape(eta), self.scale(values))

    def residual_variance(self, values: Array, mean_response: float) -> float:
        return self.scale(values)

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        return rng.normal(eta, math.sqrt(self.scale(values)))
