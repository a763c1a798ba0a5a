"""The plain arrays that a formula and a data frame come down to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cdemodels._types import Array
from cdemodels.families.response import Response

if TYPE_CHECKING:
    import pandas as pd

    from cdemodels.formula.spec import Spec

INTERCEPT = "Intercept"
UNSEEN = -1
MISSING = -2


@dataclass(frozen=True)
class Term:
    """A factor and its row multipliers. All the bars on one factor make one term.

    Attributes
    ----------
    factor
        Its name: ``user``, ``a:b``.
    codes
        int32, one per row: a position in `labels`. In new data also UNSEEN or MISSING.
    labels
        The levels that occur in the fitted rows, sorted where they can be.
    columns
        The names of each level's effects: ``("Intercept", "Days")``.
    multipliers
        One float64 array per column, or None for the intercept.
    blocks
        A partition of the column positions. Effects are correlated only within a block.
    """

    factor: str
    codes: Array
    labels: pd.Index
    columns: tuple[str, ...] = (INTERCEPT,)
    multipliers: tuple[Array | None, ...] = (None,)
    blocks: tuple[tuple[int, ...], ...] = ((0,),)


@dataclass(frozen=True)
class Design:
    """The complete rows of a data set. Arrays may be views of the user's data: never write.

    Attributes
    ----------
    columns
        The fixed part, one finite numeric 1-D array per column, so that no matrix is built
        only to be copied. The intercept, if any, comes first, as a broadcast 1.
    names
        The name of each column.
    weights
        Positive frequency weights. Rows of weight zero are left out.
    offset
        The sum of the ``offset`` argument and the formula's ``offset()`` terms.
    index, input_index
        The input's row labels, for the rows in use and for all rows.
    kept
        Which input rows are in use; None when all are.
    n_missing
        How many rows were dropped for a missing value.
    notes
        The warnings given while reading the data, for the summary.
    """

    response: Response
    columns: tuple[Array, ...]
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    weights: Array | None
    offset: Array | None
    index: pd.Index
    input_index: pd.Index
    kept: Array | None
    n_missing: int
    spec: Spec
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class NewRows:
    """New data, one row per input row, with NaN wherever a covariate or offset is missing.

    Attributes
    ----------
    exog
        float64, with the columns of `Design.names`.
    terms
        As in the `Design`, with the fitted labels; empty when effects were not asked for.
    unseen
        For each factor with UNSEEN codes, the first few of those labels.
    """

    index: pd.Index
    exog: Array
    offset: Array | None
    terms: tuple[Term, ...]
    unseen: dict[str, list[Any]] = field(default_factory=dict)
