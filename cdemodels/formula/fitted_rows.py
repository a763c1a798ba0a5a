"""Choose the rows to fit, and read how often each counts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cdemodels._types import Array
from cdemodels.errors import DataError
from cdemodels.families.response import snap_to_whole
from cdemodels.formula.evaluation.reading import read_numbers
from cdemodels.tables.gaps import CompleteRows, complete_rows, name_row
from cdemodels.tables.table import Table

_TOTAL_TOLERANCE = 0.01  # Weights that were scaled may since have been rounded for a file.


def usable_rows(
    table: Table, names: tuple[str, ...], weights: str | None, missing: str, notes: list[str]
) -> tuple[CompleteRows, int]:
    """Return the rows to fit, and how many were lost to missing values."""
    if table.n_rows == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    wanted = None if weights is None else _rows_with_weight(table, weights)
    rows, gaps = complete_rows(table, names if weights is None else (*names, weights), wanted)
    counts = ", ".join(f"{name!r} in {is_missing.sum():,}" for name, is_missing in gaps.items())
    if gaps and missing == "raise":
        first = min(int(np.argmax(is_missing)) for is_missing in gaps.values())
        raise DataError(
            f"Values are missing: {counts} of the rows, first in {name_row(table.index, first)}. "
            "Fill in each NaN or None, or pass missing='drop' to leave those rows out."
        )
    if len(rows) == 0:
        raise DataError(
            f"No row is complete. Values are missing: {counts} of the {table.n_rows:,} rows. "
            "Fill them in, or take those columns out of the model."
        )
    if weights is not None:
        rows = replace(rows, weights=_read_frequencies(rows.columns[weights], weights, notes))
    return rows, (table.n_rows if wanted is None else int(wanted.sum())) - len(rows)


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
    if not wanted.any():
        raise DataError(f"Every weight in {name!r} is zero. Give some rows a positive weight.")
    return None if wanted.all() else wanted


def _read_frequencies(column: pd.Series, name: str, notes: list[str]) -> Array:
    """Return positive weights as floats, with a note if they are not whole numbers."""
    weights = read_numbers(column, name)
    if column.dtype.kind in "iub" or (weights == np.rint(weights)).all():
        return weights
    snapped = snap_to_whole(weights)
    if (snapped == np.rint(snapped)).all() and snapped.any():
        return np.where(snapped > 0, snapped, weights)
    total, n_rows = float(weights.sum()), len(weights)
    found = "sum to 1" if abs(total - 1) < _TOTAL_TOLERANCE else "are not whole numbers"
    cure = "Divide them by their mean, or the standard errors depend on their scale."
    if abs(total / n_rows - 1) < _TOTAL_TOLERANCE:
        cure = "They average 1, as those should."
    notes.append(
        f"The weights in {name!r} {found}, but are taken as frequencies: the {n_rows:,} rows count "
        f"as {total:,.6g}. If they are precision weights, as lme4's are, pass them as "
        f"var_weights=. Sampling weights need cov_type='cluster'. {cure}"
    )
    return weights
