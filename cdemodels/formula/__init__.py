"""A formula and a data frame in; plain arrays and a replayable spec out."""

from cdemodels.formula.arrays import design_from_arrays
from cdemodels.formula.build import build_design
from cdemodels.formula.clusters import read_groups
from cdemodels.formula.context import capture_context
from cdemodels.formula.design import INTERCEPT, MISSING, UNSEEN, Design, NewRows, Term
from cdemodels.formula.spec import Spec

__all__ = [
    "INTERCEPT",
    "MISSING",
    "UNSEEN",
    "Design",
    "NewRows",
    "Spec",
    "Term",
    "build_design",
    "capture_context",
    "design_from_arrays",
    "read_groups",
]
