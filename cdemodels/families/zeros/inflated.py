"""Counts with extra zeros."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdemodels._base.types import Array
from cdemodels._runtime.compiler import kernel
from cdemodels._runtime.elementary import exp, log
from cdemodels.errors import DataError
from cdemodels.families import latent
from cdemodels.families.response import Response
from cdemodels.families.varying.by_row import ValueRows, VaryingFamily, each
from cdemodels.families.zeros import chain
from cdemodels.families.zeros.truncated import Truncated

# Three rows of `out` follow those of `chain`: the score, information and cross term of the logit.
_N_OWN = chain.N_OWN + 3
# The start treats at least this share of the zeros as extra, as near none the likelihood is flat.
_LEAST_FIRST_SHARE = 0.25


@kernel
def _inflate(y: Array, logit: Any, lowest: float, inner: Array, out: Array) -> None:
    """`lowest` is added to the inner M of a zero. The factor g is the chance that it is extra."""
    for row in range(len(y)):
        x, is_zero = each(logit, row), y[row] == 0.0
        odds = exp(-abs(x))
        larger = 1.0 / (1.0 + odds)
        a = inner[0, row] + lowest
        ratio = exp(-abs(a - x))
        likelier = 1.0 / (1.0 + ratio)
        r = (likelier if a > x else ratio * likelier) if is_zero else 1.0
        g = (ratio * likelier if a > x else likelier) if is_zero else 0.0
        chain.write_by_eta(out, row, r, g, g - r, inner)
        top = (a if a > x else x) if is_zero else inner[0, row]
        total = larger * (1.0 + ratio) if is_zero else larger
        out[0, row] = top - (x if x > 0.0 else 0.0) + log(total)
        out[7, row] = g - (larger if x > 0.0 else odds * larger)
        out[8, row] = odds * larger * larger - r * g
        out[9, row] = r * g * inner[1, row]


@dataclass(frozen=True)
class ZeroInflated(VaryingFamily):
    """A zero with some probability, and otherwise one of `counts`.

    ``values`` is the logit of that probability, followed by those of the counts. If they are
    truncated, every zero is an extra one, which is a hurdle model.
    """

    counts: VaryingFamily
    link = "log"
    kind = "count"
    has_plain_mean = False

    def __post_init__(self) -> None:
        counts, is_hurdle = self.counts, isinstance(self.counts, Truncated)
        vars(self).update(
            name=counts.name,
            dispersion_name=counts.dispersion_name,
            has_vanishing_spread=counts.has_vanishing_spread,
            is_concave=is_hurdle and counts.is_concave,
            n_outputs=_N_OWN + counts.n_outputs,
        )

    @property
    def is_hurdle(self) -> bool:
        return isinstance(self.counts, Truncated)

    def fill(self, y: Array, eta: Array, values: Array, out: Array) -> None:
        self.counts.fill(y, eta, values[1:], out[_N_OWN:])
        _inflate(y, values[0], -math.inf if self.is_hurdle else 0.0, out[_N_OWN:], out)

    def value_rows(self, y: Array, values: Array, rows: Array) -> ValueRows:
        score, information, cross = rows[chain.N_OWN : _N_OWN]
        if not self.dispersion_name:
            return ValueRows.of_one(score, information, cross)
        inner, factors = rows[_N_OWN:], rows[chain.FACTORS]
        own = chain.by_value(factors, inner, self.counts.value_rows(y, values[1:], inner))
        both = factors[1] * own[0]
        return ValueRows([score, own[0]], [[information, both], [both, own[1]]], [cross, own[2]])

    def curvature_rows(self, y: Array, values: Array, rows: Array) -> Sequence[Array]:
        inner, factors = rows[_N_OWN:], rows[chain.FACTORS]
        r, g, t = factors
        slopes = [r * g * inner[1] * (t * inner[1]) - r * g * inner[2]]
        for slope in self.counts.curvature_rows(y, values[1:], inner):
            terms = self.counts.value_rows(y, values[1:], inner)
            slopes.append(chain.curvature_by_value(factors, inner, terms, slope))
        return slopes

    def prepare(self, response: Response) -> Response:
        counts = self.counts.counts if isinstance(self.counts, Truncated) else self.counts
        response = counts.prepare(response)
        if response.values.all():
            raise DataError(
                f"The response {response.name!r} has no zeros, so zi= has nothing to model. Leave "
                "it out; if zeros cannot occur, use a truncated family."
            )
        return response

    def log_constant(self, y: Array, trials: Array | None) -> Array:
        return self.counts.log_constant(y, trials)

    def start(self, y: Array, weights: Array | None) -> tuple[float, Array]:
        is_zero = y == 0
        share = zeros = float(np.average(is_zero, weights=weights))
        if not self.is_hurdle:
            # The counts' own zeros, if they were Poisson with the mean of the others.
            own = math.exp(-float(np.average(y, weights=weights)) / (1 - zeros))
            share = max((zeros - own) / (1 - own), _LEAST_FIRST_SHARE * zeros)
        counted = (1 - is_zero * (share / zeros)) * (1.0 if weights is None else weights)
        level, values = self.counts.start(y, counted)
        return level, np.append(latent.quantile("logit", share), values)

    def admits(self, values: Array) -> bool:
        return self.counts.admits(values[1:])

    def escape(self, y: Array) -> Array | None:
        return self.counts.escape(y)

    def mean(self, eta: Array, values: Array) -> Array:
        return latent.tails("logit", values[0])[1] * self.counts.mean(eta, values[1:])

    def variance(self, eta: Array, values: Array) -> Array:
        (extra, counted), mean = latent.tails("logit", values[0]), self.counts.mean(eta, values[1:])
        return counted * (self.counts.variance(eta, values[1:]) + extra * mean**2)

    def tails(
        self, y: Array, eta: Array, values: Array, trials: Array | None = None
    ) -> tuple[Array, Array]:
        extra, counted = latent.tails("logit", values[0])
        below, above = self.counts.tails(y, eta, values[1:])
        return (y > 0) * (extra + counted * below), counted * above

    def sample(
        self, rng: np.random.Generator, eta: Array, values: Array, trials: Array | None = None
    ) -> Array:
        counts = self.counts.sample(rng, eta, values[1:])
        return counts * (rng.logistic(size=len(eta)) > values[0])
