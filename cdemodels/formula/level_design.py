"""The columns of a one-sided formula that describes a factor's levels, with one row a level."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, FormulaError
from cdemodels.formula.columns.grouping import Term
from cdemodels.formula.design import Design
from cdemodels.formula.evaluation.scope import Scope
from cdemodels.formula.extras import NO_EXTRAS
from cdemodels.formula.plan import Plan
from cdemodels.formula.syntax.expression import Expression, variables_of
from cdemodels.formula.syntax.parser import ParsedFormula, parse_one_sided
from cdemodels.tables.dtypes import take
from cdemodels.tables.labels import show
from cdemodels.tables.table import Table

# A design needs a response.
_NO_RESPONSE = "membership="


def level_design(
    formula: str, data: Any, term: Term, kept: Array | None, context: Mapping[str, Any]
) -> Design:
    """Read the levels' own covariates from the `kept` rows. Knots and scales count a level once."""
    table = Table(data)
    scope = Scope(table, context)
    one_sided = parse_one_sided("membership", formula, scope.read)
    if one_sided.offsets:
        raise FormulaError(f"membership= takes no offset. Remove it from {formula!r}.")
    products = one_sided.fixed
    positions = np.arange(table.n_rows) if kept is None else np.flatnonzero(kept)
    firsts = np.empty(len(term.labels), np.intp)
    firsts[term.codes[::-1]] = np.arange(len(term.codes))[::-1]
    by_level = {_NO_RESPONSE: pd.Series(np.zeros(len(firsts)))}
    for name in variables_of(products):
        column = take(table[name], positions, name)
        _check_constant(column, name, term, firsts)
        by_level[name] = take(column, firsts, name).reset_index(drop=True)
    # The log odds of the groups always have an intercept.
    fixed = ((), *filter(None, products))
    parsed = ParsedFormula((Expression.of_column(_NO_RESPONSE),), fixed, (), ())
    levels = Table(pd.DataFrame(by_level).set_axis(term.labels))
    plan = Plan.of(parsed, levels, None, None, "raise", NO_EXTRAS, False)
    design = replace(plan, context=scope.used).read_table(levels)
    return replace(design, spec=replace(design.spec, formula=formula))


def _check_constant(column: pd.Series, name: str, term: Term, firsts: Array) -> None:
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        labels = term.labels[np.unique(term.codes[codes < 0])].tolist()
        raise DataError(
            f"The membership column {name!r} is missing in rows of these levels of "
            f"{term.factor!r}: {show(labels)}. Fill it in, or drop those rows before fitting."
        )
    differs = codes != codes[firsts][term.codes]
    if differs.any():
        row = differs.argmax()
        level = term.codes[row]
        raise DataError(
            f"The membership column {name!r} varies within the levels of {term.factor!r}: "
            f"{show(term.labels[[level]].tolist())} has "
            f"{show(values[codes[[firsts[level], row]]].tolist())}. A level has one group, so use "
            "one value for each, such as its mean, or move the column to the main formula."
        )
