"""Tests of whole terms, with hypotheses that do not depend on how categories are coded.

They are SAS's types 2 and 3, which lmerTest has too.
"""

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import OptionError, warn
from cdemodels.estimation import tuning
from cdemodels.formula import INTERCEPT, Spec
from cdemodels.formula.columns.indicators import indicated_terms
from cdemodels.formula.syntax.expression import Expression
from cdemodels.results import findings
from cdemodels.results.contrasts.formulas import Formula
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
        A term that is partly aliased with a later one, as when that is nested in it, is averaged
        over that too.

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
    for name, matrix in term_hypotheses(fit.outline, _TYPES[type]).items():
        test = wald_test(fit, matrix)
        rows[name] = test.statistic, len(matrix), *[test.df_denom] * has_f, float(test.pvalue)
    if rows and fit.family.is_location_scale:
        for note in findings.small_sample_notes(fit, prepared):
            warn(note)
    columns = ["F", "df_num", "df_denom", "pvalue"] if has_f else ["chi2", "df_num", "pvalue"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def term_hypotheses(outline: Outline, kind: int) -> dict[str, Array]:
    """For each term, the combinations of ``params`` that are to be zero."""
    if not outline.exog_names:
        return {}
    terms = indicated_terms(outline.spec.fixed, _origins(outline.spec))
    indicators = Formula.of(outline).in_kept_columns(np.hstack([term.columns for term in terms]))
    chosen = _independent(indicators)
    all_owners = np.repeat(range(len(terms)), [term.columns.shape[1] for term in terms])
    owners = all_owners[chosen]
    # The coefficients that the model would have with the chosen indicators as its columns.
    recoded = np.linalg.inv(indicators[:, chosen])
    columns = np.linalg.solve(outline.units.basis, indicators[:, chosen])
    tested = [t for t in dict.fromkeys(owners.tolist()) if terms[t].name != INTERCEPT]
    functions, hypotheses = recoded @ indicators, {}
    within = {t: set(terms[t].within) for t in tested}
    if len(outline.units.kept) < len(outline.design_names):
        lengths = np.linalg.norm(np.linalg.solve(outline.units.basis, indicators), axis=0)
        is_involved = np.abs(functions) * lengths[chosen, None] > tuning.ALIASED * lengths
        # Otherwise the test would depend on which of the later term's columns were dropped.
        for t in reversed(tested):
            later = all_owners[is_involved[owners == t].any(axis=0)]
            within[t] |= {u for s in later if s > t and s in within for u in (s, *within[s])} - {t}
    for t in tested:
        own, above = owners == t, np.isin(owners, list(within[t]))
        # The types agree on a term that none contains. The rows for it still affect Satterthwaite's
        # degrees of freedom a little, and these are lmerTest's.
        if (kind == 2 and above.any()) or len(tested) == 1:
            rows = _after_the_others(columns, own, above)
        else:
            rows = _averaged(functions, own, above)
        matrix = (rows @ recoded)[:, outline.family.has_thresholds :]
        hypotheses[terms[t].name] = np.pad(matrix, ((0, 0), (0, len(outline.threshold_names))))
    return hypotheses


def _origins(spec: Spec) -> dict[Expression, Array]:
    """The columns of each spline that is in an interaction, where its variable is zero.

    The basis is zero at an edge of the data. An orthogonal polynomial needs no such care: its
    columns average to zero over the rows, which is where lmerTest too tests the other terms.
    """
    found, interactions = {}, [group for group in spec.fixed.groups[::-1] if len(group) > 1]
    for operand in {o.expression: o for group in interactions for o in group}.values():
        part, known = operand.expression, [spec.described[v] for v in operand.expression.variables]
        is_basis = part not in spec.fixed.categories and operand.names != (part.name,)
        ranges = [variable.grid(2)[[0, -1]] for variable in known]
        is_numeric = all(own.dtype.kind in "fiu" for own in ranges)
        if not (is_basis and is_numeric) or part.name.startswith("poly("):
            continue
        at = {}
        for name, variable, (low, high) in zip(part.variables, known, ranges, strict=True):
            at[name] = [0.0 if low <= 0 <= high else variable.typical]
            if at[name] != [0.0]:
                warn(
                    f"Terms that interact with {part.name} are tested at {name} = "
                    f"{variable.typical:.4g}, in the middle of the data, as zero lies outside them."
                )
        found[part] = spec.values_at((part,), at)[part][0]
    return found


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
    """Type 3: as functions of all the indicators, orthogonal to the containing terms'."""
    rows = np.eye(len(own))[own]
    rows[:, above] = -np.linalg.lstsq(functions[above].T, functions[own].T, rcond=None)[0].T
    return rows


def _after_the_others(columns: Array, own: Array, above: Array) -> Array:
    """Type 2: what the term's columns add to those of the terms that do not contain it."""
    order = np.argsort(own + 2 * above, kind="stable")
    triangle = np.linalg.qr(columns[:, order], mode="r")
    return (triangle / np.diag(triangle)[:, None])[own[order]][:, np.argsort(order)]
