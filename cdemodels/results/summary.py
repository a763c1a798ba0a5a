"""The regression table of one fit."""

from __future__ import annotations

from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from cdemodels.results.arguments import critical_value
from cdemodels.results.document import Summary, Table
from cdemodels.results.formatting import (
    format_count,
    format_criterion,
    format_number,
    format_pvalue,
    format_statistic,
)
from cdemodels.results.variance import deviations_and_correlations

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults

__all__ = ["Summary", "summarise"]


def summarise(res: CDEResults, alpha: float = 0.05, title: str | None = None) -> Summary:
    """Summarise the model, its coefficients, its factors and its warnings.

    Parameters
    ----------
    alpha : float
        The intervals have level ``1 - alpha``.
    title : str, optional
        Replaces the default title.

    Returns
    -------
    Summary
        Prints as text and shows as HTML in a notebook. It also has ``as_text()``,
        ``as_html()``, ``as_latex()`` and ``as_markdown()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> res = cde.fit("rating ~ age + (1|user) + (1|movie)", cde.datasets.simulate_ratings())
    >>> print(res.summary(title="Ratings").as_markdown().splitlines()[0])
    **Ratings**
    """
    critical_value(alpha)
    tables = [_overview(res)]
    if len(res.params):
        tables.append(_coefficients(res, alpha))
    if res.cov_re:
        tables.append(_factors(res))
    return Summary(
        "Crossed Discretized Effects Regression Results" if title is None else str(title),
        " ".join((res.model.formula or "Fitted from arrays").split()),
        tables,
        [f"[{number}] {note}" for number, note in enumerate(_notes(res), 1)],
    )


def _overview(res: CDEResults) -> Table:
    model = res.model
    left = [
        ("Dep. Variable", str(model.endog_names)),
        ("Family", res.family.name),
        ("Link Function", res.family.link),
        ("Method", res.method),
        ("Covariance Type", res.cov_type),
        ("Converged", "yes" if res.converged else "NO"),
        ("No. Iterations", str(res.n_iter)),
    ]
    if res.family.kind == "binary" and model.categories is not None:
        left.insert(1, ("Success", str(model.categories[-1])))
    left += [
        (f"Fixed {name}" if res.family.kind == "ordinal" else name, format_number(value))
        for name, value in res.family_params.items()
        if name not in res.threshold_names
    ]
    right = [("No. Observations", format_count(res.nobs))]
    if res.nobs != model.n_rows:
        right.append(("Rows Used", format_count(model.n_rows)))
    right += [
        ("Rows Dropped", format_count(len(model.input_index) - model.n_rows)),
        ("No. Parameters", format_count(res.n_params)),
        ("Likelihood", res.likelihood_kind),
        ("Log-Likelihood", format_criterion(res.llf)),
        ("AIC", format_criterion(res.aic)),
        ("BIC", format_criterion(res.bic)),
    ]
    # Under "pooled" this criterion would cost a second fit.
    if res.method != "pooled" and res.cov_re:
        right.append(("Support AIC", format_criterion(res.support_aic)))
    sides = ([(f"{label}:", value) for label, value in side] for side in (left, right))
    return Table((), [(*a, *b) for a, b in zip_longest(*sides, fillvalue=("", ""))], "lrlr")


def _coefficients(res: CDEResults, alpha: float) -> Table:
    numbers = np.column_stack([res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)])
    rows: list[tuple[str, ...]] = [
        (
            str(name),
            format_number(estimate, error),
            format_number(error),
            format_statistic(z),
            format_pvalue(p),
            format_number(lower, error),
            format_number(upper, error),
        )
        for name, (estimate, error, z, p, lower, upper) in zip(
            res.params.index, numbers, strict=True
        )
    ]
    n_slopes = len(rows) - len(res.threshold_names)
    if res.threshold_names:
        rows.insert(n_slopes, ("Thresholds:", *[""] * 6))
    header = ("", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]")
    return Table(header, rows, "lrrrrrr", (n_slopes,) if res.threshold_names and n_slopes else ())


def _factors(res: CDEResults) -> Table:
    residual = res.residual_variance
    total = sum(res.effect_variance.values()) + (residual or 0.0)

    def share(variance: float) -> str:
        return f"{variance / total:.1%}" if total > 0 else "-"

    rows = []
    for factor, covariance in res.cov_re.items():
        deviations, correlations = deviations_and_correlations(covariance)
        for i, column in enumerate(covariance.columns):
            about_factor = [
                str(factor),
                format_count(len(res.model.levels[factor])),
                format_count(res.n_support[factor]),
                share(res.effect_variance[factor]),
            ]
            *counts, variance_share = about_factor if i == 0 else [""] * 4
            paired = " ".join("-" if np.isnan(r) else f"{r:.2f}" for r in correlations[i, :i])
            rows.append(
                [*counts, str(column), format_number(deviations[i]), paired, variance_share]
            )
    if residual is not None:
        label = "Residual" if res.family.link == "identity" else "Residual (latent)"
        rows.append([label, "", "", "", format_number(residual**0.5), "", share(residual)])
    header = ["Factor", "Levels", "Support", "Effect", "Std.Dev.", "Corr.", "Var. Share"]
    if not any(row[5] for row in rows):
        for row in (header, *rows):
            del row[5]
    return Table(header, rows, "lrrl".ljust(len(header), "r"))


def _notes(res: CDEResults) -> list[str]:
    notes = []
    if res.cov_description != res.cov_type:
        notes.append(f"Standard errors: {res.cov_description}.")
    if res.model.n_missing:
        notes.append(f"Rows dropped for a missing value: {format_count(res.model.n_missing)}.")
    if res.cov_re and res.residual_variance is None:
        notes.append("Shares are of the effects' variance alone: this family has no residual one.")
    if res.llf_error > 0:
        notes.append(f"The log-likelihood has a Monte Carlo standard error of {res.llf_error:.2g}.")
    return [*notes, *res.notes]
