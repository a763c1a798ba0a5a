"""Choose the rows to fit, and read how often each counts."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError
from cdemodels.families.response import snap_to_whole
from cdemodels.formula.evaluation.reading import read_numbers
from cdemodels.tables.gaps import CompleteRows, complete_rows, name_row
from cdemodels.tables.table import Table

_TOTAL_TOLERANCE = 0.01  # Weights that were scaled may since have been rounded for a file.


@dataclass(frozen=True)
class RowCount:
    """How many of a table's rows are used or dropped. The counts of its partitions add up.

    Attributes
    ----------
    n_wanted
        The number with a weight other than zero.
    gaps, first_gap
        How many of those lack each column, and the first that lacks any.
    total_weight, is_fractional
        Of the rows in use.
    """

    n_input: int = 0
    n_wanted: int = 0
    n_used: int = 0
    gaps: Counter[str] = field(default_factory=Counter)
    first_gap: str = ""
    total_weight: float = 0.0
    is_fractional: bool = False

    @property
    def n_missing(self) -> int:
        return self.n_wanted - self.n_used

    def __add__(self, other: "RowCount") -> "RowCount":
        sums = {name: value + vars(other)[name] for name, value in vars(self).items()}
        sums["first_gap"] = self.first_gap or other.first_gap
        sums["is_fractional"] = self.is_fractional or other.is_fractional
        return RowCount(**sums)

    def check(self, missing: str, weights: str | None) -> list[str]:
        """Raise if the rows cannot be fitted, and return any note on them."""
        if self.n_input == 0:
            raise DataError("The data have no rows. Check the filter or the file that made them.")
        if self.n_wanted == 0:
            raise DataError(
                f"Every weight in {weights!r} is zero. Give some rows a positive weight."
            )
        counts = ", ".join(f"{name!r} in {count:,}" for name, count in self.gaps.items())
        if self.gaps and missing == "raise":
            raise DataError(
                f"Values are missing: {counts} of the rows, first in {self.first_gap}. "
                "Fill in each NaN or None, or pass missing='drop' to leave those rows out."
            )
        if self.n_used == 0:
            raise DataError(
                f"No row is complete. Values are missing: {counts} of the {self.n_input:,} rows. "
                "Fill them in, or take those columns out of the model."
            )
        return [_on_fractions(str(weights), self.total_weight, self.n_used)] * self.is_fractional


def select_rows(
    table: Table, names: tuple[str, ...], weights: str | None
) -> tuple[CompleteRows, RowCount]:
    """Return the complete rows of positive weight, of which there may be none."""
    if table.n_rows == 0:
        return CompleteRows({}, table.index), RowCount()
    wanted = None if weights is None else _rows_with_weight(table, weights)
    rows, gaps = complete_rows(table, names if weights is None else (*names, weights), wanted)
    first = min((int(np.argmax(is_missing)) for is_missing in gaps.values()), default=None)
    count = RowCount(
        table.n_rows,
        table.n_rows if wanted is None else int(wanted.sum()),
        len(rows),
        Counter({name: int(is_missing.sum()) for name, is_missing in gaps.items()}),
        "" if first is None else name_row(table.index, first),
    )
    if weights is None or not len(rows):
        return rows, count
    frequencies, is_fractional = _read_frequencies(rows.columns[weights], weights)
    count = replace(count, total_weight=float(frequencies.sum()), is_fractional=is_fractional)
    return replace(rows, weights=frequencies), count


def read_precisions(rows: CompleteRows, name: str) -> Array:
    weights = read_numbers(rows.columns[name], name)
    if not (weights > 0).all():
        at = int(np.argmin(weights > 0))
        raise DataError(
            f"Precision weights must be above zero, but {name!r} is {weights[at]:g} in "
            f"{name_row(rows.index, at)}. Drop such rows, or set them to NaN."
        )
    return weights


def _rows_with_weight(table: Table, name: str) -> Array | None:
    """Say which rows have a weight other than zero; None if all do."""
    weights = read_numbers(table[name], name)
    if weights.min() > 0:
        return None
    if (weights < 0).any():
        at = int(np.argmax(weights < 0))
        raise DataError(
            f"Weights count repeats of a row and cannot be negative, but {name!r} is "
            f"{weights[at]:g} in {name_row(table.index, at)}. Use 0 to leave a row out."
        )
    wanted = weights != 0
    return None if wanted.all() else wanted


def _read_frequencies(column: pd.Series, name: str) -> tuple[Array, bool]:
    """Return positive weights as floats, and whether some are not whole numbers."""
    weights = read_numbers(column, name)
    if column.dtype.kind in "iub" or (weights == np.rint(weights)).all():
        return weights, False
    snapped = snap_to_whole(weights)
    if (snapped == np.rint(snapped)).all() and snapped.any():
        return np.where(snapped > 0, snapped, weights), False
    return weights, True


def _on_fractions(name: str, total: float, n_rows: int) -> str:
    found = "sum to 1" if abs(total - 1) < _TOTAL_TOLERANCE else "are not whole numbers"
    cure = "Divide them by their mean, or the standard errors depend on their scale."
    if abs(total / n_rows - 1) < _TOTAL_TOLERANCE:
        cure = "They average 1, as those should."
    return (
        f"The weights in {name!r} {found}, but are taken as frequencies: the {n_rows:,} rows count "
        f"as {total:,.6g}. If they are precision weights, as lme4's are, pass them as "
        f"var_weights=. Sampling weights need cov_type='cluster'. {cure}"
    )
