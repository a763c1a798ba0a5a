"""How the objects that users hold are pickled, so that a pickle names only `_restore`.

Results, models and formulas go through the records of `stored`. The other classes keep their own
attributes, and are named by their keys in `KEPT`. A pickle of a released version has the classes'
attributes of its day, which `__setstate__` converts.
"""

import copy
import copyreg
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, finalize

from cdemodels import families
from cdemodels.formula import Spec
from cdemodels.model import CDE, ModelWithoutRows
from cdemodels.report.by_factor import ByFactor
from cdemodels.report.check_table import CheckTable
from cdemodels.report.document import Summary, Table
from cdemodels.report.noted_table import NotedTable
from cdemodels.report.power_table import PowerTable
from cdemodels.report.ranking import Ranking
from cdemodels.results.contrasts.margins import MarginalEffects
from cdemodels.results.contrasts.means import MarginalMeans
from cdemodels.results.core import CDEResults
from cdemodels.results.interop import MaketablesView
from cdemodels.results.prediction.intervals import PredictionResults
from cdemodels.results.prediction.seen_levels import effects_posterior
from cdemodels.results.records import AbsentRows, Fit, PreparedRows
from cdemodels.results.side_values import OwnValues
from cdemodels.selection import SupportSelection
from cdemodels.storage import conversion, fits, models, stored
from cdemodels.storage.archive import check_version
from cdemodels.storage.schema import decode, encode
from cdemodels.storage.specs import formula_record, restore_formula
from cdemodels.storage.values import needs_upgrade

# A key never changes, whatever becomes of its class.
_PLAIN: dict[str, type] = {
    "ByFactor": ByFactor,
    "CheckTable": CheckTable,
    "MaketablesView": MaketablesView,
    "MarginalEffects": MarginalEffects,
    "NotedTable": NotedTable,
    "OwnValues": OwnValues,
    "PowerTable": PowerTable,
    "Ranking": Ranking,
    "Summary": Summary,
    "SupportSelection": SupportSelection,
    "Table": Table,
} | {name: own for name in families.__all__ if isinstance(own := getattr(families, name), type)}
_HOLDING_A_FIT: dict[str, type] = {
    "MarginalMeans": MarginalMeans,
    "PredictionResults": PredictionResults,
}
KEPT = {
    **_PLAIN,
    **_HOLDING_A_FIT,
    "CDE": CDE,
    "CDEResults": CDEResults,
    "Spec": Spec,
    "_ModelWithoutRows": ModelWithoutRows,
}
_KEYS = {kind: key for key, kind in KEPT.items()}
# The old attributes of each converted formula or model. A fit later in the same pickle needs them.
_CONVERTED: WeakKeyDictionary[Any, conversion.Old] = WeakKeyDictionary()
# The rows of such models, by the identity of the old ones, for as long as those exist.
_RESTORED: dict[int, Any] = {}


def _model(prepared: Any, sample: Any) -> CDE:
    return models.restore_model(prepared, decode(sample, stored.Sample))


def _results(model: CDE, fit: Any) -> CDEResults:
    record = decode(fit, stored.Fit)
    return CDEResults(model, fits.restore_fit(model.prepared.outline, record, None))


def _fit_alone(model: Any, fit: Any) -> Fit:
    outline = models.restore_outline(decode(model, stored.Model), None, None)
    return fits.restore_fit(outline, decode(fit, stored.Fit), None)


def _copy(own: Any, kind: type | None = None) -> Any:
    other: Any = object.__new__(kind or type(own))
    vars(other).update(vars(own))
    return other


_MAKERS: dict[str, Callable[..., Any]] = {
    "formula": lambda record: restore_formula(decode(record, stored.Formula), None),
    "data": lambda record: models.restore_data(decode(record, stored.Data), None),
    "model": _model,
    "results": _results,
    "fit": _fit_alone,
    "subclass": lambda kind, key, *parts: _copy(_MAKERS[key](*parts), kind),
}


def _restore(version: int, key: str, *parts: Any) -> Any:
    """Make what a pickle holds. Pickles call this as ``cdemodels._restore``."""
    check_version(version, "The pickle")
    if key in KEPT:
        kind: Any = KEPT[key]
        return kind.__new__(kind, *parts)
    if key not in _MAKERS:
        raise needs_upgrade(f"a {key}")
    return _MAKERS[key](*parts)


_restore.__module__ = "cdemodels"


def _call(key: str, *parts: Any) -> tuple[Any, ...]:
    return _restore, (stored.VERSION, key, *parts)


def _reduce_plain(own: Any) -> tuple[Any, ...]:
    """As pickle does by default, but for the name of the class."""
    default: Any = object.__reduce_ex__(own, 2)
    _, (kind, *parts), *rest = default
    return (*_call(_KEYS[kind], *parts), *rest)


def _reduce_formula(spec: Spec) -> tuple[Any, ...]:
    return _call("formula", encode(formula_record(spec, for_pickle=True), stored.Formula))


def _reduce_data(prepared: Any) -> tuple[Any, ...]:
    record = stored.Data(model=models.model_record(prepared.outline, for_pickle=True))
    if isinstance(prepared, AbsentRows):
        record.summary = models.summary_record(prepared, prepared.structure)
    else:
        record.rows = models.rows_record(prepared)
    return _call("data", encode(record, stored.Data))


def _users_attributes(own: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The attributes that the user has set on a model or on results."""
    kind = CDE if isinstance(own, CDE) else CDEResults
    ours = {*dir(kind), *kind.__annotations__}
    is_subclass = type(own) not in _KEYS
    return {k: v for k, v in state.items() if k not in ours and (is_subclass or k[0] != "_")}


def _reduce_whole(own: Any, key: str, *parts: Any) -> tuple[Any, ...]:
    call = _call(key, *parts) if type(own) in _KEYS else _call("subclass", type(own), key, *parts)
    return (*call, _users_attributes(own, vars(own)) or None)


def _reduce_model(model: CDE) -> tuple[Any, ...]:
    sample = encode(models.sample_record(model), stored.Sample)
    return _reduce_whole(model, "model", model.prepared, sample)


def _fit_record(fit: Fit, has_rows: bool) -> Any:
    # The posterior can be large, and the rows give it again.
    name = effects_posterior.__name__
    posterior = fit.findings[name] if name in fit.findings and not has_rows else None
    return encode(fits.fit_record(fit, has_rows, True, posterior), stored.Fit)


def _reduce_results(res: CDEResults) -> tuple[Any, ...]:
    has_rows = isinstance(res.model.prepared, PreparedRows)
    return _reduce_whole(res, "results", res.model, _fit_record(res.record, has_rows))


def _reduce_holder(own: Any) -> tuple[Any, ...]:
    state = dict(vars(own))
    fit = state.pop("_fit")
    model = encode(models.model_record(fit.outline, for_pickle=True), stored.Model)
    return (*_call(_KEYS[type(own)]), state | {"fit": (model, _fit_record(fit, has_rows=False))})


def _set_holder(own: Any, state: dict[str, Any]) -> None:
    if "fit" in state:
        state["_fit"] = _fit_alone(*state.pop("fit"))
    elif "_res" in state:
        state["_fit"] = state.pop("_res").record
    else:
        old = conversion.of_pickle(state["_fit"], _CONVERTED)
        state["_fit"] = _fit_alone(
            conversion.model(old.outline), conversion.pickled_fit(old, False)
        )
    vars(own).update(state)


def _set_formula(spec: Spec, state: dict[str, Any]) -> None:
    _CONVERTED[spec] = old = conversion.of_state(state, _CONVERTED)
    vars(spec).update(vars(_MAKERS["formula"](conversion.formula(old))))


def _set_model(model: CDE, state: dict[str, Any]) -> None:
    if shared := state.get("prepared") or state.get("_problem"):
        given = _users_attributes(model, state)
        old = conversion.of_state({k: v for k, v in state.items() if k not in given}, _CONVERTED)
        prepared = old.prepared or conversion.prepared_of_first_release(old)
        # Models that shared their rows go on doing so.
        if id(shared) not in _RESTORED:
            _RESTORED[id(shared)] = _MAKERS["data"](conversion.pickled_data(prepared))
            finalize(shared, _RESTORED.pop, id(shared))
        sample = conversion.pickled_sample(old, prepared.outline)
        vars(model).update(vars(_model(_RESTORED[id(shared)], sample)))
        _CONVERTED[model] = conversion.Old(outline=prepared.outline, notes=sample.get("notes", ()))
    vars(model).update(_users_attributes(model, state))


def _set_results(res: CDEResults, state: dict[str, Any]) -> None:
    if "model" in state:
        model, was = state["model"], _CONVERTED[state["model"]]
        if "record" in state:
            old = conversion.of_pickle(state["record"], _CONVERTED)
        else:
            old = conversion.fit_of_first_release(state, was.outline, was.notes)
        record = conversion.pickled_fit(old, isinstance(model.prepared, PreparedRows))
        vars(res).update(vars(_results(model, record)))
    vars(res).update(_users_attributes(res, state))


def _deep_copy(own: Any, memo: dict[int, Any]) -> Any:
    other = memo[id(own)] = object.__new__(type(own))
    vars(other).update(copy.deepcopy(vars(own), memo))
    return other


def install() -> None:
    """Give the classes their ways of being pickled. A copy needs no records, so it skips them."""
    for kind in _PLAIN.values():
        copyreg.pickle(kind, _reduce_plain)
    ways: dict[Any, Any] = {
        Spec: (_reduce_formula, _set_formula),
        CDE: (_reduce_model, _set_model),
        CDEResults: (_reduce_results, _set_results),
        **dict.fromkeys(_HOLDING_A_FIT.values(), (_reduce_holder, _set_holder)),
    }
    for own, (reduce, set_state) in ways.items():
        own.__reduce__, own.__setstate__ = reduce, set_state
        own.__copy__, own.__deepcopy__ = _copy, _deep_copy
    for kind in (PreparedRows, AbsentRows):
        copyreg.pickle(kind, _reduce_data)
