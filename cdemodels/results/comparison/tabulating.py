"""The table of several fits that goes into a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

from cdemodels.errors import check_integer
from cdemodels.report.document import Summary
from cdemodels.report.side_by_side import side_by_side
from cdemodels.results.comparison.naming import name_fits
from cdemodels.results.core import sheet_of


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
    sheets = {name: sheet_of(res) for name, res in name_fits(results, names, "({})").items()}
    return side_by_side(sheets, keep, labels, digits, stars, title)
