"""The rows of the design behind marginal means: each an average over the other variables."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._runtime.sharing import team
from cdemodels._types import Array
from cdemodels.arguments import pick_names
from cdemodels.errors import CDEError, OptionError, muted
from cdemodels.estimation import tuning
from cdemodels.formula import Spec
from cdemodels.formula.syntax.expression import name_of, variables_of
from cdemodels.results.distant import beside_rows
from cdemodels.results.findings import kept_in_fit
from cdemodels.results.records import Fit, Outline, PreparedRows
from cdemodels.results.side_values import columns_at
from cdemodels.rows.arranging.side_columns import SidePart


def specs_of(outline: Outline, sides: Iterable[SidePart]) -> list[Spec]:
    """The main formula, and then these."""
    return [outline.spec, *(part.spec for part in sides if part.spec is not None)]


def read_variables(formulas: list[Spec], names: Any) -> list[str]:
    """The data columns that these variables or terms stand for."""
    listed = map(str, list(names) if pd.api.types.is_list_like(names) else [names])
    known = {name for spec in formulas for name in spec.described}
    return [name if name in known else formulas[0].variable_of(name) for name in listed]


def reference_values(
    formulas: list[Spec], shown: list[str], at: Any, two_valued: Collection[str]
) -> dict[str, list[Any]]:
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
    for spec, name in [(own, name) for own in formulas for name in own.described]:
        if name not in values:
            variable = spec.described[name]
            values[name] = _categories(spec, name, two_valued) or [variable.typical]
            if name in shown and len(values[name]) == 1 and variable.low != variable.high:
                raise OptionError(
                    f"{name!r} has no categories to compare. Choose its values with "
                    f"at={{{name!r}: [...]}}, or see get_margeff for its slope."
                )
    return values


def _categories(spec: Spec, name: str, two_valued: Collection[str]) -> list[Any]:
    """Those of a categorical variable, and the values of a number that has only two."""
    variable = spec.described[name]
    if variable.values is None:
        return [variable.low, variable.high] * (name in two_valued)
    as_labels = {e.variables[0] if e.source is None else e.labelled for e in spec.fixed.categories}
    is_label = name in as_labels or variable.values.dtype.kind not in "fiumM"
    return list(variable.values) if is_label or len(variable.values) == 2 else []


@kept_in_fit
@beside_rows
def two_valued(fit: Fit, prepared: PreparedRows) -> tuple[str, ...]:
    """The numeric variables that have only two values in the fitted rows."""
    outline, found = fit.outline, []
    formulas: list[Any] = [(outline.spec, outline.exog_columns, prepared.exog_at)]
    for part in (part for part in outline.sides if part.spec is not None):
        formulas.append((part.spec, part.kept, partial(_side_columns, prepared, part)))
    spans = team.row_spans(prepared.problem.rows.n_rows)
    for spec, kept, read in formulas:
        for name in (name for name, own in spec.described.items() if own.values is None):
            # The formula need not be defined where the other variables are at their means.
            with muted(), suppress(CDEError):
                found += [name] * _has_two_values(spec, kept, read, spans, name)
    return tuple(found)


def _side_columns(
    prepared: PreparedRows, part: SidePart, positions: list[int], rows: slice
) -> Array:
    return columns_at(prepared, part, rows)[:, positions]


def _has_two_values(
    spec: Spec,
    kept: Array,
    read: Callable[[list[int], slice], Array],
    spans: list[slice],
    name: str,
) -> bool:
    """The variable itself is not kept, so this looks at the columns that it alone makes."""
    names = spec.fixed.names
    names = tuple(names[j] for j in kept)
    own = [name_of(p) for p in spec.fixed.products if variables_of([p]) == (name,)]
    positions = [names.index(c) for term in own for c in spec.term_columns[term] if c in names]
    if not positions:
        return False
    low, high = spec.grid(name, 2)[1][:, kept[positions]]
    reach, parts = tuning.ALIASED * np.abs(high - low), (read(positions, rows) for rows in spans)
    gaps = (np.minimum(np.abs(columns - low), np.abs(columns - high)) for columns in parts)
    return not team.anywhere(not all((gap <= reach).all() for gap in gaps))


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
