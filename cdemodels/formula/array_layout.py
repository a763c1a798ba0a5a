"""Name the columns of a model that was given as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdemodels.errors import DataError
from cdemodels.tables.table import Columns, Table, is_table, split_columns


@dataclass(frozen=True)
class ArrayLayout:
    """Where the columns of `exog` and `groups` went.

    Attributes
    ----------
    exog, groups
        For each column as it was given, its name and its key in the table.
    constant
        The position in `exog` of the column of ones that became the intercept.
    """

    exog: tuple[tuple[str, str], ...]
    groups: tuple[tuple[str, str], ...]
    constant: int | None

    def table(self, data: Any, groups: Any, effects: bool) -> Table:
        """Return new arrays as a table with the fitted keys."""
        covariates = [pair for j, pair in enumerate(self.exog) if j != self.constant]
        given = _split_new(data, len(covariates), "exog")
        if len(given) == len(self.exog) and self.constant is not None and not _named(given):
            del given[self.constant]
        width = len(self.exog) + len(self.groups)
        columns = _assign(given, covariates, "exog", {f"x{j + 1}" for j in range(width)})
        if effects and self.groups:
            if groups is None and not {name for name, _ in self.groups} <= dict(given).keys():
                raise DataError(
                    "This model was fitted on arrays: pass groups= for the new rows, or "
                    "effects=False to predict without the random effects."
                )
            labels = given if groups is None else _split_new(groups, len(self.groups), "groups")
            columns |= _assign(
                labels, self.groups, "groups", {f"group{j + 1}" for j in range(width)}
            )
        if not columns and (data is not None or groups is not None):
            sized = groups if data is None else data
            return Table(sized if is_table(sized) else {"rows": np.empty(len(sized))})
        return Table(columns)


def _named(columns: Columns) -> bool:
    return any(name is not None for name, _ in columns)


def _split_new(values: Any, width: int, argument: str) -> Columns:
    """As `split_columns`, but one dimension is one row if several columns are needed."""
    if pd.api.types.is_scalar(values) and values is not None:
        values = [values]
    columns = split_columns(values, argument)
    if width > 1 and len(columns) == 1 and not is_table(values) and np.ndim(values) == 1:
        if isinstance(values, pd.Series) and values.index.inferred_type == "string":
            return [(key, [value]) for key, value in values.items()]
        return [(None, [value]) for value in values]
    return columns


def _assign(
    given: Columns, wanted: Sequence[tuple[str, str]], argument: str, default_names: set[str]
) -> dict[str, Any]:
    """Match columns by name where both sides have names, and otherwise by position."""
    by_name = dict(given)
    names = [name for name, _ in wanted]
    if all(name in by_name for name in names):
        return {key: by_name[name] for name, key in wanted}
    if len(given) != len(wanted) or (_named(given) and not default_names.issuperset(names)):
        found = [name for name, _ in given] if _named(given) else f"{len(given)} columns"
        raise DataError(f"The new {argument} must have the fitted columns {names}, not {found}.")
    return {key: column for (_, key), (_, column) in zip(wanted, given, strict=True)}
