"""Regression with crossed random effects, in the time of a plain GLM."""

from cdemodels import datasets, families
from cdemodels.errors import (
    CDEError,
    CDEWarning,
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
)
from cdemodels.model import CDE, fit
from cdemodels.repeated.many import fit_many
from cdemodels.repeated.many_results import ManyResults
from cdemodels.repeated.power import power
from cdemodels.results.comparison.tabulating import compare, regression_table
from cdemodels.results.core import CDEResults
from cdemodels.selection import select_support
from cdemodels.storage import load
from cdemodels.storage.pickling import _restore as _restore  # Pickles name it here, for good.

__version__ = "0.1.0"

__all__ = [
    "CDE",
    "CDEError",
    "CDEResults",
    "CDEWarning",
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "ManyResults",
    "OptionError",
    "compare",
    "datasets",
    "families",
    "fit",
    "fit_many",
    "load",
    "power",
    "regression_table",
    "select_support",
]
