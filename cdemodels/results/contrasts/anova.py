"""Tests of whole terms, with hypotheses that do not depend on how categories are coded.

They are SAS's types 2 and 3, which lmerTest has too.
"""

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import OptionError, warn
from cdemodels.estimation import tuning
from cdemodels.formula import INTERCEPT
from cdemodels.formula.columns.indicators import indicated_terms
from cdemodels.results import findings
from cdemodels.results.contrasts.estimability import in_kept_columns
from cdemodels.results.hypotheses import wald_test
from cdemodels.results.records import Fit, Outline, PreparedRows

_TYPES = {2: 2, 3: 3, "2": 2, "3": 3, "II": 2, "III": 3}


def anova(fit: Fit, prepared: PreparedRows, type: int | str = 3) -> pd.DataFrame:
    """Test each fixed term, in a way that does not depend on the coding of the categories.

    Parameters
    ----------
    type : {3, 2}
        Type 3 tests a term averaged over the categories that it interacts with, each counting
        equally. Type 2 tests it as if those interactions were absent, which weights the categories
        by their rows. In both, a term that interacts with a number is tested where that is zero.

    Returns
    -------
    DataFrame
        A row for each term that has a coefficient, but for the intercept. The columns are ``F``,
        ``df_num``, ``df_denom`` and ``pvalue``; or under z tests ``chi2``, ``df_num``, ``pvalue``.

    Examples
    --------
    >>> import cdemodels as cde
    >>> data = cde.datasets.simulate_ratings()
    >>> res = cde.fit("rating ~ age + genre + (1|user) + (1|movie)", data, reml=True)
    >>> res.anova()["df_num"].to_dict()
    {'age': 1, 'genre': 4}
    """
    if not isinstance(type, int | str | np.integer) or type not in _TYPES:
        raise OptionError(
            f"type={type!r} is not offered. Choose 2 or 3. To test terms in sequence, or one fit "
            "against another, use cde.compare."
        )
    has_f, rows = fit.covariance.freedom is not None, {}
    for name, matrix in _hypotheses(fit.outline, _TYPES[type]).items():
        test = wald_test(fit, matrix)
        rows[name] = test.statistic, len(matrix), *[test.df_denom] * has_f, float(test.pvalue)
    if rows and fit.family.is_location_scale:
        for note in findings.small_sample_notes(fit, prepared):
            warn(note)
    columns = ["F", "df_num", "df_denom", "pvalue"] if has_f else ["chi2", "df_num", "pvalue"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def _hypotheses(outline: Outline, kind: int) -> dict[str, Array]:
    """For each term, the combinations of ``params`` that are to be zero."""
    if not outline.exog_names:
        return {}
    terms = indicated_terms(outline.spec.fixed)
    indicators = in_kept_columns(outline, np.hstack([term.columns for term in terms]))
    chosen = _independent(indicators)
    owners = np.repeat(range(len(terms)), [term.columns.shape[1] for term in terms])[chosen]
    # The coefficients that the model would have with the chosen indicators as its columns.
    recoded = np.linalg.inv(indicators[:, chosen])
    columns = np.linalg.solve(outline.units.basis, indicators[:, chosen])
    tested = [t for t in dict.fromkeys(owners.tolist()) if terms[t].name != INTERCEPT]
    hypotheses = {}
    for t in tested:
        own, above = owners == t, np.isin(owners, terms[t].within)
        # The types agree on a term that none contains. The rows for it still sway Satterthwaite's
        # degrees of freedom a little, and these are lmerTest's.
        if (kind == 2 and above.any()) or len(tested) == 1:
            rows = _after_the_others(columns, own, above)
        else:
            rows = _averaged(recoded @ indicators, own, above)
        matrix = (rows @ recoded)[:, outline.family.has_thresholds :]
        hypotheses[terms[t].name] = np.pad(matrix, ((0, 0), (0, len(outline.threshold_names))))
    return hypotheses


def _independent(columns: Array) -> list[int]:
    """The columns that are no combination of earlier ones."""
    basis, chosen = np.empty((0, len(columns))), []
    for j, column in enumerate(columns.T):
        left = column - (basis @ column) @ basis
        left -= (basis @ left) @ basis
        if np.linalg.norm(left) > tuning.ALIASED * np.linalg.norm(column):
            basis = np.vstack([basis, left / np.linalg.norm(left)])
            chosen.append(j)
    return chosen


def _averaged(functions: Array, own: Array, above: Array) -> Array:
    """Type 3: as functions of all the indicators, at right angles to the containing terms'."""
    rows = np.eye(len(own))[own]
    rows[:, above] = -np.linalg.lstsq(functions[above].T, functions[own].T, rcond=None)[0].T
    return rows


def _after_the_others(columns: Array, own: Array, above: Array) -> Array:
    """Type 2: what the term's columns add to those of the terms that do not contain it."""
    order = np.argsort(own + 2 * above, kind="stable")
    triangle = np.linalg.qr(columns[:, order], mode="r")
    return (triangle / np.diag(triangle)[:, None])[own[order]][:, np.argsort(order)]
