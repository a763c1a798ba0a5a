"""The tables of `compare` and `select_support`, which are shown rounded, with the answer first."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from cdemodels.report.document import Summary, Table
from cdemodels.report.formatting import format_count, format_criterion, format_pvalue

_NAMES = {"aic": "AIC", "support_aic": "Support AIC", "level_bic": "level BIC"}
_CRITERIA = (*_NAMES, "bic")


class Ranking(pd.DataFrame):
    """A data frame. Whatever is made from it is a plain one, and so is shown in full."""

    _metadata = ["_shown"]  # noqa: RUF012

    def shown_as(self, report: Summary) -> "Ranking":
        self._shown = pd.DataFrame(self, copy=True), report
        return self

    def _report(self) -> Summary | None:
        """None once the table has been changed in place."""
        table, report = getattr(self, "_shown", (None, None))
        return report if table is not None and table.equals(self) else None

    def __repr__(self) -> str:
        report = self._report()
        return super().__repr__() if report is None else report.as_text()

    def _repr_html_(self) -> str | None:
        report = self._report()
        return super()._repr_html_() if report is None else report.as_html()


def _descriptions(models: Mapping[str, Sequence[str]]) -> dict[str, str]:
    differs = [len(set(column)) > 1 for column in zip(*models.values(), strict=True)]
    differs[0] = True
    return {
        name: ", ".join(part for part, keep in zip(own, differs, strict=True) if keep and part)
        for name, own in models.items()
    }


def _test(row: Any) -> list[str]:
    if pd.isna(row["lr_against"]):
        return [""] * 4
    p, start = row["lr_pvalue"], [row["lr_against"], f"{row['lr_df']:.0f}"]
    if math.isnan(p):
        return [*start, "withheld", ""]
    return [*start, format_criterion(row["lr_stat"]), format_pvalue(p)]


def comparison_report(table: pd.DataFrame, models: Mapping[str, Sequence[str]]) -> Summary:
    """`models` has each fit's formula, and then whatever else may tell it from the others."""
    criterion, has_tests = table["ranked_by"].iloc[0], "lr_against" in table
    header = ["", "Params", _NAMES[criterion], "Delta", "Weight", "Delta BIC"]
    header += [
        "Tested against",
        "df",
        "Chi2",
        "P (bootstrap)" if "lr_n_boot" in table else "P>Chi2",
    ] * has_tests
    rows = [
        [
            str(name),
            f"{row['n_params']:,}",
            *(format_criterion(row[column]) for column in (criterion, "delta")),
            f"{row['weight']:.3f}",
            format_criterion(row["delta_bic"]),
            *(_test(row) if has_tests else []),
        ]
        for name, row in table.iterrows()
    ]
    described = _descriptions(models)
    key = Table((), [[str(name), described[name]] for name in table.index], "ll")
    by_bic = table["bic"].idxmin()
    answer = f"Best by {_NAMES[criterion]}: {table.index[0]}."
    if criterion == "aic":
        answer += " BIC agrees." if by_bic == table.index[0] else f" Best by BIC: {by_bic}."
    note = "This is a DataFrame: pd.DataFrame(table) shows all its columns."
    return Summary(answer, "", [key, Table(header, rows, "l".ljust(len(header), "r"))], [note])


def size_report(table: pd.DataFrame, criterion: str, notes: Sequence[str]) -> Summary:
    """The candidates of `select_support`, which are indexed by each factor's size.

    Of the criteria, only the one that ranks them is shown.
    """
    formats: dict[str, Callable[[Any], str]] = {
        "n_params": format_count,
        "weight": "{:.3f}".format,
        "converged": lambda converged: "yes" if converged else "no",
        "within_variance": lambda factors: ", ".join(map(str, factors)) or "-",
    }
    shown = [name for name in table if name == criterion or name not in _CRITERIA]
    cells = [map(formats.get(name, format_criterion), table[name]) for name in shown]
    rows = [[*map(str, sizes), *row] for sizes, *row in zip(table.index, *cells, strict=True)]
    header = [*map(str, table.index.names), *shown]
    best = dict(zip(table.index.names, map(int, table.index[0]), strict=True))
    answer = f"Best by {_NAMES[criterion]}: n_support={best}."
    return Summary(answer, "", [Table(header, rows, "r" * len(header))], notes)
