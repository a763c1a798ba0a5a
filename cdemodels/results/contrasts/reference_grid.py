"""The rows of the design behind marginal means: each an average over the other variables."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.arguments import pick_names
from cdemodels.errors import OptionError
from cdemodels.estimation import tuning
from cdemodels.formula import Spec
from cdemodels.formula.syntax.expression import name_of, variables_of
from cdemodels.results.records import PreparedRows
from cdemodels.results.side_values import fitted_columns
from cdemodels.rows.arranging.side_columns import SidePart


class Formula(NamedTuple):
    """One of the formulas behind a mean: its kept columns, and a way to their fitted rows."""

    spec: Spec
    kept: Array
    columns_at: Callable[[list[int]], Array]


def formulas_of(prepared: PreparedRows, sides: list[SidePart]) -> list[Formula]:
    """The main formula, and then these."""
    outline = prepared.outline

    def of_side(part: SidePart) -> Formula:
        assert part.spec is not None
        return Formula(part.spec, part.kept, lambda own: fitted_columns(prepared, part)[:, own])

    return [Formula(outline.spec, outline.exog_columns, prepared.exog_at), *map(of_side, sides)]


def read_variables(formulas: list[Formula], names: Any) -> list[str]:
    """The data columns that these variables or terms stand for."""
    listed = map(str, list(names) if pd.api.types.is_list_like(names) else [names])
    known = {name for formula in formulas for name in formula.spec.described}
    return [name if name in known else formulas[0].spec.variable_of(name) for name in listed]


def reference_values(formulas: list[Formula], shown: list[str], at: Any) -> dict[str, list[Any]]:
    """The values of each variable: those in `at`, its categories, or else its typical one."""
    at = {} if at is None else at
    if not isinstance(at, Mapping):
        raise OptionError(f"at must be a dict such as {{'age': [20, 40]}}, not {at!r}.")
    values = {}
    for name, given in zip(read_variables(formulas, at.keys()), at.values(), strict=True):
        listed = list(given) if pd.api.types.is_list_like(given) else [given]
        if not (listed and all(map(pd.api.types.is_scalar, listed))) or pd.isna(listed).any():
            raise OptionError(f"at gives {name!r} no value or a missing one. List its values.")
        values[name] = list(dict.fromkeys(listed))
    for formula, name in [(own, name) for own in formulas for name in own.spec.described]:
        if name not in values:
            variable = formula.spec.described[name]
            values[name] = _categories(formula, name) or [variable.typical]
            if name in shown and len(values[name]) == 1 and variable.low != variable.high:
                raise OptionError(
                    f"{name!r} has no categories to compare. Choose its values with "
                    f"at={{{name!r}: [...]}}, or see get_margeff for its slope."
                )
    return values


def _categories(formula: Formula, name: str) -> list[Any]:
    """Those of a categorical variable, and the values of a number that has only two."""
    spec = formula.spec
    variable = spec.described[name]
    if variable.values is None:
        return [variable.low, variable.high] * _has_two_values(formula, name)
    as_labels = {e.variables[0] if e.source is None else e.labelled for e in spec.fixed.categories}
    is_label = name in as_labels or variable.values.dtype.kind not in "fiumM"
    return list(variable.values) if is_label or len(variable.values) == 2 else []


def _has_two_values(formula: Formula, name: str) -> bool:
    """The variable itself is not kept, so this looks at the columns that it alone makes."""
    spec, names = formula.spec, [formula.spec.fixed.names[j] for j in formula.kept]
    own = [name_of(p) for p in spec.fixed.products if variables_of([p]) == (name,)]
    positions = [names.index(c) for term in own for c in spec.term_columns[term] if c in names]
    if not positions:
        return False
    low, high = spec.grid(name, 2)[1][:, formula.kept[positions]]
    columns, reach = formula.columns_at(positions), tuning.ALIASED * np.abs(high - low)
    is_at_end = (np.abs(columns - low) <= reach) | (np.abs(columns - high) <= reach)
    return bool(is_at_end.all())


def averaged_rows(spec: Spec, values: dict[str, list[Any]], shown: list[str]) -> Array:
    """A row for each combination of the `shown` variables, the last varying fastest.

    A term is averaged over its own variables alone, as the grid of all of them may be vast.
    """
    names = spec.fixed.names
    pick_names("variable", shown, list(values))
    n_rows = math.prod(len(values[name]) for name in shown)
    by_others: dict[tuple[str, ...], list[int]] = {}
    for term in spec.fixed.products:
        others = tuple(v for v in variables_of([term]) if v not in shown and len(values[v]) > 1)
        by_others.setdefault(others, []).extend(map(names.index, spec.term_columns[name_of(term)]))
    rows = np.empty((n_rows, len(names)))
    for others, columns in by_others.items():
        varied = [*shown, *others]
        if math.prod(len(values[name]) for name in varied) * len(names) > tuning.LARGEST_GRID:
            raise OptionError(f"{varied} have too many combinations. Choose some with at=.")
        cells = list(product(*(values[name] for name in varied)))
        grid = {name: own[:1] * len(cells) for name, own in values.items()}
        grid |= dict(zip(varied, map(list, zip(*cells, strict=True)), strict=True))
        design = spec.design_at(grid)[:, columns]
        rows[:, columns] = design.reshape(n_rows, len(cells) // n_rows, -1).mean(axis=1)
    return rows
