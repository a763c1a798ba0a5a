"""The regression table of one fit."""

from itertools import zip_longest

import numpy as np

from cdemodels.arguments import critical_value
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.report.document import Summary, Table
from cdemodels.report.formatting import format_count, format_criterion, format_number
from cdemodels.report.sheet import Sheet


def summarise(fit: Sheet, alpha: float, title: str | None) -> Summary:
    """Lay one fit out, with intervals of level ``1 - alpha``."""
    tables = [_overview(fit)]
    if len(fit.params):
        tables.append(_coefficients(fit, alpha))
    if fit.cov_re:
        tables.append(_factors(fit))
    return Summary(
        "Crossed Discretized Effects Regression Results" if title is None else str(title),
        " ".join((fit.formula or "Fitted from arrays").split()),
        tables,
        [f"[{number}] {note}" for number, note in enumerate(_notes(fit), 1)],
    )


def _overview(fit: Sheet) -> Table:
    left = [
        ("Dep. Variable", fit.response),
        ("Family", fit.family),
        ("Link Function", fit.link),
        ("Method", fit.method),
        ("Covariance Type", fit.cov_type),
        ("Converged", "yes" if fit.converged else "NO"),
        ("No. Iterations", str(fit.n_iter)),
    ]
    if fit.success is not None:
        left.insert(1, ("Success", fit.success))
    left += [
        (f"Fixed {name}" if fit.is_ordinal else name, format_number(value))
        for name, value in fit.family_params.items()
    ]
    right = [("No. Observations", format_count(fit.nobs))]
    if fit.nobs != fit.n_rows:
        right.append(("Rows Used", format_count(fit.n_rows)))
    right += [
        ("Rows Dropped", format_count(fit.n_dropped)),
        ("No. Parameters", format_count(fit.n_params)),
        ("Likelihood", fit.likelihood_kind),
        ("Log-Likelihood", format_criterion(fit.llf)),
        ("AIC", format_criterion(fit.aic)),
        ("BIC", format_criterion(fit.bic)),
    ]
    if fit.support_aic is not None:
        right.append(("Support AIC", format_criterion(fit.support_aic)))
    sides = ([(f"{label}:", value) for label, value in side] for side in (left, right))
    return Table((), [(*a, *b) for a, b in zip_longest(*sides, fillvalue=("", ""))], "lrlr")


def _coefficients(fit: Sheet, alpha: float) -> Table:
    rows, reach = [], critical_value(alpha) * fit.bse
    numbers = np.column_stack([fit.params, fit.bse, fit.params / fit.bse, fit.pvalues, reach])
    for name, (estimate, error, z, p, half) in zip(fit.params.index, numbers, strict=True):
        ends = [format_number(end, error) for end in (estimate - half, estimate + half)]
        statistic = f"{z:.3f}" if abs(z) < 1e5 else f"{z:.2e}"
        pvalue = "<0.001" if p < 0.001 else f"{p:.3f}"
        cells = [format_number(estimate, error), format_number(error), statistic, pvalue]
        rows.append([str(name), *cells, *ends])
    n_slopes = len(rows) - len(fit.threshold_names)
    if fit.threshold_names:
        rows.insert(n_slopes, ["Thresholds:", *[""] * 6])
    header = ("", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]")
    return Table(header, rows, "lrrrrrr", (n_slopes,) if fit.threshold_names and n_slopes else ())


def _factors(fit: Sheet) -> Table:
    residual = fit.residual_variance
    total = sum(fit.effect_variance.values()) + (residual or 0.0)

    def share(variance: float) -> str:
        return f"{variance / total:.1%}" if total > 0 else "-"

    rows = []
    for factor, covariance in fit.cov_re.items():
        deviations, correlations = deviations_and_correlations(covariance)
        about = [str(factor), *map(format_count, (fit.n_levels[factor], fit.n_support[factor]))]
        of_total = share(fit.effect_variance[factor])
        for i, column in enumerate(covariance.columns):
            paired = " ".join("-" if np.isnan(r) else f"{r:.2f}" for r in correlations[i, :i])
            rows.append([*about, str(column), format_number(deviations[i]), paired, of_total])
            about, of_total = ["", "", ""], ""  # Only a factor's first row has them.
    if residual is not None:
        label = "Residual" if fit.link == "identity" else "Residual (latent)"
        rows.append([label, "", "", "", format_number(residual**0.5), "", share(residual)])
    header = ["Factor", "Levels", "Support", "Effect", "Std.Dev.", "Corr.", "Var. Share"]
    if not any(row[5] for row in rows):
        for row in (header, *rows):
            del row[5]
    return Table(header, rows, "lrrl".ljust(len(header), "r"))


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
