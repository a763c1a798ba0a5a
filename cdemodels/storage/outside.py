"""What belongs to the user: a formula's functions and variables, and a family of their own.

A pickle holds all of it. A file holds small and plain values, and `load` is given the rest.
"""

import copy
import dataclasses
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdemodels import families
from cdemodels.families.base import Family
from cdemodels.formula.evaluation.context import Snapshot
from cdemodels.storage import stored
from cdemodels.storage.schema import copied
from cdemodels.storage.values import MODULES, Reader, Unstorable, Writer, not_supplied

# The bytes of a variable that is stored. A larger one may well be a column of some table.
_LARGEST_VARIABLE = 16_384


class Supplied(NamedTuple):
    """The arguments of `load` for a file. None stands in their place for a pickle."""

    context: Mapping[str, Any]
    trusted: bool


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("cdemodels.")


def family_record(family: Family, for_pickle: bool) -> stored.Family:
    if for_pickle:
        return stored.Family(instance=family)
    kind = type(family)
    settings = {f.name: getattr(family, f.name) for f in dataclasses.fields(family) if f.init}
    return stored.Family(
        name=kind.__name__, link=family.link, is_built_in=_is_built_in(kind), settings=settings
    )


def restore_family(record: stored.Family, supplied: Supplied | None) -> Family:
    if supplied is None:
        return record.instance
    for known in (*supplied.context.values(), *map(families.get, families.names())):
        kind = known if isinstance(known, type) else type(known)
        is_named = kind.__name__ == record.name and issubclass(kind, Family)
        if is_named and _is_built_in(kind) == record.is_built_in:
            if known is kind:
                return kind(**record.settings)
            return replace(known, **record.settings) if record.settings else known
    if record.is_built_in:
        raise ValueError(f"there is no family {record.name!r}")
    raise not_supplied([record.name])


def _written(value: Any, keeps_subclasses: bool = True) -> tuple[str, bytes, Writer] | None:
    """A variable as a file would hold it, if it is small and plain."""
    trial = Writer(keeps_subclasses)
    try:
        text = json.dumps([trial(value), trial.indexes])
    except (Unstorable, RecursionError):
        return None
    is_small = len(text) + trial.size <= _LARGEST_VARIABLE
    return (text, b"".join(trial.buffers), trial) if is_small else None


def _is_plain_named_tuple(value: Any) -> bool:
    """Its class is made anew from the names of its fields, and so would lose any methods."""
    own = vars(type(value)).keys()
    return "_fields" in own and all(name[0] == "_" or name in value._fields for name in own)


def _same_types(value: Any, other: Any) -> bool:
    """Whether a copy has the types of the value, and of all that the value holds."""
    if type(value) is not type(other) and not _is_plain_named_tuple(value):
        return False
    if isinstance(value, dict):
        return _same_types(list(value.items()), list(other.items()))
    if isinstance(value, pd.Series) and not _same_types(value.index, other.index):
        return False
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        if value.dtype == object:
            return _same_types(list(np.ravel(value)), list(np.ravel(other)))
        return value.dtype.kind == other.dtype.kind
    if isinstance(value, set | frozenset):
        return set(map(type, value)) == set(map(type, other))
    return not isinstance(value, list | tuple) or all(map(_same_types, value, other))


def _survives_a_file(value: Any) -> bool:
    if (written := _written(value)) is None:
        return False
    text, arrays, trial = written
    plain, indexes = json.loads(text)
    return _same_types(value, Reader(np.frombuffer(arrays, np.uint8), indexes, trial.enums)(plain))


def context_record(snapshot: Snapshot, for_pickle: bool) -> stored.Context:
    if for_pickle:
        return copied(stored.Context, snapshot.for_pickle(), values={})
    values = snapshot.restore()
    plain = {name: value for name, value in values.items() if _survives_a_file(value)}
    absent = (*(name for name in values if name not in plain), *snapshot.absent)
    return stored.Context(values=plain, absent=absent)


def restore_context(record: stored.Context, supplied: Supplied | None) -> Snapshot:
    if supplied is None:
        return copied(Snapshot, record, live={})
    context = supplied.context
    # A formula can write to its variables, which must not share memory with the checked arrays.
    values = copy.deepcopy(record.values, {id(module): module for module in MODULES.values()})
    for name in values.keys() & context.keys():
        # Format 1 kept only the contents of a Counter or the like, so the same variable is better.
        own, given = _written(values[name]), _written(context[name], keeps_subclasses=False)
        if own and given and own[:2] == given[:2]:
            values[name] = context[name]
    values |= {name: context[name] for name in record.absent if name in context}
    absent = tuple(name for name in record.absent if name not in context)
    return Snapshot(values, absent=absent, is_trusted=supplied.trusted)
