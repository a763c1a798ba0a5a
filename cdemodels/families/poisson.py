"""Counts."""

import math
from dataclasses import dataclass

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import exp
from cdemodels.families.response import Response, require_numbers, require_whole
from cdemodels.families.varying.by_row import VaryingFamily


@kernel
def _poisson(y: Array, eta: Array, out: Array) -> None:
    for row in range(len(y)):
        mean = exp(eta[row])
        out[0, row] = y[row] * eta[row] - mean
        out[1, row] = y[row] - mean
        out[2, row] = mean
        out[3, row] = mean


@dataclass(frozen=True)
class Poisson(VaryingFamily):
    """Counts with the log link."""

    name = "poisson"
    link = "log"
    kind = "count"

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        _poisson(y, eta, out)

    def prepare(self, response: Response) -> Response:
        require_numbers(response, self.name)
        cure = (
            "For a rate, model the count with offset(log(exposure)); "
            'for amounts use family="gamma".'
        )
        return require_whole(response, self.name, "whole numbers from 0 up", cure)

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        from scipy.special import gammaln

        # Small counts repeat, so they go through a table.
        if len(y) and (largest := int(y.max())) < len(y):
            return (-gammaln(np.arange(largest + 1.0) + 1)).take(y.astype(np.intp))
        return -gammaln(y + 1)

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        return math.log(np.average(y, weights=weights)), np.empty(0)

    def escape(self, y: Array) -> Array:
        return -(y == 0).view(np.int8)

    def mean(self, eta: Array, values: Array) -> Array:
        return np.exp(eta)

    def variance(self, eta: Array, values: Array) -> Array:
        return np.exp(eta)

    def residual_variance(self, values: Array, mean_response: float) -> float:
        return math.log1p(1 / mean_response)

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        from scipy.special import gammainc, gammaincc

        return (y > 0) * gammaincc(np.maximum(y, 1), np.exp(eta)), gammainc(y + 1, np.exp(eta))

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        return np.asarray(rng.poisson(np.exp(eta)), dtype=float)
