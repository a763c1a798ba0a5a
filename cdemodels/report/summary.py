"""The regression table of one fit."""

import math
from dataclasses import replace
from itertools import compress, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.arguments import critical_value, critical_values, two_sided_pvalues
from cdemodels.errors import OptionError
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.report.document import Summary, Table
from cdemodels.report.formatting import format_count, format_criterion, format_number, format_pvalue
from cdemodels.report.sheet import Sheet


def summarise(fit: Sheet, alpha: float, title: str | None, exponentiate: bool) -> Summary:
    """Lay one fit out, with intervals of level ``1 - alpha``."""
    tables = [_overview(fit)]
    if len(fit.params):
        tables.append(_coefficients(fit, alpha))
    if exponentiate:
        tables.append(_ratios(fit, alpha))
    sides = [side for side in fit.sides if len(side.params)]
    tables += [estimates_table("coef", s.params, s.bse, alpha, title=s.title) for s in sides]
    if fit.cov_re:
        tables.append(_factors(fit))
    if fit.support:
        tables.append(_groups(fit))
    tables += [_log_odds(fit, f, alpha) for f, own in fit.membership_params.items() if own.size]
    formulas = [fit.formula or "Fitted from arrays", *(f"{s.name} {s.formula}" for s in fit.sides)]
    return Summary(
        f"{fit.title or _model_name(fit)} Regression Results" if title is None else str(title),
        " ".join("; ".join(formulas).split()),
        tables,
        [f"[{number}] {note}" for number, note in enumerate(_notes(fit), 1)],
    )


def _model_name(fit: Sheet) -> str:
    kind = "Linear" if fit.family.name == "gaussian" else "Generalized Linear"
    kind = "Ordinal" if fit.family.kind == "ordinal" else kind
    return f"{kind} {'Mixed ' * bool(fit.cov_re)}Model"


def _overview(fit: Sheet) -> Table:
    """Two columns of facts. Those that are None do not apply to this fit."""
    left = {
        "Dep. Variable": fit.response,
        "Success": fit.success,
        "Family": fit.family.name,
        "Link Function": fit.family.link,
        "Method": fit.method_name,
        "Approximation": None if fit.family.link == "identity" else fit.approximation,
        "Covariance Type": fit.cov_type,
        "Degrees of Freedom": fit.ddf_method and fit.ddf_method.title(),
        "Converged": "yes" if fit.converged else "NO",
        "No. Iterations": str(fit.n_iter),
    }
    for name, value in fit.family_params.items():
        left[f"Fixed {name}" if fit.family.kind == "ordinal" else name] = format_number(value)
    right = {
        "No. Observations": format_count(fit.nobs),
        "Rows Used": None if fit.nobs == fit.n_rows else format_count(fit.n_rows),
        "Rows Dropped": format_count(fit.n_dropped),
        "No. Parameters": format_count(fit.n_params),
    }
    if not math.isnan(fit.llf):  # An updated fit has none.
        right["Likelihood"] = "REML" if fit.reml else fit.likelihood_kind
        right |= criteria(fit)
    if fit.support_aic is not None:
        right["Support AIC"] = format_criterion(fit.support_aic)
    sides = ([(f"{k}:", v) for k, v in side.items() if v is not None] for side in (left, right))
    return Table((), [(*a, *b) for a, b in zip_longest(*sides, fillvalue=("", ""))], "lrlr")


def criteria(fit: Sheet) -> dict[str, str]:
    values = {"Log-Likelihood": fit.llf, "AIC": fit.aic, "BIC": fit.bic}
    return {label: format_criterion(value) for label, value in values.items()}


def estimates_table(
    heading: str, estimates: pd.Series, errors: Any, alpha: float, df: Any = np.inf, title: str = ""
) -> Table:
    """Estimates with their tests and intervals: by t if there are finite degrees of freedom."""
    df = np.broadcast_to(df, len(estimates))
    rows, use_t = [], bool(np.isfinite(df).any())
    ratios = (estimates / errors).to_numpy()
    margin = critical_values(alpha, df) * errors
    numbers = np.column_stack(
        [estimates, errors, df, ratios, two_sided_pvalues(ratios, df), margin]
    )
    for name, (estimate, error, own, z, p, half) in zip(estimates.index, numbers, strict=True):
        ends = [format_number(end, error) for end in (estimate - half, estimate + half)]
        statistic = f"{z:.3f}" if abs(z) < 1e5 else f"{z:.2e}"
        pvalue = format_pvalue(p)
        cells = [format_number(estimate, error), format_number(error), *[f"{own:.1f}"] * use_t]
        rows.append([str(name), *cells, statistic, pvalue, *ends])
    tests = ("df", "t", "P>|t|") if use_t else ("z", "P>|z|")
    header = (title, heading, "std err", *tests, *_interval_headings(alpha))
    return Table(header, rows, "l".ljust(len(header), "r"))


def _interval_headings(alpha: float) -> tuple[str, str]:
    return f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"


def _coefficients(fit: Sheet, alpha: float) -> Table:
    table = estimates_table("coef", fit.params, fit.bse, alpha, fit.ddf)
    if not fit.threshold_names:
        return table
    rows, n_slopes = list(table.rows), len(fit.params) - len(fit.threshold_names)
    rows.insert(n_slopes, ["Thresholds:", *[""] * (len(table.header) - 1)])
    return replace(table, rows=rows, rules=(n_slopes,) if n_slopes else ())


def _ratios(fit: Sheet, alpha: float) -> Table:
    link, is_count = fit.family.link, fit.family.kind == "count"
    by_link = {"logit": "odds", "log": "rate" if is_count else "mean", "cloglog": "hazard"}
    if link not in by_link:
        raise OptionError(
            f"Under the {link} link an exponentiated coefficient is no ratio. Leave out "
            "exponentiate, and see get_margeff or marginal_means."
        )
    estimates = fit.params.drop(fit.threshold_names)
    margin = critical_value(alpha) * fit.bse[estimates.index]
    with np.errstate(over="ignore"):
        numbers = np.exp(np.column_stack([estimates, estimates - margin, estimates + margin]))
    rows = [
        [str(name), *(format_number(value, error * value) for value in own)]
        for name, error, own in zip(estimates.index, fit.bse, numbers, strict=False)
    ]
    return Table(("", f"{by_link[link]} ratio", *_interval_headings(alpha)), rows, "lrrr")


def _factors(fit: Sheet) -> Table:
    residual = fit.residual_variance
    total = sum(fit.effect_variance.values()) + (residual or 0.0)

    def share(variance: float) -> str:
        return f"{variance / total:.1%}" if total > 0 else "-"

    rows = []
    for factor, covariance in fit.cov_re.items():
        deviations, correlations = deviations_and_correlations(covariance)
        about = [str(factor), *map(format_count, (fit.n_levels[factor], fit.n_support[factor]))]
        within = np.sqrt(np.diag(fit.cov_within.get(factor, covariance)).clip(0))
        of_total = share(fit.effect_variance[factor])
        for i, column in enumerate(covariance.columns):
            paired = " ".join("-" if np.isnan(r) else f"{r:.2f}" for r in correlations[i, :i])
            sds = format_number(deviations[i]), format_number(within[i])
            rows.append([*about, str(column), *sds, paired, of_total])
            about, of_total = ["", "", ""], ""  # Only a factor's first row has them.
    if residual is not None:
        label = "Residual (mean)" if fit.has_mean_residual else "Residual"
        label = label if fit.family.link == "identity" else "Residual (latent)"
        rows.append([label, "", "", "", format_number(residual**0.5), "", "", share(residual)])
    size = fit.points_heading or ""
    header = ["Factor", "Levels", size, "Effect", "Std.Dev.", "SD Within", "Corr.", "Var. Share"]
    # A normal mixed model's support only shapes its predicted effects.
    is_shown = {size: bool(size), "SD Within": bool(fit.support)}
    is_shown["Corr."] = any(row[-2] for row in rows)
    shown = [is_shown.get(name, True) for name in header]
    header, *rows = (list(compress(row, shown)) for row in (header, *rows))
    return Table(header, rows, "".join(compress("lrrlrrrr", shown)))


def _groups(fit: Sheet) -> Table:
    rows: list[list[str]] = []
    rules = []
    for factor, support in fit.support.items():
        has_within = fit.cov_within[factor].any(axis=None)
        if len(support) == 1 < max(fit.n_support.values()) and has_within:
            continue  # A continuum has no groups to list.
        rules.append(len(rows))
        pairs = zip(support.to_numpy(), fit.support_se[factor].to_numpy(), strict=True)
        for point, (values, errors) in enumerate(pairs):
            about = ["" if point else str(factor), str(point)]
            share = [f"{values[-1]:.1%}", f"{errors[-1]:.1%}"]
            for column, value, error in zip(support.columns[:-1], values, errors, strict=False):
                numbers = format_number(value, error), format_number(error)
                rows.append([*about, str(column), *numbers, *share])
                about = share = ["", ""]  # Only a point's first row has them.
    header = ["Groups", "Point", "Effect", "value", "std err", "share", "std err"]
    return Table(header, rows, "lrlrrrr", rules[1:])


def _log_odds(fit: Sheet, factor: str, alpha: float) -> Table:
    params = fit.membership_params[factor]
    names = [f"{point} vs 0: {term}" for point in params.columns for term in params.index]
    estimates = pd.Series(params.to_numpy().T.ravel(), names)
    errors = fit.membership_bse[factor].to_numpy().T.ravel()
    table = estimates_table("log odds", estimates, errors, alpha, title=f"Membership of {factor}")
    return replace(table, rules=range(len(params), len(names), len(params)))


def _notes(fit: Sheet) -> list[str]:
    notes = []
    if fit.cov_description != fit.cov_type:
        notes.append(f"Standard errors: {fit.cov_description}.")
    if fit.n_missing:
        notes.append(f"Rows dropped for a missing value: {format_count(fit.n_missing)}.")
    if fit.cov_re and fit.residual_variance is None:
        notes.append("Shares are of the effects' variance alone: this family has no residual one.")
    if fit.llf_error > 0:
        notes.append(f"The log-likelihood has a Monte Carlo standard error of {fit.llf_error:.2g}.")
    return [*notes, *fit.notes]
