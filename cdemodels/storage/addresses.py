"""Where the released versions had the classes that their pickles name.

`pickle.load` looks each class up at its old address. So wherever one has since gone, a stand-in is
put there, which only receives the attributes for `conversion` to read.
"""

import importlib
import sys
from collections import namedtuple
from collections.abc import Mapping
from functools import cache
from types import ModuleType

from cdemodels.storage.conversion import TUPLES

_AT_CA7C8E4 = {
    "estimation.discrete.pooling": "Mixture",
    "estimation.discrete.support": "Support",
    "estimation.discrete.sweeps": "DiscreteFit",
    "estimation.fit": "Estimate",
    "estimation.marginal.survey": "SecondPeak",
    "estimation.mixture.sizes": "Trial",
    "estimation.mixture.solution": "FittedGroups MixtureFit",
    "estimation.settings": "Settings",
    "estimation.solve.determinant": "Likelihood",
    "estimation.solve.start": "State",
    "families.base": "Family",
    "families.beta": "Beta",
    "families.binomial": "Binomial",
    "families.gamma": "Gamma",
    "families.gaussian": "Gaussian",
    "families.negative_binomial": "NegativeBinomial",
    "families.ordinal": "OrderedLogit OrderedProbit",
    "families.poisson": "Poisson",
    "families.varying.regressed": "Predictor Regressed",
    "families.zeros.inflated": "ZeroInflated",
    "families.zeros.truncated": "TruncatedNegativeBinomial TruncatedPoisson",
    "formula.array_layout": "ArrayLayout",
    "formula.columns.coding": "Coding Operand",
    "formula.columns.grouping": "Grouping",
    "formula.columns.variables": "Variable",
    "formula.evaluation.context": "Snapshot",
    "formula.evaluation.evaluate": "Learnt",
    "formula.spec": "Spec",
    "formula.syntax.expression": "Expression",
    "inference.predictor_variance": "EffectsPosterior",
    "inference.small_sample.freedom": "Freedom",
    "model": "CDE _ModelWithoutRows",
    "report.by_factor": "ByFactor",
    "report.check_table": "CheckTable",
    "report.document": "Summary Table",
    "report.ranking": "Ranking",
    "results.contrasts.margins": "MarginalEffects",
    "results.contrasts.means": "MarginalMeans",
    "results.core": "CDEResults",
    "results.interop": "MaketablesView",
    "results.nesting": "Block GroupModel SideModel Structure",
    "results.prediction.intervals": "PredictionResults",
    "results.records": "AbsentRows Covariance Fit Membership Outline PreparedRows",
    "results.side_values": "OwnValues",
    "results.sketches": "Span",
    "rows.arranging.side_columns": "SidePart",
    "rows.coded_terms": "Indicators",
    "rows.in_memory": "Rows",
    "rows.lanes": "Run",
    "rows.layout": "Factor Layout",
    "rows.problem": "LocalProblem",
    "rows.protocol": "Grid",
    "rows.units": "Units",
    "selection": "SupportSelection",
}
_ONLY_AT_91E0CDC = {
    "estimation.discrete": "DiscreteFit",
    "estimation.layout": "Factor Layout",
    "estimation.newton": "Problem",
    "estimation.pooling": "Mixture",
    "estimation.rows": "Rows Run",
    "estimation.start": "State",
    "estimation.support": "Support",
    "estimation.units": "Units",
    "formula.coding": "Coding Operand",
    "formula.context": "Snapshot",
    "formula.evaluate": "Learnt",
    "formula.expression": "Expression",
    "formula.grouping": "Grouping",
    "formula.layout": "ArrayLayout",
    "formula.variables": "Variable",
    "results.core": "Fit",
    "results.covariances": "Covariance",
    "results.document": "Summary Table",
    "results.factors": "FactorView",
    "results.intervals": "PredictionResults",
}
RELEASED = {
    (f"cdemodels.{module}", name)
    for release in (_AT_CA7C8E4, _ONLY_AT_91E0CDC)
    for module, names in release.items()
    for name in names.split()
}


@cache
def stand_in(name: str) -> type:
    bases = (namedtuple(name, TUPLES[name]),) if name in TUPLES else ()  # type: ignore[misc]
    return type(name, bases, {"__module__": __name__})


def fill_vacated(kept: Mapping[str, type]) -> None:
    """`kept` has the classes that users hold, by their released names. Those need no stand-in."""
    for path, name in RELEASED:
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
        vars(module).setdefault(name, kept.get(name) or stand_in(name))
