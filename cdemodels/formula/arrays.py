"""From arrays to a design, by way of the same steps as a formula."""

from dataclasses import replace
from typing import Any

from cdemodels.errors import DataError
from cdemodels.formula.array_layout import ArrayLayout
from cdemodels.formula.design import Design
from cdemodels.formula.extras import NO_EXTRAS, Extras
from cdemodels.formula.plan import Plan
from cdemodels.formula.syntax.expression import Expression
from cdemodels.formula.syntax.parser import ParsedFormula, ParsedTerm, RandomPart
from cdemodels.tables.dtypes import as_series, is_number
from cdemodels.tables.table import Columns, Table, split_columns


def design_from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    force_intercept: bool = False,
    extras: Extras = NO_EXTRAS,
    is_binomial: bool = False,
) -> Design:
    """Read a model with random intercepts from arrays.

    Parameters
    ----------
    endog
        The response; or two columns, of successes and failures.
    exog
        The covariates, or None. A column of ones becomes the intercept; otherwise one is added.
    groups
        One column of labels per factor: an array, Series, DataFrame or dict; or None.
    weights, offset, missing, extras, is_binomial
        As in `build_design`. Side formulas use the names of the columns of `exog`.
    force_intercept
        Changes nothing, as there is always an intercept.

    Returns
    -------
    Design

    Examples
    --------
    >>> design = design_from_arrays([1.0, 2.0, 4.0], [0.1, 0.5, 0.2], ["a", "b", "a"])
    >>> design.names, design.terms[0].factor
    (('Intercept', 'x1'), 'group1')
    """
    outcomes = split_columns(endog, "endog")
    if len(outcomes) not in (1, 2):
        raise DataError(
            f"endog has {len(outcomes)} columns. Give one, or two for successes and failures."
        )
    covariates = split_columns(exog, "exog")
    constant = next((j for j, (_, c) in enumerate(covariates) if _is_ones(c)), None)
    numbers = iter(range(1, len(covariates) + 1))
    defaults = ["const" if j == constant else f"x{next(numbers)}" for j in range(len(covariates))]
    factors = split_columns(groups, "groups")

    columns: dict[str, Any] = {}
    exog_keys = _place(columns, covariates, defaults, "exog")
    group_keys = _place(columns, factors, [f"group{j + 1}" for j in range(len(factors))], "groups")
    endog_keys = _place(columns, outcomes, ["y"] if len(outcomes) == 1 else ["y1", "y2"], "endog")
    n_rows = len(outcomes[0][1])
    for key, values in columns.items():
        if hasattr(values, "__len__") and len(values) != n_rows:
            raise DataError(
                f"{key!r} has {len(values):,} rows, but endog has {n_rows:,}. Give exog and "
                "groups one row per observation, and one column per covariate or factor."
            )

    response, exog_parts, group_parts = (
        tuple(Expression.of_column(key, name) for name, key in keys)
        for keys in (endog_keys, exog_keys, group_keys)
    )
    fixed = [(part,) for j, part in enumerate(exog_parts) if j != constant]
    random = tuple(RandomPart((part,), (ParsedTerm(((),)),)) for part in group_parts)
    parsed = ParsedFormula(response, ((), *fixed), (), random)
    layout = ArrayLayout(exog_keys, group_keys, constant)
    plan = Plan.of(parsed, table := Table(columns), weights, offset, missing, extras, is_binomial)
    return replace(plan, layout=layout).read_table(table)


def _is_ones(values: Any) -> bool:
    column = as_series(values, "exog")
    return is_number(column) and all(
        len(part) > 0 and part.notna().all() and (part == 1).all()
        for part in (column.iloc[:100], column)
    )


def _place(
    columns: dict[str, Any], given: Columns, defaults: list[str], argument: str
) -> tuple[tuple[str, str], ...]:
    """Add an argument's columns, and return the name and key of each."""
    placed: dict[str, str] = {}
    for (own_name, values), default in zip(given, defaults, strict=True):
        name = default if own_name is None else own_name
        if name in placed:
            raise DataError(f"{argument} has several columns named {name!r}. Rename them.")
        placed[name] = f"{argument}[{name}]" if name in columns else name
        columns[placed[name]] = values
    return tuple(placed.items())
