"""Several fits side by side, as a table for a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cdemodels.errors import OptionError, check_integer
from cdemodels.formula import INTERCEPT
from cdemodels.results.arguments import name_fits, pick_names
from cdemodels.results.document import Summary, Table
from cdemodels.results.formatting import format_count, format_criterion, format_number
from cdemodels.results.variance import deviations_and_correlations

if TYPE_CHECKING:
    from cdemodels.results.core import CDEResults

_STAR_LEVELS = (0.05, 0.01, 0.001)


def regression_table(
    *results: Any,
    names: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
    title: str = "",
) -> Summary:
    """Put the coefficients, variances and criteria of several fits side by side.

    Parameters
    ----------
    *results : CDEResults
        The fits: one by one, in a list, or in a dict by name.
    names : sequence of str, optional
        The column headings. By default (1), (2), ...
    keep : sequence of str, optional
        The coefficients to show, in order. By default all.
    labels : dict, optional
        The text to show in place of a coefficient's or another row's name.
    digits : int
        Decimal places. A number gets more if its standard error would round to zero.
    stars : bool
        Whether to mark p-values below 0.05, 0.01 and 0.001.
    title : str
        A line above the table.

    Returns
    -------
    Summary
        Prints as text and shows as HTML; it also has ``as_latex()`` and ``as_markdown()``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> small = cde.fit("rating ~ 1 + (1|user) + (1|movie)", data)
    >>> large = cde.fit("rating ~ age + (1|user) + (1|movie)", data)
    >>> table = cde.regression_table(small, large, names=["null", "age"], labels={"age": "Age"})
    >>> table.as_text().splitlines()[1].split()
    ['null', 'age']
    """
    check_integer("digits", digits, 0)
    named = name_fits(results, names, "({})")
    fits = list(named.values())
    thresholds = [name for res in fits for name in res.threshold_names]
    slopes = [name for res in fits for name in res.params.index if name not in thresholds]
    known = sorted(dict.fromkeys(slopes + thresholds), key=lambda name: name != INTERCEPT)

    rows: list[list[str]] = []
    for name in known if keep is None else pick_names("coefficient", keep, known):
        estimates, errors = zip(*(_estimate(res, name, digits, stars) for res in fits), strict=True)
        rows += [[name, *estimates], ["", *errors]]
    rules = []
    for block in ([_variances(res, digits) for res in fits], [_facts(res) for res in fits]):
        rules.append(len(rows))
        for key in _merge_keys(block):
            rows.append([key, *(cells.get(key, "") for cells in block)])

    if labels is not None:
        if not isinstance(labels, Mapping):
            raise OptionError("labels must be a dict from a row's name to the text to show.")
        if labels:
            pick_names("row", list(labels), known + [row[0] for row in rows if row[0]])
        rows = [[str(labels.get(name, name)), *cells] for name, *cells in rows]

    notes = ["Standard errors in parentheses."]
    if stars:
        notes.append(", ".join(f"{'*' * n} p<{p}" for n, p in enumerate(_STAR_LEVELS, 1)))
    if len({res.likelihood_kind for res in fits if res.cov_re}) > 1:
        notes.append("The criteria of pooled fits cannot be compared with those of the others.")
    notes += [f"{name}: {note}" for name, res in named.items() for note in res.notes]
    table = Table(["", *named], rows, "l" + "c" * len(fits), sorted(set(rules) - {0}))
    return Summary(str(title), "", [table], notes)


def _estimate(res: CDEResults, name: str, digits: int, stars: bool) -> tuple[str, str]:
    if name not in res.params.index:
        return "", ""
    error = res.bse[name]
    marks = "*" * sum(res.pvalues[name] < level for level in _STAR_LEVELS) if stars else ""
    estimate, spread = (format_number(x, error, digits, 1) for x in (res.params[name], error))
    return estimate + marks, f"({spread})"


def _variances(res: CDEResults, digits: int) -> dict[str, str]:
    values = {}
    for factor, covariance in res.cov_re.items():
        deviations, correlations = deviations_and_correlations(covariance)
        columns = list(covariance.columns)
        for column, deviation in zip(columns, deviations, strict=True):
            values[f"SD({column} | {factor})"] = deviation
        for i, j in zip(*np.triu_indices(len(columns), 1), strict=True):
            if np.isfinite(correlations[i, j]) and correlations[i, j] != 0:
                values[f"Corr({columns[i]}, {columns[j]} | {factor})"] = correlations[i, j]
    for name, value in res.family_params.items():
        if name == "sigma2":
            values["SD(Residual)"] = value**0.5
        elif name not in res.threshold_names:
            values[name] = value
    return {name: format_number(value, None, digits, 1) for name, value in values.items()}


def _facts(res: CDEResults) -> dict[str, str]:
    return {
        "Dep. Variable": str(res.model.endog_names),
        "Family": res.family.name,
        "Link": res.family.link,
        "Method": res.method,
        "Covariance": res.cov_type,
        "Observations": format_count(res.nobs),
        **{f"Levels: {f}": format_count(len(labels)) for f, labels in res.model.levels.items()},
        "Log-Likelihood": format_criterion(res.llf),
        "AIC": format_criterion(res.aic),
        "BIC": format_criterion(res.bic),
    }


def _merge_keys(blocks: Sequence[Mapping[str, str]]) -> list[str]:
    """Unite the fits' rows, putting each new one before the row that follows it in its fit."""
    merged: list[str] = []
    for block in blocks:
        position = len(merged)
        for key in reversed(list(block)):
            if key in merged:
                position = merged.index(key)
            else:
                merged.insert(position, key)
    return merged
