"""Continuous outcomes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI
from cdemodels.families import latent
from cdemodels.families.base import ParameterTerms
from cdemodels.families.varying.by_row import ValueRows, VaryingFamily, each

# For a standardised response, a smaller variance is rounding error: the fit is exact.
SMALLEST_LOG_VARIANCE = -46.0


@kernel
def _gaussian(y: Array, eta: Array, log_variance: Any, precision: Any, out: Array) -> None:
    for row in range(len(y)):
        residual, weight = y[row] - eta[row], each(precision, row)
        out[0, row] = -0.5 * (weight * residual * residual + each(log_variance, row))
        out[1, row] = weight * residual
        out[2, row] = weight
        out[3, row] = 0.0


@dataclass(frozen=True)
class Gaussian(VaryingFamily):
    """Normal errors and the identity link. ``values`` is ``[log(sigma2)]``."""

    name = "gaussian"
    link = "identity"
    is_location_scale = True
    dispersion_name = "variance"
    precision_sign = -1

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        _gaussian(y, eta, values[0], np.exp(-values[0]), out)

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        half_squares = -0.5 * values[0] - rows[0]
        return ValueRows.of_one(half_squares - 0.5, half_squares, rows[1])

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        return [-rows[2]]

    def parameter_terms_from(
        self, y: Array, values: Array, weights: Array, rows: Array
    ) -> ParameterTerms:
        """With one variance, a single sum will do."""
        half_squares = 0.5 * self.scale(values) * (weights @ np.square(rows[1]))
        score = half_squares - 0.5 * weights.sum()
        return ParameterTerms(np.array([score]), np.array([[half_squares]]), rows[1][:, None])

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
        return np.full(np.shape(eta), np.exp(values[0]))

    def residual_variance(self, values: Array, mean_response: float) -> Any:
        return np.exp(values[0])

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        return latent.tails("probit", (y - eta) * np.exp(-values[0] / 2))

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        return rng.normal(eta, np.sqrt(np.exp(values[0])))
