"""Whether the model suits the data: a table of checks, its plots, and their residuals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value
from cdemodels._runtime.progress import reach, reporting
from cdemodels._runtime.threads import using_threads
from cdemodels.errors import ConvergenceWarning, OptionError, check_integer, warn
from cdemodels.estimation.fit import fit_normal_effects
from cdemodels.estimation.settings import DEFAULT_MAXITER
from cdemodels.estimation.solve.start import State
from cdemodels.families.zeros.truncated import Truncated
from cdemodels.inference.checking import factor_checks, row_checks
from cdemodels.inference.checking.posterior_draw import with_drawn_effects
from cdemodels.inference.checking.residuals import Fitted, gross_overdispersion, has_fixed_variance
from cdemodels.inference.checking.row_checks import Check, RowChecks, gains_from_inflation, zeros
from cdemodels.inference.diagnostics import centred_columns
from cdemodels.report import check_plots
from cdemodels.report.check_table import CheckTable
from cdemodels.results.checks import advice
from cdemodels.results.distant import needs_rows
from cdemodels.results.findings import kept_in_fit, reported_estimate
from cdemodels.results.records import Fit, PreparedRows

# A summary notes extra zeros if they are this share of the rows, with a p-value below this.
_GROSS_ZEROS, _GROSS_PVALUE = 0.1, 1e-4

# Marks the random numbers of the residuals, which must not repeat those that simulated the data.
_STREAM = 7


def _at_estimates(fit: Fit, prepared: PreparedRows) -> Fitted:
    return Fitted(prepared.problem, fit.corrected(reported_estimate(fit, prepared).state))


def resid_deviance(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """Return the signed root of each row's contribution to the deviance.

    Returns
    -------
    Series
        For the rows in use. As in statsmodels and R they are not divided by the root of `scale`,
        so a gaussian one is the residual times the root of its precision weight.
    """
    residuals = _at_estimates(fit, prepared).deviance_residuals()
    residuals *= np.sqrt(fit.family.scale(fit.family_values))
    return pd.Series(prepared.in_input_order(residuals), prepared.index)


def resid_quantile(fit: Fit, prepared: PreparedRows) -> pd.Series:
    """Return randomised quantile residuals, which are near standard normal in every family.

    Returns
    -------
    Series
        For the rows in use, given the estimated effects. A discrete response is placed at random
        within its own probability, by the fit's `seed`.
    """
    rng = np.random.default_rng([fit.estimate.settings.seed, _STREAM])
    residuals = _at_estimates(fit, prepared).quantile_residuals(rng)
    return pd.Series(prepared.in_input_order(residuals), prepared.index)


@kept_in_fit
@needs_rows
def overdispersion_notes(fit: Fit, prepared: PreparedRows) -> tuple[str, ...]:
    """The remark on counts or trials that vary far more than their family allows."""
    if not (fit.estimate.converged and has_fixed_variance(prepared.problem)):
        return ()
    try:
        ratio = gross_overdispersion(prepared.problem, fit.estimate.state)
    except OptionError:  # The caller's own family need not have a variance.
        return ()
    if ratio is None:
        return ()
    is_robust = fit.covariance.kind in ("sandwich", "cluster", "bootstrap")
    errors = "" if is_robust else ", so the standard errors are too small"
    return (
        f"The response is overdispersed: its Pearson dispersion is {ratio:.3g}, where the family "
        f"allows 1{errors}. {advice.on_overdispersion(fit.outline)} See diagnose().",
    )


@kept_in_fit
@needs_rows
def zero_notes(fit: Fit, prepared: PreparedRows) -> tuple[str, ...]:
    """The remark on a negative binomial fit whose theta is too small because of extra zeros."""
    problem, state, family = prepared.problem, fit.estimate.state, fit.outline.distribution
    if not (fit.estimate.converged and family.dispersion_name == "theta" and family.has_plain_mean):
        return ()

    def is_gross(at: State) -> bool:
        check = zeros(problem, at, _GROSS_ZEROS)
        return check.matters and check.statistic > 1 and check.pvalue < _GROSS_PVALUE

    # Estimated effects can mislead, but a draw costs too much to take for every summary.
    rng = np.random.default_rng([fit.estimate.settings.seed, _STREAM])
    if not (is_gross(state) and is_gross(drawn := with_drawn_effects(problem, state, rng))):
        return ()
    cure = advice.on_extra_zeros(fit.outline, gains_from_inflation(problem, drawn))
    return (
        "There are far more zeros than the model expects, so theta is too small. "
        f"{cure} See diagnose().",
    )


class _Examination:
    """The normal mixed model's fit, one draw of its effects, and the residuals from those."""

    def __init__(self, fit: Fit, prepared: PreparedRows, seed: int | None) -> None:
        problem, self.estimate = prepared.problem, fit.estimate
        seed = self.estimate.settings.seed if seed is None else check_integer("seed", seed, 0)
        if fit.outline.levels and not self.estimate.is_normal:
            usual = replace(self.estimate.settings, n_starts=1, maxiter=DEFAULT_MAXITER, tol=None)
            self.estimate = fit_normal_effects(problem, usual, None)
        if not self.estimate.converged:
            warn("The fit did not converge, so its checks may mislead.", ConvergenceWarning)
        self.rng = np.random.default_rng([seed, _STREAM])
        state = self.estimate.restart if fit.outline.levels else fit.corrected(fit.estimate.state)
        self.drawn = with_drawn_effects(problem, state, self.rng)
        self.columns = centred_columns(problem, fit.outline.units)
        self.rows = RowChecks(problem, self.drawn, self.columns, self.rng)


def diagnose(
    fit: Fit, prepared: PreparedRows, alpha: float = 0.01, seed: int | None = None
) -> pd.DataFrame:
    """Check the model's assumptions, and say what to try where one fails.

    The checks use quantile residuals from one posterior draw of the effects. Those that do not
    apply to the model are left out. Whatever the method, they are those of the normal mixed
    model. The shape of the effects is checked only if the fit takes them as normal.

    Parameters
    ----------
    alpha : float
        A check fails if its p-value is below this, and its departure is large enough to matter.
    seed : int, optional
        Seeds the draw and the residuals. By default it is the fit's.

    Returns
    -------
    DataFrame
        A row for each check, with ``statistic``, ``pvalue`` and ``advice``, which is empty unless
        the check fails. The rows are ``uniformity``, ``trend``, ``dispersion``,
        ``equal dispersion``, ``zeros``, and for each factor ``effects shape: <factor>`` and
        ``within-between: <factor>``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_poisson()
    >>> data.loc[::3, "y"] = 0
    >>> checks = cde.fit("y ~ x1 + x2 + (1|a) + (1|b) + (1|c)", data, "poisson").diagnose()
    >>> print(checks.loc["zeros", "advice"])
    There are more zeros than the model expects. Try zi="~ 1", or family="negative_binomial".
    """
    critical_value(alpha)
    outline, problem, table = fit.outline, prepared.problem, {}

    def add(name: str, checks: list[Check], advise: Callable[..., str], *about: Any) -> None:
        if checks:
            check = row_checks.worst_of(checks, alpha)
            fails = check.matters and check.pvalue < alpha
            table[name] = check.statistic, check.pvalue, advise(*about, check) if fails else ""

    with using_threads(fit.n_jobs), reporting(fit.progress, "checks"):
        found, is_count = _Examination(fit, prepared, seed), fit.family.kind == "count"
        dispersion = [found.rows.dispersion()] if is_count or has_fixed_variance(problem) else []
        # Truncation and zi= each settle the number of zeros.
        has_plain_zeros = is_count and not (isinstance(fit.family, Truncated) or outline.has_zi)
        case = advice.Case(
            outline,
            is_restricted=fit.estimate.settings.reml,
            is_positive=bool(prepared.endog.min() > 0),
            has_several_trials=has_fixed_variance(problem) and not is_count,
            is_underdispersed=any(own.matters and own.statistic < 1 for own in dispersion),
            gains_from_inflation=has_plain_zeros and gains_from_inflation(problem, found.drawn),
        )
        add("uniformity", [found.rows.uniformity()], advice.on_uniformity, case)
        add("trend", found.rows.trends(), advice.on_trend, case)
        add("dispersion", dispersion, advice.on_dispersion, case)
        if fit.family.dispersion_name:
            add("equal dispersion", found.rows.variance_trends(), advice.on_unequal_variance, case)
        if has_plain_zeros:
            add("zeros", [zeros(problem, found.drawn)], advice.on_zeros, case)
        for k, factor in enumerate(outline.levels):
            shapes = factor_checks.shapes(problem, found.drawn, k) * fit.estimate.is_normal
            add(f"effects shape: {factor}", shapes, advice.on_shape, outline, factor)
        for k, factor in enumerate(outline.levels):
            reach((1 + k) / (1 + len(outline.levels)), "checks")
            gaps, suggests_dropout = factor_checks.slope_gaps(
                problem, found.estimate, found.columns, k
            )
            gaps = [gap._replace(statistic=gap.statistic * outline.units.scale) for gap in gaps]
            about = outline, factor, suggests_dropout
            add(f"within-between: {factor}", gaps, advice.on_slope_gap, *about)
    index = pd.Index(list(table), name="check")
    return CheckTable(list(table.values()), index, ["statistic", "pvalue", "advice"])


def plot_diagnostics(
    fit: Fit, prepared: PreparedRows, ax: Any = None, seed: int | None = None
) -> Any:
    """Plot the residuals and the effects that `diagnose` tests.

    The panels are a normal plot of the residuals; the residuals against the fitted values, with
    their quartiles; for counts, how often each occurs and is expected; and a normal plot of each
    of the factors' effects that has any variance.

    Parameters
    ----------
    ax : sequence of matplotlib.axes.Axes, optional
        Where to draw: one for each panel.
    seed : int, optional
        As for `diagnose`.

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    outline, problem = fit.outline, prepared.problem
    with using_threads(fit.n_jobs), reporting(fit.progress, "checks"):
        found = _Examination(fit, prepared, seed)
        fitted, units, counts = found.rows.fitted, outline.units, None
        if fit.family.kind == "count":
            counts = fitted.y, found.rows.expected_counts(check_plots.count_edges(fitted.y))
    eta = units.centre + units.scale * fitted.eta
    eta += units.threshold_shift(fit.family, found.drawn.coefficients)
    effects = [
        (factor, outline.effect_names[factor][a], own)
        for k, factor in enumerate(outline.levels)
        for a, own in factor_checks.varying_effects(problem, found.drawn, k).items()
    ]
    return check_plots.diagnostics(ax, found.rows.residuals, eta, counts, effects)
