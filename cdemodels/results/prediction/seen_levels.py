"""What the fitted rows leave unknown about each level's effects."""

import numpy as np

from cdemodels._base.types import Array
from cdemodels.estimation.fit import MixtureEstimate
from cdemodels.inference import predictor_variance
from cdemodels.inference.predictor_variance import EffectsPosterior
from cdemodels.inference.variational import variational_posterior
from cdemodels.results.distant import needs_rows
from cdemodels.results.findings import effect_errors, kept_in_fit, reported_estimate
from cdemodels.results.records import AbsentRows, Fit, PreparedRows


def n_coefficients(fit: Fit) -> int:
    """The number of ``params``, plus any of the family's own that are correlated with them."""
    return len(fit.params if fit.covariance.joint is None else fit.covariance.joint)


@kept_in_fit
@needs_rows
def effects_posterior(fit: Fit, prepared: PreparedRows) -> EffectsPosterior:
    outline, state = fit.outline, reported_estimate(fit, prepared).state
    if fit.estimate.is_normal:
        problem = fit.estimate.as_integrated(prepared.problem)
        return predictor_variance.pooled_posterior(problem, state)
    # The other methods' covariances take the effects as given.
    by_factor = zip(outline.layout.factors, effect_errors(fit, prepared), strict=True)
    errors = [own[factor.held] / outline.units.scale for factor, own in by_factor]
    return predictor_variance.posterior_from_errors(prepared.problem, fit.corrected(state), errors)


@kept_in_fit
def level_covariances(fit: Fit, prepared: PreparedRows) -> list[Array]:
    """For each factor, (levels, width, width), given the coefficients and the other factors.

    These can be added over a row's factors. Marginal covariances could not: much of those is a
    shift from one factor to another, which leaves every row as it is.

    The discrete and smoothed estimators fit their coefficients to the effects as estimated, so
    their predictions already average to the response. For them these are zero.
    """
    return [own.posterior()[1] for own in reported_estimate(fit, prepared).priors]


@kept_in_fit
def reported_posteriors(fit: Fit, prepared: PreparedRows) -> list[Array]:
    """As `level_posteriors`, about the reported effects. They need no pass over the rows."""
    stacks = enumerate(level_covariances(fit, prepared))
    return [_side_by_side(fit, k, np.zeros(own.shape[:2]), own) for k, own in stacks]


@kept_in_fit
def level_posteriors(fit: Fit, prepared: PreparedRows) -> list[Array]:
    """The normal posteriors that a response is averaged over: (levels, width, 1 + width) each.

    Each has its mean less the reported effects, and then its covariance, in the caller's units.
    """
    is_reported = fit.family.is_location_scale or not fit.estimate.is_normal
    if is_reported or isinstance(prepared, AbsentRows):
        return reported_posteriors(fit, prepared)
    return _variational(fit, prepared)


@needs_rows
def _variational(fit: Fit, prepared: PreparedRows) -> list[Array]:
    problem, reported = prepared.problem, reported_estimate(fit, prepared)
    start = [own.posterior()[1] for own in reported.priors]
    effects, stacks = variational_posterior(problem, reported.state, start)
    found = [
        factor.whole(_side_by_side(fit, k, factor.of(effects - reported.state.effects), stacks[k]))
        for k, factor in enumerate(problem.rows.layout.factors)
    ]
    # They are good to about two digits. In single precision they take half the room in a file.
    return [own.astype(np.float32).astype(float) for own in found]


def _side_by_side(fit: Fit, k: int, means: Array, covariances: Array) -> Array:
    outward = fit.outline.outward(k)
    return outward @ np.concatenate([means[:, :, None], covariances @ outward.T], axis=2)


def posterior_of_any_method(fit: Fit, prepared: PreparedRows) -> EffectsPosterior:
    """As `effects_posterior`, and for a mixture with its levels taken as independent."""
    if not isinstance(fit.estimate, MixtureEstimate):
        return effects_posterior(fit, prepared)
    layout, entries = fit.outline.layout, []
    for factor in layout.factors:
        # One row for each of the effects, in which that effect alone has a multiplier.
        levels, z = np.zeros(layout.size, int), np.zeros((layout.size, factor.width))
        factor.of(levels)[:], factor.of(z)[:] = np.c_[: factor.n_levels], np.eye(factor.width)
        entries.append((levels, z, None))
    slopes = fit.estimate.mixture.predictor_uncertainty(n_coefficients(fit), entries)[0]
    return EffectsPosterior(slopes, level_covariances(fit, prepared), np.empty((layout.size, 0)))
