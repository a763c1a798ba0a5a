"""What can still be estimated once collinear columns, such as an empty cell's, are dropped."""

import numpy as np

from cdemodels._types import Array
from cdemodels.errors import OptionError
from cdemodels.estimation import tuning
from cdemodels.results.records import Outline


def _design_in_kept(outline: Outline) -> Array:
    """Each column of the design as a combination of the kept ones, on the fitted rows."""
    kept, size = outline.units.kept, len(outline.design_names)
    matrix = np.eye(size)[kept]
    if len(kept) < size:
        if outline.aliases is None:
            raise OptionError(
                "This fit dropped collinear columns, and was stored by a version that did not "
                "record how they depend on the others. Fit the model again from its data."
            )
        matrix[:, np.setdiff1d(range(size), kept)] = outline.aliases
    return matrix


def in_kept_columns(outline: Outline, combinations: Array) -> Array:
    """Rewrite combinations of the design's columns. What cancels becomes exactly zero."""
    matrix = _design_in_kept(outline)
    rewritten, sizes = matrix @ combinations, np.abs(matrix) @ np.abs(combinations)
    return np.where(np.abs(rewritten) > tuning.ALIASED * sizes, rewritten, 0.0)


def are_estimable(outline: Outline, rows: Array) -> Array:
    """Whether the dropped columns of each row follow from its kept ones as they do in the data."""
    matrix, kept = _design_in_kept(outline), rows[:, outline.units.kept]
    typical = np.linalg.norm(np.linalg.inv(outline.units.basis), axis=0)
    sizes = (np.abs(kept) + typical) @ np.abs(matrix) + np.abs(rows).max(axis=0, initial=0.0)
    return np.all(np.abs(rows - kept @ matrix) <= tuning.ALIASED * sizes, axis=1)
