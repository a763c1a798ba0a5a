"""Turns a formula and a data frame into plain arrays, and a `Spec` that reads new data alike."""

from cdemodels.formula.arrays import design_from_arrays
from cdemodels.formula.columns.coding import CodedColumns
from cdemodels.formula.columns.grouping import Term
from cdemodels.formula.design import Design
from cdemodels.formula.evaluation.context import capture_context
from cdemodels.formula.extras import Extras, Side
from cdemodels.formula.level_design import level_design
from cdemodels.formula.plan import build_design
from cdemodels.formula.spec import NewRows, Spec
from cdemodels.formula.syntax.expression import INTERCEPT
from cdemodels.tables.clusters import read_groups
from cdemodels.tables.gaps import MISSING
from cdemodels.tables.matching import UNSEEN

__all__ = [
    "INTERCEPT",
    "MISSING",
    "UNSEEN",
    "CodedColumns",
    "Design",
    "Extras",
    "NewRows",
    "Side",
    "Spec",
    "Term",
    "build_design",
    "capture_context",
    "design_from_arrays",
    "level_design",
    "read_groups",
]
