"""The variance components with their intervals, and the shares of variance that they imply."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value
from cdemodels._base.types import Array
from cdemodels._runtime.progress import reach, reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import ConvergenceWarning, OptionError, check_choice, check_integer, warn
from cdemodels.estimation import tuning
from cdemodels.estimation.estimators import Feature
from cdemodels.inference.components import Component, Limits, Share
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.results import findings
from cdemodels.results.checks.advice import SIMPLIFY
from cdemodels.results.distant import DistantRows, needs_rows, not_on_dask
from cdemodels.results.records import Fit, PreparedRows
from cdemodels.results.refits.drawing import check_drawable
from cdemodels.results.refits.parametric import Bootstrap, left_out_note, sound_refits


def variance_components(
    fit: Fit,
    prepared: PreparedRows,
    alpha: float = 0.05,
    method: str = "profile",
    *,
    n_boot: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Tabulate the effects' standard deviations and correlations, with intervals.

    Parameters
    ----------
    alpha : float
        The intervals have level ``1 - alpha``.
    method : {"profile", "profile-reml", "wald", "bootstrap"}
        "profile" inverts the likelihood-ratio test, and reaches zero where the data allow that.
        As in lme4 it uses the full likelihood, also after REML. "profile-reml" uses the
        restricted one. "wald" is quick, and symmetric in log SD and in Fisher's z.
        "bootstrap" takes percentiles over refits of simulated data, as lme4's "boot" does.
    n_boot, seed : int
        For "bootstrap": how many data sets to simulate, and their seed.

    Returns
    -------
    DataFrame
        With ``factor``, ``term``, ``estimate``, ``ci_lower`` and ``ci_upper``. Each factor has its
        SDs, then its correlations, as ``corr(a, b)``. A structured term has a row for each of its
        parameters. A gaussian fit without ``dispersion=`` ends with its residual SD. The
        correlation with an effect of no variance is undefined: NaN, between -1 and 1. If separation
        leaves no information about an SD, its interval is from 0 to infinity.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> res.variance_components(method="wald")["factor"].tolist()
    ['user', 'movie', 'Residual']
    """
    z = critical_value(alpha)
    _check(fit, method, "bootstrap")
    if method != "bootstrap":
        return _from_likelihood(fit, prepared, z, method)
    if isinstance(prepared, DistantRows):
        raise not_on_dask('method="bootstrap"', 'Use "profile".')
    n_boot, seed = check_integer("n_boot", n_boot, 2), check_integer("seed", seed, 0)
    rows, how = _estimates(fit), Bootstrap(n_boot, seed, fit.n_jobs, fit.progress)
    return _tabulated(rows, _percentiles(fit, prepared, list(rows), alpha, how))


@needs_rows
def _from_likelihood(fit: Fit, prepared: PreparedRows, z: float, method: str) -> pd.DataFrame:
    rows, settings = _estimates(fit), fit.estimate.settings
    with using_threads(fit.n_jobs), reporting(fit.progress, "intervals"):
        is_restricted = settings.reml and method != "profile"
        limits = Limits(prepared.problem, fit.estimate, is_restricted)
        ends: dict[Component, tuple[float, float]] = {}
        for part, (_, _, value) in rows.items():
            reach(len(ends) / len(rows))
            deviations = [Component(part.k, j, j) for j in (part.a, part.b)]
            # If either SD may be zero, any correlation fits as well.
            is_free = part.a != part.b and not all(ends[sd][0] for sd in deviations if sd in ends)
            if is_free or limits.is_flat(part):
                ends[part] = part.bounds
            elif method == "wald":
                ends[part] = _wald(fit, limits, part, value, z)
            else:
                with reporting(False, ""):
                    low, high = (limits.profile_limit(part, side) for side in (-z, z))
                ends[part] = _reported(fit, part, low), _reported(fit, part, high)
    table = _tabulated(rows, ends)
    _warn_unless_sure(limits)
    if settings.reml and not is_restricted and (table["estimate"] > table["ci_upper"]).any():
        warn(
            "A REML estimate lies above its interval, which comes from the full likelihood. With "
            'so many coefficients for these levels, use method="profile-reml".'
        )
    return table


def _tabulated(
    rows: dict[Component, tuple[str, str, float]], ends: dict[Component, tuple[float, float]]
) -> pd.DataFrame:
    columns = ["factor", "term", "estimate", "ci_lower", "ci_upper"]
    return pd.DataFrame([(*rows[part], *ends[part]) for part in rows], columns=columns)


def _percentiles(
    fit: Fit, prepared: PreparedRows, parts: list[Component], alpha: float, how: Bootstrap
) -> dict[Component, tuple[float, float]]:
    check_drawable(prepared, 'method="bootstrap"', 'Use "profile".')
    refits = sound_refits(prepared, fit.estimate, how, 'use "profile"')
    for note in left_out_note(len(refits.llf), how.n_boot, "the intervals may be too narrow"):
        warn(note)
    (deviations, correlations), ends = deviations_and_correlations(refits.cov_re), {}
    for part in parts:
        if part.k is None:
            draws = np.exp(refits.side_params[:, -1] / 2)
        else:
            a, b = fit.outline.layout.factors[part.k].slots.start + np.array([part.a, part.b])
            draws = deviations[:, a] if a == b else correlations[:, a, b].clip(-1, 1)
        # Where an SD is zero any correlation fits, so that draw counts at both ends.
        low, high = np.nan_to_num(draws, nan=-1.0), np.nan_to_num(draws, nan=1.0)
        ends[part] = float(np.quantile(low, alpha / 2)), float(np.quantile(high, 1 - alpha / 2))
    return ends


def _warn_unless_sure(limits: Limits) -> None:
    if not limits.is_sure:
        message = "A search for these intervals did not converge, so they may be too narrow."
        warn(f"{message} {SIMPLIFY}", ConvergenceWarning)


def _check(fit: Fit, method: str, *others: str) -> None:
    check_choice("method", method, ("profile", "profile-reml", "wald", *others))
    if not fit.outline.levels:
        raise OptionError("The model has no factors, and so no variance components. See scale.")
    if not fit.estimate.is_normal:
        fit.estimator.require(Feature.VARIANCE_INTERVALS)
    if not fit.estimate.converged:
        raise OptionError("The fit did not converge, so it has no intervals. See its notes.")
    if method == "profile-reml" and not fit.estimate.settings.reml:
        raise OptionError('method="profile-reml" needs a fit with reml=True. Use "profile".')


def _estimates(fit: Fit) -> dict[Component, tuple[str, str, float]]:
    """A row for each parameter: its factor, its name, and the SD or correlation that it sets."""
    rows: dict[Component, tuple[str, str, float]] = {}
    for k, (factor, covariance) in enumerate(fit.cov_re.items()):
        deviations, correlations = deviations_and_correlations(covariance)
        own = {}
        for term in fit.outline.layout.factors[k].terms:
            for name, entry in term.structure.parameter_names().items():
                a, b = sorted(term.positions[j] for j in entry)
                part = Component(k, a, b, a != b and not term.structure.is_unstructured)
                value = deviations[a] if a == b else correlations[a, b].clip(-1, 1)
                own[part] = factor, name, float(value)
        rows |= {part: own[part] for part in sorted(own, key=lambda c: (c.a != c.b, c.a, c.b))}
    if fit.family.is_location_scale and fit.outline.formula_of("dispersion") is None:
        rows[Component(None)] = "Residual", "Residual", fit.family.scale(fit.family_values) ** 0.5
    return rows


def _reported(fit: Fit, part: Component, value: float) -> float:
    """A component's value as an SD in the caller's units, or as a correlation."""
    if part.a != part.b:
        return value
    if part.k is not None:
        return fit.outline.units.scale * float(np.sqrt(value))
    coefficients = np.append(fit.estimate.state.coefficients[:-1], value)
    return float(np.exp(fit.outline.units.values(fit.family, coefficients)[0] / 2))


def _wald(fit: Fit, limits: Limits, part: Component, value: float, z: float) -> tuple[float, float]:
    margin = z * limits.error(part) * np.array([-1.0, 1.0])
    if part.a != part.b:
        if 1 - abs(value) < tuning.ZERO_AXIS or (part.is_structured and margin[1] < tuning.NO_PART):
            return part.bounds
        return tuple(np.tanh(np.arctanh(value) + margin / (1 - value**2)))
    if value == 0:
        return 0.0, _reported(fit, part, z * limits.rough_error(part))
    if part.k is not None:
        margin /= (value / fit.outline.units.scale) ** 2
    with np.errstate(over="ignore"):
        return tuple(value * np.exp(margin / 2))


def effect_variance(fit: Fit) -> dict[str, float]:
    """For each factor, the variance that it adds to the linear predictor of an average row."""
    pairs = zip(fit.outline.levels, fit.estimate.state.covariances, strict=True)
    return {name: float(np.trace(cov)) * fit.outline.units.scale**2 for name, cov in pairs}


def _unexplained(fit: Fit, prepared: PreparedRows) -> tuple[float, float]:
    """The variance of all the effects, and that of the residuals."""
    residual = findings.residual_variance(fit, prepared)
    if residual is None:
        raise OptionError(
            f"R-squared and the ICC need a residual variance, which the family {fit.family.name!r} "
            "does not define. Give it a `residual_variance` method."
        )
    return sum(effect_variance(fit).values()), residual


def rsquared_marginal(fit: Fit, prepared: PreparedRows) -> float:
    """Nakagawa's R-squared of the fixed part: its share of the variance on the link's scale."""
    fixed = findings.fixed_variance(fit, prepared)
    return fixed / (fixed + sum(_unexplained(fit, prepared)))


def rsquared_conditional(fit: Fit, prepared: PreparedRows) -> float:
    """Nakagawa's R-squared of the fixed part and the factors together."""
    effects, residual = _unexplained(fit, prepared)
    return 1 - residual / (findings.fixed_variance(fit, prepared) + effects + residual)


def icc(fit: Fit, prepared: PreparedRows) -> dict[str, float]:
    """Each factor's intraclass correlation: its share of what the fixed part leaves."""
    total = sum(_unexplained(fit, prepared))
    return {name: variance / total for name, variance in effect_variance(fit).items()}


@needs_rows
def icc_interval(fit: Fit, prepared: PreparedRows, alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate each factor's intraclass correlation, with a profile-likelihood interval.

    Parameters
    ----------
    alpha : float
        The intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        A row for each factor, with ``estimate`` as in `icc`, ``ci_lower`` and ``ci_upper``. After
        REML the profile is that of the restricted likelihood.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> res.icc_interval().index.tolist()
    ['user', 'movie']
    """
    z = critical_value(alpha)
    _check(fit, "profile")
    estimates, rows = icc(fit, prepared), list[tuple[float, ...]]()
    with using_threads(fit.n_jobs), reporting(fit.progress, "intervals"):
        limits = Limits(prepared.problem, fit.estimate, fit.estimate.settings.reml)
        residual = _residual_function(fit, prepared)
        for k, estimate in enumerate(estimates.values()):
            reach(k / len(estimates))
            share, width = Share(k, residual), fit.outline.layout.factors[k].width
            if any(limits.is_flat(Component(k, a, a)) for a in range(width)):
                rows.append((estimate, *share.bounds))
                continue
            with reporting(False, ""):
                rows.append((estimate, *(limits.profile_limit(share, side) for side in (-z, z))))
    _warn_unless_sure(limits)
    index = pd.Index(list(estimates), name="factor")
    return pd.DataFrame(rows, index, ["estimate", "ci_lower", "ci_upper"])


def _residual_function(fit: Fit, prepared: PreparedRows) -> Callable[[Array, float], float]:
    """The residual variance under other parameters, as `Share` takes it."""
    rows, fitted = prepared.problem.rows, fit.estimate.state
    mean = float(rows.mean(rows.y.__getitem__))
    fitted_variance = sum(map(np.trace, fitted.covariances))

    def residual(coefficients: Array, variance: float) -> float:
        log_ratio = 0.0
        if fit.family.kind == "count" and fit.family.has_plain_mean:
            # The residual variance of counts depends on their mean, which is uncertain too.
            log_ratio = (variance - fitted_variance) / 2
            log_ratio += (coefficients[0] - fitted.coefficients[0]) if rows.has_intercept else 0.0
        state = replace(fitted, coefficients=coefficients)
        moved = replace(fit, estimate=replace(fit.estimate, state=state))
        found = findings.residual_variance_at(moved, prepared, mean * np.exp(log_ratio))
        return (found or 0.0) / fit.outline.units.scale**2

    return residual
