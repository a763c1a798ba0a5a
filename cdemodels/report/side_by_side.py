"""Several fits side by side, as a table for a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cdemodels._base.arguments import pick_names, two_sided_pvalues
from cdemodels.errors import OptionError
from cdemodels.formula import INTERCEPT
from cdemodels.report.correlations import deviations_and_correlations
from cdemodels.report.document import Summary, Table
from cdemodels.report.formatting import format_count, format_number
from cdemodels.report.sheet import Sheet
from cdemodels.report.summary import criteria

_STAR_LEVELS = (0.05, 0.01, 0.001)


def side_by_side(
    named: Mapping[str, Sheet],
    keep: Sequence[str] | None,
    labels: Mapping[str, str] | None,
    digits: int,
    stars: bool,
    title: str,
    on_criteria: Sequence[str],
) -> Summary:
    """Lay the fits out in columns. See `cdemodels.regression_table` for the arguments."""
    fits = [_with_sides(fit) for fit in named.values()]
    thresholds = [name for fit in fits for name in fit.threshold_names]
    slopes = [name for fit in fits for name in fit.params.index if name not in thresholds]
    own = {name for fit in named.values() for name in fit.params.index}
    known = sorted(dict.fromkeys(slopes + thresholds), key=lambda n: (n not in own, n != INTERCEPT))

    rows: list[list[str]] = []
    for name in known if keep is None else pick_names("coefficient", keep, known):
        estimates, errors = zip(*(_estimate(fit, name, digits, stars) for fit in fits), strict=True)
        rows += [[name, *estimates], ["", *errors]]
    rules = []
    for block in ([_variances(fit, digits) for fit in fits], [_facts(fit) for fit in fits]):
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
    if len(fits) > 1 and any(fit.reml for fit in fits):
        notes.append("REML criteria compare only among REML fits with the same fixed part.")
    if len({fit.likelihood_kind == "conditional" for fit in fits if fit.cov_re}) > 1:
        notes.append("The criteria of smoothed and discrete fits do not compare with the others'.")
    notes += on_criteria
    for note in dict.fromkeys(note for fit in fits for note in fit.notes):
        notes.append(f"{', '.join(name for name in named if note in named[name].notes)}: {note}")
    table = Table(["", *named], rows, "l" + "c" * len(fits), sorted(set(rules) - {0}))
    return Summary(str(title), "", [table], notes)


def _with_sides(fit: Sheet) -> Sheet:
    """With the coefficients of ``zi=`` and ``dispersion=`` after the others, as "zi: x"."""
    for side in fit.sides:
        params, bse = (own.add_prefix(f"{side.name}: ") for own in (side.params, side.bse))
        pvalues = two_sided_pvalues((params / bse).to_numpy(), np.full(len(bse), np.inf))
        more = {"params": params, "bse": bse, "pvalues": pd.Series(pvalues, bse.index, float)}
        joined = {name: pd.concat([getattr(fit, name), own]) for name, own in more.items()}
        fit = replace(fit, **joined) if len(params) else fit
    return fit


def _estimate(fit: Sheet, name: str, digits: int, stars: bool) -> tuple[str, str]:
    if name not in fit.params.index:
        return "", ""
    error = fit.bse[name]
    marks = "*" * sum(fit.pvalues[name] < level for level in _STAR_LEVELS) if stars else ""
    estimate, shown = (format_number(x, error, digits, 1) for x in (fit.params[name], error))
    return estimate + marks, f"({shown})"


def _variances(fit: Sheet, digits: int) -> dict[str, str]:
    values = {}
    for factor, covariance in fit.cov_re.items():
        deviations, correlations = deviations_and_correlations(covariance)
        columns = list(covariance.columns)
        for column, deviation in zip(columns, deviations, strict=True):
            values[f"SD({column} | {factor})"] = deviation
        for i, j in zip(*np.triu_indices(len(columns), 1), strict=True):
            if np.isfinite(correlations[i, j]) and correlations[i, j] != 0:
                values[f"Corr({columns[i]}, {columns[j]} | {factor})"] = correlations[i, j]
    for name, value in fit.family_params.items():
        if name == "sigma2":
            values["SD(Residual)"] = value**0.5
        else:
            values[name] = value
    return {name: format_number(value, None, digits, 1) for name, value in values.items()}


def _facts(fit: Sheet) -> dict[str, str]:
    return {
        "Dep. Variable": fit.response,
        "Family": fit.family.name,
        "Link": fit.family.link,
        "Method": fit.method_name,
        "Covariance": fit.cov_type,
        **({"Degrees of Freedom": fit.ddf_method.title()} if fit.ddf_method else {}),
        "Observations": format_count(fit.nobs),
        **{f"Levels: {f}": format_count(count) for f, count in fit.n_levels.items()},
        **criteria(fit),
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
