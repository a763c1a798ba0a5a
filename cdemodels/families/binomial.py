"""Binary outcomes and binomial trials."""

from dataclasses import dataclass, replace

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import LOG_ROOT_TWO_PI, exp, exprel, log, mills_ratio
from cdemodels.errors import DataError, check_choice
from cdemodels.families import latent
from cdemodels.families.base import CompiledFamily
from cdemodels.families.response import Response, require_whole
from cdemodels.tables.labels import show


@kernel
def _logit(y: Array, eta: Array, out: Array) -> None:
    for row in range(len(y)):
        x = eta[row]
        odds = exp(-abs(x))
        larger = 1.0 / (1.0 + odds)
        smaller = odds * larger
        # Mirror the row so that eta is negative, and no probability is formed by subtraction.
        sign = -1.0 if x > 0.0 else 1.0
        share = 1.0 - y[row] if x > 0.0 else y[row]
        out[0, row] = log(larger) - share * abs(x)
        out[1, row] = sign * (share - smaller)
        out[2, row] = smaller * larger
        out[3, row] = sign * smaller * larger * (larger - smaller)


@kernel
def _probit(y: Array, eta: Array, out: Array) -> None:
    for row in range(len(y)):
        x = abs(eta[row])
        sign = -1.0 if eta[row] > 0.0 else 1.0
        share = 1.0 - y[row] if eta[row] > 0.0 else y[row]
        log_density = -0.5 * x * x - LOG_ROOT_TWO_PI
        density, ratio = exp(log_density), mills_ratio(x)
        larger = 1.0 - density * ratio
        rare, common = 1.0 / ratio, density / larger
        rare_curvature, common_curvature = rare * (rare - x), common * (common + x)
        rare_slope = rare - rare_curvature * (2.0 * rare - x)
        common_slope = common_curvature * (2.0 * common + x) - common
        out[0, row] = share * (log_density + log(ratio)) + (1.0 - share) * log(larger)
        out[1, row] = sign * (share * rare - (1.0 - share) * common)
        out[2, row] = share * rare_curvature + (1.0 - share) * common_curvature
        out[3, row] = sign * (share * rare_slope + (1.0 - share) * common_slope)


@kernel
def _cloglog(y: Array, eta: Array, out: Array) -> None:
    for row in range(len(y)):
        hazard = exp(eta[row])
        survival = exp(-hazard)
        small = hazard < 0.35
        per_hazard = exprel(-hazard) if small else (1.0 - survival) / hazard
        log_success = log(per_hazard if small else 1.0 - survival) + (eta[row] if small else 0.0)
        score = survival / per_hazard
        curvature = score * (score + hazard - 1.0)
        curvature = curvature if curvature > 0.0 else 0.0
        failed = (1.0 - y[row]) * hazard
        out[0, row] = y[row] * log_success - failed
        out[1, row] = y[row] * score - failed
        out[2, row] = y[row] * curvature + failed
        out[3, row] = y[row] * (score * hazard - curvature * (2.0 * score + hazard - 1.0)) + failed


_KERNELS = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}


@dataclass(frozen=True)
class Binomial(CompiledFamily):
    """Successes in one trial a row, or in several. M is per trial, and y a proportion.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
    """

    link: str = "logit"
    name = "binomial"
    kind = "binary"

    def __post_init__(self) -> None:
        check_choice("link", self.link, _KERNELS)

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        _KERNELS[self.link](y, eta, out)

    def prepare(self, response: Response) -> Response:
        if response.trials is not None:
            return self._proportions(response, response.trials)
        labels = response.categories
        if labels is None:
            cure = (
                "Write a comparison such as I(y >= 4), or cbind(successes, failures) for trials. "
                'For a proportion pass its trials=, or use family="beta" if it has none.'
            )
            response = require_whole(response, self.name, "0 or 1", cure, most=1)
            return replace(response, categories=(0, 1))
        if len(labels) > 2:
            raise DataError(
                f"The response {response.name!r} has {len(labels)} labels ({show(labels)}), "
                "but the binomial family needs two. Write a comparison such as "
                f'I(y == {labels[-1]!r}), or use family="ordered_probit" for ordered labels.'
            )
        return response

    def _proportions(self, response: Response, trials: Array) -> Response:
        needs = "whole numbers of successes and failures from 0 up"
        cure = "The second column of cbind() is the failures, not the trials."
        successes, failures = (
            require_whole(replace(response, values=counts), self.name, needs, cure).values
            for counts in (response.values, trials - response.values)
        )
        trials = successes + failures
        return replace(response, values=successes / np.maximum(trials, 1), trials=trials)

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        if trials is None:
            return np.zeros(len(y))
        from scipy.special import gammaln

        successes = np.rint(y * trials)
        return gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        return latent.quantile(self.link, float(np.average(y, weights=weights))), np.empty(0)

    def escape(self, y: Array) -> Array:
        return (y == 1).view(np.int8) - (y == 0).view(np.int8)

    def mean(self, eta: Array, values: Array) -> Array:
        return latent.tails(self.link, eta)[0]

    def variance(self, eta: Array, values: Array) -> Array:
        success, failure = latent.tails(self.link, eta)
        return success * failure

    def probabilities(self, eta: Array, values: Array) -> Array:
        return np.column_stack(latent.tails(self.link, eta)[::-1])

    def residual_variance(self, values: Array, mean_response: float) -> float:
        return latent.VARIANCE[self.link]

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        from scipy.special import betainc

        n, (p, q) = 1.0 if trials is None else trials, latent.tails(self.link, eta)
        wins = np.rint(y * n)
        below = (wins > 0) * betainc(n - wins + 1, np.maximum(wins, 1), q)
        return below, (wins < n) * betainc(wins + 1, np.maximum(n - wins, 1), p)

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        n_trials = 1 if trials is None else np.asarray(trials).astype(np.int64)
        return np.asarray(rng.binomial(n_trials, self.mean(eta, values)), dtype=float)
