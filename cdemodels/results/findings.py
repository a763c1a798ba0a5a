"""Results that take further passes over the rows, and so are computed on first use.

They include the likelihood and each factor's effects. The tables have the user's labels and units.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels._runtime import blocks
from cdemodels._runtime.progress import reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import ConvergenceWarning, check_choice, warn
from cdemodels.estimation.discrete.smoothing import PseudoPosterior
from cdemodels.estimation.discrete.support import Support
from cdemodels.estimation.fit import DiscreteEstimate, Estimate, best_discrete
from cdemodels.estimation.settings import DEFAULT_MAXITER
from cdemodels.estimation.solve.determinant import N_PROBES, Likelihood
from cdemodels.families import latent
from cdemodels.families.zeros.truncated import Truncated
from cdemodels.formula import INTERCEPT
from cdemodels.inference.effects import effect_covariances
from cdemodels.inference.small_sample.freedom import rough_degrees_of_freedom
from cdemodels.inference.small_sample.restriction import restriction
from cdemodels.report.by_factor import ByFactor
from cdemodels.results.distant import needs_rows
from cdemodels.results.records import Fit, Outline, PreparedRows
from cdemodels.results.side_values import values_at
from cdemodels.tables.labels import show

# With fewer degrees of freedom, a 5% z test rejects over 6% of true nulls, so the table gets a
# note.
_FEW_DEGREES = 30

Finding = TypeVar("Finding")


def kept_in_fit(
    find: Callable[[Fit, PreparedRows], Finding],
) -> Callable[[Fit, PreparedRows], Finding]:
    """Compute a result on first use, and keep it in `Fit.findings`. It then needs no rows."""
    stage = find.__name__.replace("_", " ")

    @wraps(find)
    def found(fit: Fit, prepared: PreparedRows) -> Finding:
        if find.__name__ not in fit.findings:
            with using_threads(fit.n_jobs), reporting(fit.progress, stage):
                fit.findings[find.__name__] = find(fit, prepared)
        return fit.findings[find.__name__]

    return found


@kept_in_fit
@needs_rows
def log_constant(fit: Fit, prepared: PreparedRows) -> float:
    """What turns the estimators' objective into the log-likelihood of the caller's response."""
    rows, scale = prepared.problem.rows, fit.outline.units.scale
    return rows.log_constant(prepared.problem.family) - rows.nobs * float(np.log(scale))


@kept_in_fit
def likelihood(fit: Fit, prepared: PreparedRows) -> Likelihood:
    return probed_likelihood(fit, prepared, N_PROBES)


@needs_rows
def probed_likelihood(fit: Fit, prepared: PreparedRows, n_probes: int) -> Likelihood:
    with using_threads(fit.n_jobs), reporting(fit.progress, "likelihood"):
        found = fit.estimate.loglik(prepared.problem, n_probes)
        if fit.estimate.settings.reml:
            gain = restriction(prepared.problem, fit.estimate, fit.outline.units)
            found = found._replace(value=found.value + gain)
    return found._replace(value=found.value + log_constant(fit, prepared))


@kept_in_fit
@needs_rows
def support_aic(fit: Fit, prepared: PreparedRows) -> float:
    """The paper's criterion for the support sizes. It may have to run Algorithm 1."""
    if not fit.outline.levels:
        return 2 * fit.n_params - 2 * likelihood(fit, prepared).value
    if isinstance(fit.estimate, DiscreteEstimate):
        discrete = fit.estimate.first_stage
    else:
        settings = replace(fit.estimate.settings, maxiter=DEFAULT_MAXITER, tol=None)
        discrete = best_discrete(prepared.problem, settings, None)
        if not discrete.converged:
            warn("Algorithm 1 did not converge, so support_aic is too high.", ConvergenceWarning)
    return 2 * discrete.n_params - 2 * (discrete.objective + log_constant(fit, prepared))


def history(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """The objective at the start and after each iteration, on the scale of `llf`."""
    values = np.array(fit.estimate.history)
    if fit.estimate.is_normal:
        # The search knows its gains, but not the whole of the likelihood.
        values += likelihood(fit, prepared).value - values[-1]
    else:
        values += log_constant(fit, prepared)
    return pd.Series(values, pd.RangeIndex(len(values), name="iteration"), name="objective")


@kept_in_fit
@needs_rows
def residual_variance(fit: Fit, prepared: PreparedRows) -> float | None:
    """The row-level variance on the scale of the link, averaged over rows if it varies."""
    rows = prepared.problem.rows
    return residual_variance_at(fit, prepared, float(rows.mean(rows.y.__getitem__)))


def residual_variance_at(fit: Fit, prepared: PreparedRows, mean: float) -> float | None:
    """`residual_variance` as it would be if the response had this mean."""
    rows, family = prepared.problem.rows, fit.family

    def average(function: Callable[[Array], Any]) -> Any:
        def of_rows(span: slice) -> Array:
            return np.broadcast_to(function(values_at(fit, prepared, span)), rows.y[span].shape)

        if rows.side is None:
            return function(fit.typical_values)
        return rows.frequency_mean(of_rows)

    if fit.outline.has_zi:
        # The linear predictor is that of the counts alone, so their mean is the one that matters.
        mean /= average(lambda values: latent.tails("logit", values[0])[1])
    if isinstance(family, Truncated):
        before = family.mean_before_truncation(fit.family_values, mean)
        if before is None:
            return None
        family, mean = family.counts, before
    found = average(lambda values: family.residual_variance(values[fit.outline.has_zi :], mean))
    return None if found is None else float(found)


@kept_in_fit
@needs_rows
def level_sizes(fit: Fit, prepared: PreparedRows) -> list[Array]:
    """For each factor, the observations in each level, in the estimators' order of levels."""
    rows, counts = prepared.problem.rows, prepared.problem.rows.frequencies
    return [
        factor.whole(rows.level_totals(k, lambda span: None if counts is None else counts[span]))
        for k, factor in enumerate(rows.layout.factors)
    ]


@kept_in_fit
@needs_rows
def fixed_variance(fit: Fit, prepared: PreparedRows) -> float:
    """The sample variance of the fixed part of the linear predictor, without the offset."""
    rows = prepared.problem.rows
    eta = partial(rows.columns_times, fit.estimate.state.coefficients[: rows.n_columns])
    mean, correction = rows.mean(eta), rows.total_weight / max(rows.total_weight - 1, 1)
    variance = float(rows.mean(lambda span: np.square(eta(span) - mean)))
    return variance * correction * fit.outline.units.scale**2


@kept_in_fit
@needs_rows
def column_means(fit: Fit, prepared: PreparedRows) -> Array:
    """The mean of each column of ``exog`` over the fitted rows."""
    rows, first = prepared.problem.rows, int(fit.family.has_thresholds)

    def totals(span: slice) -> Array:
        counts = np.ones_like(rows.y[span]) if rows.frequencies is None else rows.frequencies[span]
        return rows.column_totals(counts, span)

    internal = np.append([1.0] * first, rows.total(totals) / rows.nobs)
    return np.linalg.solve(fit.outline.units.basis.T, internal)[first:]


@kept_in_fit
@needs_rows
def mean_offset(fit: Fit, prepared: PreparedRows) -> float:
    rows = prepared.problem.rows
    if rows.offset is None:
        return 0.0
    return float(rows.frequency_mean(rows.offset.__getitem__)) * fit.outline.units.scale


@kept_in_fit
@needs_rows
def small_sample_notes(fit: Fit, prepared: PreparedRows) -> tuple[str, ...]:
    """The remark on z tests that should be t tests. An intercept counts only if it is alone."""
    outline = fit.outline
    if fit.covariance.freedom is not None or not (outline.exog_names and fit.estimate.converged):
        return ()
    jacobian = outline.units.jacobian(fit.family, len(fit.params))
    try:
        with np.errstate(all="ignore"):
            df = rough_degrees_of_freedom(prepared.problem, fit.estimate, jacobian)
    except np.linalg.LinAlgError:  # A fit that is all but exact, which has its own warning.
        return ()
    by_name = dict(zip(outline.exog_names, df, strict=False))
    names = [name for name in by_name if name != INTERCEPT] or [INTERCEPT]
    few = {name: by_name[name] for name in names if by_name[name] < _FEW_DEGREES}
    if not few:
        return ()
    cure = "This model has no t tests: cde.compare's likelihood-ratio tests err less."
    if prepared.problem.family.is_location_scale:
        cure = 'For t tests, fit with reml=True and ddf="satterthwaite" or "kenward-roger"'
        cure += "." if fit.covariance.kind == "marginal" else ", and the default cov_type."
    return (
        f"The z tests of {show(list(few))} have few degrees of freedom (the least is about "
        f"{max(min(few.values()), 1):.0f}), so their p-values are too small and their intervals "
        f"too narrow. {cure}",
    )


@kept_in_fit
def reported_estimate(fit: Fit, prepared: PreparedRows) -> Estimate:
    return _with_reported_effects(fit, prepared) if fit.estimate.is_normal else fit.estimate


@needs_rows
def _with_reported_effects(fit: Fit, prepared: PreparedRows) -> Estimate:
    return fit.estimate.with_reported_effects(prepared.problem)


def label_effects(outline: Outline, effects: Array) -> dict[str, pd.DataFrame]:
    """Split the estimators' flat vector of effects into a table for each factor."""
    return ByFactor(
        (name, _by_level(outline, k, outline.layout.factors[k].of(effects) @ outline.outward(k).T))
        for k, name in enumerate(outline.levels)
    )


@kept_in_fit
def random_effects(fit: Fit, prepared: PreparedRows) -> dict[str, pd.DataFrame]:
    """For each factor, its effects: a row for each level, a column for each term."""
    return label_effects(fit.outline, reported_estimate(fit, prepared).state.effects)


@kept_in_fit
@needs_rows
def effect_errors(fit: Fit, prepared: PreparedRows) -> list[Array]:
    """As `random_effects_se`, but in the estimators' order of levels."""
    errors = standard_errors(fit.outline, effect_covariances(prepared.problem, fit.estimate))
    return [f.whole(own) for f, own in zip(fit.outline.layout.factors, errors, strict=True)]


def standard_errors(outline: Outline, covariances: list[Array]) -> list[Array]:
    """For each factor, from its levels' internal covariances to errors in the caller's units."""
    stacks = (blocks.congruence(outline.outward(k), own) for k, own in enumerate(covariances))
    return [np.sqrt(np.einsum("laa->la", own).clip(0)) for own in stacks]


@kept_in_fit
def random_effects_se(fit: Fit, prepared: PreparedRows) -> dict[str, pd.DataFrame]:
    """For each factor, the posterior standard deviations of its effects."""
    errors, names = effect_errors(fit, prepared), enumerate(fit.outline.levels)
    return ByFactor((name, _by_level(fit.outline, k, errors[k])) for k, name in names)


@kept_in_fit
def support(fit: Fit, prepared: PreparedRows) -> dict[str, pd.DataFrame]:
    """For each factor, its sorted support points and their ``share`` of the levels."""
    found, tables = reported_estimate(fit, prepared), ByFactor()
    for k, (name, columns) in enumerate(fit.outline.effect_names.items()):
        points, order = points_and_order(fit.outline, found, k)
        table = np.column_stack([points, found.priors[k].shares])[order]
        tables[name] = pd.DataFrame(table, None, [*columns, "share"]).rename_axis("point")
    return tables


@kept_in_fit
def memberships(fit: Fit, prepared: PreparedRows) -> dict[str, pd.Series]:
    """For each factor, each level's row of `support`, or its most probable one."""
    found, tables = reported_estimate(fit, prepared), ByFactor()
    for k, name in enumerate(fit.outline.levels):
        positions = np.argsort(points_and_order(fit.outline, found, k)[1])[found.priors[k].members]
        tables[name] = _by_level(fit.outline, k, positions, ["point"])["point"]
    return tables


def membership_probabilities(fit: Fit, prepared: PreparedRows, factor: str) -> pd.DataFrame:
    """Return each level's probability of each row of `support`."""
    check_choice("factor", factor, fit.outline.levels)
    found, k = reported_estimate(fit, prepared), list(fit.outline.levels).index(factor)
    with using_threads():
        if isinstance(prior := found.priors[k], Support):
            table = _pseudo_probabilities(fit, prepared, k)
        else:
            table = prior.probabilities()
    order = points_and_order(fit.outline, found, k)[1]
    return _by_level(fit.outline, k, table[:, order], pd.RangeIndex(len(order), name="point"))


@needs_rows
def _pseudo_probabilities(fit: Fit, prepared: PreparedRows, k: int) -> Array:
    assert isinstance(fit.estimate, DiscreteEstimate)
    table = PseudoPosterior(prepared.problem, fit.estimate.first_stage, k).probabilities()
    return prepared.outline.layout.factors[k].whole(table)


def _by_level(outline: Outline, k: int, values: Array, columns: Any = None) -> pd.DataFrame:
    """Put factor k's rows in the order of its labels. By default the columns are its effects."""
    name = list(outline.levels)[k]
    columns = list(outline.effect_names[name]) if columns is None else columns
    return pd.DataFrame(values[outline.layout.factors[k].rank], outline.levels[name], columns)


def points_and_order(outline: Outline, found: Estimate, k: int) -> tuple[Array, Array]:
    points = found.priors[k].points @ outline.outward(k).T
    return points, np.lexsort(points.T[::-1])
