"""Counts that cannot be zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import exp, exprel, log
from cdemodels.families.negative_binomial import NegativeBinomial
from cdemodels.families.poisson import Poisson
from cdemodels.families.response import Response, require
from cdemodels.families.varying.by_row import ValueRows, VaryingFamily
from cdemodels.families.zeros import chain

# The mean count before truncation is sought between the exponentials of minus and plus this.
_FARTHEST_ETA = 80.0


@kernel
def _truncate(at_y: Array, at_zero: Array, out: Array) -> None:
    for row in range(out.shape[1]):
        a = at_zero[0, row]
        chance = exp(a)
        positive = (-a * exprel(a) if a > -0.35 else 1.0 - chance) + TINY
        g = 1.0 / positive
        chain.write_by_eta(out, row, chance * g, g, (1.0 + chance) * g, at_zero)
        out[0, row] = at_y[0, row] - log(positive)
    for order in range(1, 4):
        for row in range(out.shape[1]):
            out[order, row] += at_y[order, row]


@dataclass(frozen=True)
class Truncated(VaryingFamily):
    """The family of `counts`, given that the count is not zero. eta is the log mean before that."""

    counts = Poisson()
    link = "log"
    kind = "count"
    has_plain_mean = False

    @property
    def n_outputs(self) -> int:  # type: ignore[override]
        return chain.N_OWN + 2 * self.counts.n_outputs

    def _parts(self, rows: Array) -> list[Array]:
        return np.split(rows[chain.N_OWN :], 2)

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        at_y, at_zero = self._parts(out)
        self.counts.fill(y, eta, values, at_y)
        self.counts.fill(np.zeros(len(y)), eta, values, at_zero)
        _truncate(at_y, at_zero, out)

    def prepare(self, response: Response) -> Response:
        response = self.counts.prepare(response)
        cure = 'To model the zeros apart, as a hurdle, add zi="~ 1".'
        require(response, response.values > 0, self.name, "whole numbers from 1 up", cure)
        return response

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return self.counts.log_constant(y, trials)

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        return self.counts.start(y, weights)

    def admits(self, values: Array) -> bool:
        return self.counts.admits(values)

    def describe(self, values: Array) -> dict[str, float]:
        return self.counts.describe(values)

    def escape(self, y: Array) -> Array:
        return -(y <= 1).view(np.int8)

    def _log_chance_of_zero(self, eta: Array, values: Array) -> Array:
        """This avoids the kernel of `counts`, so that a prediction compiles nothing."""
        return -np.exp(eta)

    def _positive(self, eta: Array, values: Array) -> Array:
        """The chance of a count above zero, before truncation."""
        return TINY - np.expm1(self._log_chance_of_zero(eta, values))

    def mean(self, eta: Array, values: Array) -> Array:
        return np.maximum(np.exp(eta) / self._positive(eta, values), 1.0)

    def variance(self, eta: Array, values: Array) -> Array:
        mean, before = self.mean(eta, values), np.exp(eta)
        scaled = self.counts.variance(eta, values) / self._positive(eta, values)
        return np.maximum(scaled - mean * (mean - before), 0.0)

    def mean_before_truncation(self, values: Array, mean_response: float) -> float | None:
        """None if the counts are all ones, which no mean gives."""
        from scipy.optimize import brentq

        def excess(eta: float) -> float:
            return float(self.mean(np.array([eta]), values)[0] - mean_response)

        if excess(-_FARTHEST_ETA) >= 0:
            return None
        return math.exp(brentq(excess, -_FARTHEST_ETA, _FARTHEST_ETA))

    def residual_variance(self, values: Array, mean_response: float) -> Any:
        before = self.mean_before_truncation(values, mean_response)
        return None if before is None else self.counts.residual_variance(values, before)

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        positive = self._positive(eta, values)
        from_y, above = (self.counts.tails(k, eta, values)[1] for k in (np.maximum(y - 1, 0), y))
        return (y > 1) * np.maximum(1 - from_y / positive, 0.0), above / positive

    def _first_hazard(self, rng: np.random.Generator, eta: Array, values: Array) -> Array:
        """For a count of events in time, the cumulative hazard at the first, given that it came."""
        return -np.log1p(-rng.random(len(eta)) * self._positive(eta, values))


@dataclass(frozen=True)
class TruncatedPoisson(Truncated):
    """Poisson counts from 1 up. With ``zi=`` it is a hurdle model."""

    name = "truncated_poisson"

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        left = np.exp(eta) - self._first_hazard(rng, eta, values)
        return 1.0 + rng.poisson(np.maximum(left, 0.0))


@dataclass(frozen=True)
class TruncatedNegativeBinomial(Truncated):
    """Negative binomial counts from 1 up. With ``zi=`` it is a hurdle model."""

    counts = NegativeBinomial()
    name = "truncated_negative_binomial"
    dispersion_name = "theta"
    has_vanishing_spread = True
    is_concave = False
    is_coupled = True

    def _log_chance_of_zero(self, eta: Array, values: Array) -> Array:
        return -np.exp(values[0]) * np.logaddexp(0.0, eta - values[0])

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        at_y, at_zero = self._parts(rows)
        (score,), ((information,),), (cross,) = self.counts.value_rows(y, values, at_y)
        of_zero = self.counts.value_rows(np.zeros(len(y)), values, at_zero)
        more = chain.by_value(rows[chain.FACTORS], at_zero, of_zero)
        return ValueRows.of_one(score + more[0], information + more[1], cross + more[2])

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        at_y, at_zero = self._parts(rows)
        zero = np.zeros(len(y)), values, at_zero
        terms, (slope,) = self.counts.value_rows(*zero), self.counts.curvature_rows(*zero)
        more = chain.curvature_by_value(rows[chain.FACTORS], at_zero, terms, slope)
        return [self.counts.curvature_rows(y, values, at_y)[0] + more]

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        theta = np.exp(values[0])
        spent = np.expm1(self._first_hazard(rng, eta, values) / theta)
        left = np.maximum(np.exp(eta) / theta - spent, 0.0) / (1 + spent)
        return 1.0 + rng.poisson(rng.gamma(theta + 1, left))
