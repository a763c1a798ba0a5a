"""A formula's right side and its columns, waiting for a response."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._runtime.threads import using_threads
from cdemodels.errors import FormulaError
from cdemodels.families.base import Family
from cdemodels.families.options import check_options
from cdemodels.formula import Extras
from cdemodels.formula.plan import Plan, plan_of
from cdemodels.formula.syntax.expression import Expression
from cdemodels.model import CDE, model_of_design
from cdemodels.tables.lazy import is_mentioned
from cdemodels.tables.table import Table


@dataclass(frozen=True)
class Template:
    """`columns` has only what the model reads, so that it is cheap to send to other processes."""

    right_side: str
    plan: Plan
    columns: pd.DataFrame
    family: Family
    n_support: Any

    @classmethod
    def of(
        cls,
        right_side: str,
        table: Table,
        family: Family,
        context: Mapping[str, Any],
        extras: Extras,
        *,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        n_support: Any = None,
        naming: Any = None,
    ) -> "Template":
        """`naming` has any options of the fit that name further columns."""
        check_options(family, extras.given)
        name = _unused("y", table.names)
        table.add(name, 0.0)
        given = weights, offset, missing, context, family.kind == "ordinal", extras
        plan = plan_of(f"{name} ~{right_side}", table, *given, family.kind == "binary")
        wanted = [*plan.variables, *([] if plan.weights is None else [plan.weights])]
        wanted += [own for own in table.names if naming and is_mentioned(own, naming)]
        columns = {own: table[own].array for own in wanted if own != name}
        return cls(right_side, plan, pd.DataFrame(columns, table.index), family, n_support)

    def model(self, name: Any, response: Any, precisions: Any = None) -> CDE:
        """`response` has a value for every row. `precisions` replace the template's."""
        name = _unused(str(name).replace("`", "'"), self.columns.columns)
        table, text = Table(self.columns), name if name.isidentifier() else f"`{name}`"
        table.add(name, response)
        if precisions is not None:
            table.add(str(self.plan.precisions), precisions)
        parsed = replace(self.plan.parsed, response=(Expression.of_column(name),))
        plan = replace(self.plan, parsed=parsed, formula=f"{text} ~{self.right_side}")
        with using_threads():
            design = plan.read_table(table)
        given = self.n_support, self.columns, plan.weights, plan.missing
        return model_of_design(design, self.family, *given)

    def with_placeholder(self, categories: Any = None) -> CDE:
        """The model of a response that is valid and means nothing, for its design alone."""
        kinds = {"binary": [0, 1], "count": [1, 2] + [0] * ("zi" in self.plan.sides)}
        values = pd.Series(
            kinds.get(self.family.kind, [0.25, 0.75]) if categories is None else categories
        )
        # Rows that are dropped for a gap or a weight of zero must not take a category with them.
        is_used = self.columns.notna().all(axis=1).to_numpy()
        if self.plan.weights is not None:
            is_used = is_used & (self.columns[self.plan.weights].fillna(0) != 0).to_numpy(bool)
        return self.model("y", values.array.take(np.cumsum(is_used) % len(values)))


def _unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name


def right_side_of(formula: Any, caller: str) -> str:
    """Of a formula that must have no response."""
    if not isinstance(formula, str) or not formula.lstrip().startswith("~"):
        raise FormulaError(
            f'{caller} takes a formula without a response, such as "~ x + (1|g)", not {formula!r}.'
        )
    return formula.lstrip()[1:]
