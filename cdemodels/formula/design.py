"""The plain arrays that a formula and a table come down to."""

from dataclasses import dataclass, field

import pandas as pd

from cdemodels._base.types import Array
from cdemodels.families.response import Response
from cdemodels.formula.columns.coding import CodedColumns
from cdemodels.formula.columns.grouping import Term
from cdemodels.formula.extras import Side
from cdemodels.formula.spec import Spec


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
    sides
        The formulas of "zi" and "dispersion", where given.
    coded
        The runs of `columns` that follow from categories alone.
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
    sides: dict[str, Side] = field(default_factory=dict, kw_only=True)
    var_weights: Array | None = field(default=None, kw_only=True)
    coded: tuple[CodedColumns, ...] = field(default=(), kw_only=True)
