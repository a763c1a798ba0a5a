"""The values of ``method=``: how each one fits a model, and which features it supports.

Other code asks an `Estimator` what it supports, and never compares a method's name.
"""

from collections.abc import Callable, Set
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

from cdemodels.errors import OptionError, check_choice
from cdemodels.estimation.fit import (
    Estimate,
    fit_discrete_effects,
    fit_mixture,
    fit_normal_effects,
    fit_without_factors,
)
from cdemodels.estimation.settings import Settings
from cdemodels.estimation.solve.start import State
from cdemodels.rows.problem import Problem


class Feature(Enum):
    """Something that not every method supports. Its value is its name in messages and docs."""

    REML = "reml=True"
    SMALL_SAMPLE_TESTS = "ddf="
    VARIANCE_INTERVALS = "variance_components"
    WITHIN_VARIANCE = "within_variance="
    MEMBERSHIP = "membership="
    CHOICE_OF_GROUPS = "criterion="
    STRUCTURES = "a covariance structure"
    UPDATE = "update"
    POWER = "power"
    BOOTSTRAP_TESTS = "compare(bootstrap=)"
    DASK = "a Dask frame"
    MARGINAL = "cov_type='marginal'"
    PLUGIN = "cov_type='plugin'"
    SANDWICH = "cov_type='sandwich'"
    CLUSTER = "cov_type='cluster'"
    BOOTSTRAP = "cov_type='bootstrap'"
    PARAMETRIC = "cov_type='parametric'"


_ROBUST = {Feature.SANDWICH, Feature.CLUSTER, Feature.BOOTSTRAP}
_OF_EVERY_METHOD = {Feature.MARGINAL, Feature.PLUGIN}
# These need an estimate of the distribution that the effects come from.
_FROM_DISTRIBUTION = {Feature.PARAMETRIC, Feature.BOOTSTRAP_TESTS, Feature.UPDATE}
_OF_NORMAL_EFFECTS = {Feature.VARIANCE_INTERVALS, Feature.STRUCTURES, Feature.POWER}
_FOR_SMALL_SAMPLES = {Feature.REML, Feature.SMALL_SAMPLE_TESTS}
_OF_LATENT_GROUPS = {Feature.WITHIN_VARIANCE, Feature.MEMBERSHIP, Feature.CHOICE_OF_GROUPS}

# What a refusal adds, beyond naming the methods that have the feature.
_ADVICE = {
    Feature.VARIANCE_INTERVALS: "Variances of other effects have no intervals. See cov_re.",
    Feature.CHOICE_OF_GROUPS: "The only criterion of the others is the paper's support AIC.",
    Feature.UPDATE: "Or fit the model again to all the rows.",
    Feature.PARAMETRIC: 'Or use cov_type="bootstrap".',
    **dict.fromkeys(_ROBUST, 'It would take the groups as known. Use "marginal" or "parametric".'),
}


@dataclass(frozen=True)
class Estimator:
    """One value of ``method=``.

    Attributes
    ----------
    fit
        Fits a model that has at least one factor, from an optional warm start.
    features
        What it supports, beyond those of every method. Ask `supports`.
    cov_type, resample
        The default covariance, and what its bootstrap gives weights to by default.
    title, points_heading
        A summary's name for the model, and its heading for each factor's number of support points.
        The normal mixed model has neither: it is named after its family.
    """

    name: str
    fit: Callable[[Problem, Settings, State | None], Estimate]
    features: Set[Feature]
    cov_type: str = "marginal"
    resample: str = "rows"
    title: str | None = None
    points_heading: str | None = None

    @property
    def has_normal_effects(self) -> bool:
        return self.fit is fit_normal_effects

    def supports(self, feature: Feature) -> bool:
        return feature in self.features or feature in _OF_EVERY_METHOD

    def require(self, feature: Feature, advice: str = "") -> None:
        """Raise an error that names the methods with this feature, unless this is one of them."""
        if not self.supports(feature):
            others = [f'"{own.name}"' for own in ESTIMATORS.values() if own.supports(feature)]
            raise OptionError(
                f"{feature.value} is not offered for method={self.name!r}: it needs "
                f"method={' or '.join(others)}. {_ADVICE.get(feature, advice)}".rstrip()
            )


_PARTIALLY_POOLED = Estimator(
    "pooled",
    fit_normal_effects,
    _OF_NORMAL_EFFECTS | _FOR_SMALL_SAMPLES | _FROM_DISTRIBUTION | _ROBUST | {Feature.DASK},
    resample="levels",
)
_MIXTURE = Estimator(
    "mixture",
    fit_mixture,
    _OF_LATENT_GROUPS | _FROM_DISTRIBUTION,
    title="Latent Class Mixed Model",
    points_heading="Groups",
)
_DISCRETE = Estimator(
    "discrete",
    fit_discrete_effects,
    _ROBUST | {Feature.DASK},
    cov_type="plugin",
    title="Crossed Discretized Effects",
    points_heading="Support",
)
_SMOOTHED = replace(_DISCRETE, name="smoothed", fit=partial(fit_discrete_effects, is_smoothed=True))

ESTIMATORS = {own.name: own for own in (_PARTIALLY_POOLED, _SMOOTHED, _DISCRETE, _MIXTURE)}


def estimator_named(method: str) -> Estimator:
    check_choice("method", method, ESTIMATORS)
    return ESTIMATORS[method]


def estimator_for(settings: Settings) -> Estimator:
    """The estimator that `settings` name, once it is known to take their `within_variance`."""
    estimator = estimator_named(settings.method)
    if settings.within_variance != "auto":
        estimator.require(Feature.WITHIN_VARIANCE)
    return estimator


def estimate(problem: Problem, settings: Settings, start: State | None = None) -> Estimate:
    """Fit by the method in `settings`. Without factors, all the methods give the same fit."""
    estimator, factors = ESTIMATORS[settings.method], problem.rows.layout.factors
    if structures := [name for factor in factors for name in factor.structured_names]:
        estimator.require(Feature.STRUCTURES, f"The formula has {structures[0]}().")
    return (estimator.fit if factors else fit_without_factors)(problem, settings, start)
