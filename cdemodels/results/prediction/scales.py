"""From the linear predictor to the response: through the link, averaged, or back-transformed."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cdemodels._base.types import TINY, Array
from cdemodels.errors import OptionError
from cdemodels.estimation import tuning
from cdemodels.families import latent
from cdemodels.families.binomial import Binomial
from cdemodels.families.ordinal import Ordinal
from cdemodels.results.prediction.deviations import Deviations
from cdemodels.results.prediction.normal_means import by_quadrature, logistic_tail
from cdemodels.results.prediction.transformation import Transformation
from cdemodels.results.records import Fit
from cdemodels.results.side_values import OwnValues

_NODES_TO_BACK_TRANSFORM = 32


class Slopes(NamedTuple):
    """Each row's mean, and its derivatives.

    `by_variance` is by the effects' variance, and `by_values` by the coefficients of the family's
    own parameters. That has no columns if the mean does not depend on those.
    """

    mean: Array
    by_eta: Array
    by_variance: Array
    by_values: Array


@dataclass(frozen=True)
class ResponseScale:
    """The response of some rows, as a function of their linear predictor and family's values.

    With `deviations` it is averaged over those, and with a `transformation` that is undone.
    """

    fit: Fit
    deviations: Deviations | None = None
    transformation: Transformation | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the mean is the linear predictor itself."""
        return self.fit.family.link == "identity" and self.transformation is None

    @cached_property
    def _thresholds(self) -> Array | None:
        """Where a symmetric latent variable is cut into categories, if the family has one."""
        family = self.fit.family
        if isinstance(family, Ordinal):
            return np.array(list(family.describe(self.fit.family_values).values()))
        return np.zeros(1) if type(family) is Binomial and family.link != "cloglog" else None

    def mean(self, eta: Array, values: Array, warns: bool = False) -> Array:
        transformation = self.transformation
        with np.errstate(over="ignore"):
            if self.deviations is None:
                mean = self.fit.response_mean(eta, values)
            elif transformation is not None and not transformation.is_linear:
                return self.deviations.average(self._back_transformed_mean, eta, values)
            else:
                mean = self.deviations.average(self._normal_mean, eta, values)
        return self.back_transformed(mean, warns)

    def back_transformed(self, values: Array, warns: bool = False) -> Array:
        if self.transformation is None:
            return values
        typical = self.fit.outline.units.centre if self.fit.family.is_location_scale else 1.0
        return self.transformation.undo(values, typical, warns)

    def _back_transformed_mean(self, eta: Array, values: Array, variance: Array) -> Array:
        """Here the residual must be averaged over too."""
        assert self.transformation is not None
        if self.transformation.has_pole or not self.fit.family.is_location_scale:
            raise OptionError(
                f"averaged=True cannot be combined with undoing {self.fit.outline.endog_names}. "
                "That needs the gaussian family, and a transformation other than a reciprocal, "
                "under which the response has no mean. Leave out one of the two."
            )
        total = variance + self.fit.response_variance(eta, values)
        return by_quadrature(
            lambda at, _: self.back_transformed(at), eta, values, total, _NODES_TO_BACK_TRANSFORM
        )

    def _normal_mean(self, eta: Array, values: Array, variance: Array) -> Array:
        fit, family = self.fit, self.fit.family
        if family.kind == "ordinal":
            return self._normal_probabilities(eta, values, variance) @ fit.outline.category_scores
        if family.link in ("identity", "log") and family.has_plain_mean:
            return fit.response_mean(eta + variance / 2 * (family.link == "log"), values)
        if self._thresholds is not None:
            return self._normal_tails(eta, variance)[1]
        return by_quadrature(fit.response_mean, eta, values, variance)

    def _normal_tails(self, x: Array, variance: Array) -> tuple[Array, Array]:
        """The probabilities that a latent variable about x is below zero and above, rows first."""
        if self.fit.family.link == "probit":
            smaller = latent.tails("probit", -np.abs(x.T) / np.sqrt(1 + variance))[0].T
        else:
            smaller = logistic_tail(np.abs(x.T), variance).T
        is_above, larger = x > 0, 1 - smaller
        return np.where(is_above, smaller, larger), np.where(is_above, larger, smaller)

    def _normal_probabilities(self, eta: Array, values: Array, variance: Array) -> Array:
        if self._thresholds is None:
            return by_quadrature(self.fit.family.probabilities, eta, values, variance)
        below, above = self._normal_tails(eta[:, None] - self._thresholds, variance)
        inner = np.where(below[:, :-1] > 0.5, -np.diff(above), np.diff(below))
        return np.column_stack([below[:, 0], inner, above[:, -1]])

    def probabilities(self, eta: Array) -> Array:
        if self.deviations is None:
            return self.fit.probabilities(eta)
        return self.deviations.average(self._normal_probabilities, eta, self.fit.family_values)

    def tails(self, eta: Array, k: int) -> Array:
        """The probabilities of a category up to the k-th, and of a higher one, as two rows."""
        if self._thresholds is None:
            parts = np.split(self.probabilities(eta), [k + 1], axis=1)
            return np.array([part.sum(axis=1) for part in parts])
        if self.deviations is None:
            return np.array(latent.tails(self.fit.family.link, self._thresholds[k] - eta))

        def normal(at: Array, _: Array, variance: Array) -> Array:
            return np.column_stack(self._normal_tails(at, variance))

        return self.deviations.average(normal, eta - self._thresholds[k], np.empty(0)).T

    def variance(self, eta: Array, values: Array) -> Array:
        """The variance of one observation, including that from any deviations of the effects."""
        if self.deviations is None:
            return self.fit.response_variance(eta, values)

        fit = self.fit
        if fit.family.link == "identity":
            of_effects = self.deviations.variance + self.deviations.discrete_variance
            return fit.response_variance(eta, values) + of_effects

        def square(at: Array, own: Array) -> Array:
            return fit.response_variance(at, own) + fit.response_mean(at, own) ** 2

        mean_square = self.deviations.average(partial(by_quadrature, square), eta, values)
        return (mean_square - self.mean(eta, values) ** 2).clip(0)

    @property
    def step(self) -> float:
        """The step for derivatives. It must not grow with eta, whose origin is arbitrary."""
        return tuning.DELTA_STEP * self.fit.outline.units.scale

    def slopes(self, eta: Array, own: OwnValues) -> Slopes:
        fit, step, by_values = self.fit, self.step, np.empty((len(eta), 0))
        if self.is_linear:
            return Slopes(eta, np.ones(len(eta)), np.zeros(len(eta)), by_values)
        if fit.family.kind == "ordinal":
            chances = [self.probabilities(eta + shift) for shift in (-step, 0.0, step)]
            lower, mean, upper = (own @ fit.outline.category_scores for own in chances)
            if fit.family.has_thresholds:
                densities = (chances[0] - chances[2]).cumsum(axis=1)[:, :-1] / (2 * step)
                by_values = -densities * np.diff(fit.outline.category_scores)
        else:
            lower, mean, upper = (self.mean(eta + by, own.values) for by in (-step, 0.0, step))
            if not fit.outline.distribution.has_plain_mean:
                by_values = own.slopes(partial(self.mean, eta))
        with np.errstate(invalid="ignore"):
            # A normal average's derivative by the variance is half its second by the mean.
            by_variance = (upper - 2 * mean + lower) / (2 * step**2)
            return Slopes(mean, (upper - lower) / (2 * step), by_variance, by_values)

    def limits(self, eta: Array, values: Array, margin: Array) -> Array:
        """The means at this margin below and above eta, which stay within the response's range."""
        if self.fit.outline.distribution.has_plain_mean:
            return np.sort([self.mean(eta + by, values) for by in (-margin, margin)], axis=0)
        # Part of this margin stands for the family's parameters, so eta cannot carry it. The
        # interval is symmetric in the log of the mean's distance from the least count.
        plain, least = replace(self, transformation=None), not self.fit.outline.has_zi
        lower, mean, upper = (plain.mean(eta + by * self.step, values) for by in (-1, 0, 1))
        change = margin * (upper - lower) / (2 * self.step) / (mean - least + TINY)
        ratio = np.exp(np.minimum(change, tuning.FAR_ETA))
        ends = (least + (mean - least) * by for by in (1 / ratio, ratio))
        return np.sort(list(map(self.back_transformed, ends)), axis=0)
