"""What belongs to the caller: a formula's functions and variables, and a family of their own."""

import copy
import dataclasses
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cdemodels import families
from cdemodels.families.base import Family
from cdemodels.formula import Spec
from cdemodels.formula.evaluation.context import Snapshot
from cdemodels.formula.evaluation.functions import built_in_names
from cdemodels.formula.evaluation.safety import check_safe
from cdemodels.formula.syntax.expression import Expression
from cdemodels.results.saving.schema import Translation, Translations
from cdemodels.results.saving.values import MODULES, Unstorable, Writer, not_supplied

# The bytes of a variable that is stored. A larger one may well be a column of some table.
_LARGEST_VARIABLE = 16_384


@dataclass(frozen=True)
class StoredFamily:
    """The name of a family's class, and its fields."""

    name: str
    is_built_in: bool
    settings: dict[str, Any]


@dataclass(frozen=True)
class StoredContext:
    """The caller's small and plain values, and the names of the others."""

    values: dict[str, Any]
    absent: tuple[str, ...]


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("cdemodels.")


def _stored_family(family: Family) -> StoredFamily:
    settings = {f.name: getattr(family, f.name) for f in dataclasses.fields(family) if f.init}
    return StoredFamily(type(family).__name__, _is_built_in(type(family)), settings)


def _family(stored: StoredFamily, context: Mapping[str, Any]) -> Family:
    for known in (*context.values(), *map(families.get, families.names())):
        kind = known if isinstance(known, type) else type(known)
        is_named = kind.__name__ == stored.name and issubclass(kind, Family)
        if is_named and _is_built_in(kind) == stored.is_built_in:
            if known is kind:
                return kind(**stored.settings)
            return replace(known, **stored.settings) if stored.settings else known
    if stored.is_built_in:
        raise ValueError(f"there is no family {stored.name!r}")
    raise not_supplied([stored.name])


def _is_small_and_plain(value: Any) -> bool:
    trial = Writer()
    try:
        text = json.dumps([trial(value), trial.indexes])
    except (Unstorable, RecursionError):
        return False
    return len(text) + trial.size <= _LARGEST_VARIABLE


def _stored_context(snapshot: Snapshot) -> StoredContext:
    values = snapshot.restore()
    plain = {name: value for name, value in values.items() if _is_small_and_plain(value)}
    return StoredContext(plain, (*(name for name in values if name not in plain), *snapshot.absent))


def _snapshot(stored: StoredContext, context: Mapping[str, Any], trusted: bool) -> Snapshot:
    supplied = {name: context[name] for name in stored.absent if name in context}
    absent = tuple(name for name in stored.absent if name not in context)
    # A formula can write to its variables, which must not share memory with the checked arrays.
    values = copy.deepcopy(stored.values, {id(module): module for module in MODULES.values()})
    return Snapshot.of_loaded(values | supplied, absent, trusted)


def _expressions(value: Any) -> Iterator[Expression]:
    if isinstance(value, Expression):
        yield value
    elif dataclasses.is_dataclass(value):
        yield from _expressions([getattr(value, f.name) for f in dataclasses.fields(value)])
    elif isinstance(value, list | tuple | dict):
        for part in value:
            yield from _expressions(part)


def _replayed(spec: Spec) -> list[Expression]:
    """All that a prediction may run, which leaves out the response."""
    return list(_expressions([spec.fixed, spec.groupings, spec.offsets]))


def _without_response(spec: Spec) -> Spec:
    replayed = set(_replayed(spec))
    return replace(spec, learnt={key: own for key, own in spec.learnt.items() if key in replayed})


def check_formulas(specs: list[Spec], trusted: bool) -> None:
    """Raise at once what a prediction would raise later."""
    lacking: dict[str, None] = {}
    for spec in specs:
        context = spec.context.restore()
        for expression in _replayed(spec):
            if not trusted:
                check_safe(expression, context)
            for identifier, name in expression.names:
                is_column = name in expression.variables and identifier != name
                is_known = name in context or name in built_in_names()
                if not is_column and (name in spec.context.absent or not is_known):
                    lacking[name] = None
    if lacking:
        raise not_supplied(list(lacking))


def translations(context: Mapping[str, Any], trusted: bool) -> Translations:
    """The arguments matter only for reading."""
    restored = partial(_snapshot, context=context, trusted=trusted)
    return {
        Family: Translation(StoredFamily, _stored_family, partial(_family, context=context)),
        Snapshot: Translation(StoredContext, _stored_context, restored),
        Spec: Translation(Spec, _without_response, lambda spec: spec),
    }
