"""Records as JSON objects, by the annotations of their fields.

A file names no class: what stands in each place follows from the record above it. So the fields of
the records below `Saved` are the format, and a test holds them to those in docs/format.md.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Mapping
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from cdemodels._types import Array
from cdemodels.results.saving.values import Reader, Writer


class Translation(NamedTuple):
    """For a class that is stored as another record."""

    stored: type
    outward: Callable[[Any], Any]
    inward: Callable[[Any], Any]


Translations = Mapping[type, Translation]


def is_record(hint: Any) -> bool:
    return isinstance(hint, type) and (dataclasses.is_dataclass(hint) or hasattr(hint, "_fields"))


@cache
def fields_of(record: Any) -> dict[str, Any]:
    """The arguments of its constructor, with their types."""
    hints = typing.get_type_hints(record)
    if not dataclasses.is_dataclass(record):
        return hints
    return {field.name: hints[field.name] for field in dataclasses.fields(record) if field.init}


def _shape_of(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    """The kind of a hint, and its arguments. A union is one type or None, or else anything."""
    if hint == Array:
        return np.ndarray, ()
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        others = tuple(own for own in arguments if own is not types.NoneType)
        return (typing.Optional, others) if len(others) == 1 else (Any, ())
    return origin or hint, arguments


def _item_hints(arguments: tuple[Any, ...], length: int) -> tuple[Any, ...]:
    return arguments[:1] * length if len(arguments) == 1 or ... in arguments else arguments


def encode(value: Any, hint: Any, writer: Writer, translations: Translations) -> Any:
    def inner(part: Any, own: Any) -> Any:
        return encode(part, own, writer, translations)

    kind, arguments = _shape_of(hint)
    if kind is typing.Optional:
        return None if value is None else inner(value, arguments[0])
    if kind in translations:
        value, kind = translations[kind].outward(value), translations[kind].stored
    if is_record(kind):
        return {name: inner(getattr(value, name), own) for name, own in fields_of(kind).items()}
    if kind is dict:
        return [list(map(inner, pair, arguments)) for pair in value.items()]
    if kind in (list, tuple):
        return list(map(inner, value, _item_hints(arguments, len(value))))
    if kind in (bool, int, str, float):
        value = int(value) if kind is float and isinstance(value, Integral) else kind(value)
    return writer(np.asarray(value) if kind is np.ndarray else value)


def decode(stored: Any, hint: Any, reader: Reader, translations: Translations) -> Any:
    """Damage raises any exception."""

    def inner(part: Any, own: Any) -> Any:
        return decode(part, own, reader, translations)

    kind, arguments = _shape_of(hint)
    if kind is typing.Optional:
        return None if stored is None else inner(stored, arguments[0])
    translation = translations.get(kind)
    kind = kind if translation is None else translation.stored
    if is_record(kind):
        fields = fields_of(kind)
        if _expect(stored, dict).keys() != fields.keys():
            raise ValueError(f"the fields of a {kind.__name__} are wrong")
        record = kind(**{name: inner(stored[name], own) for name, own in fields.items()})
        return record if translation is None else translation.inward(record)
    if kind is dict:
        return dict(inner(pair, tuple[arguments]) for pair in _expect(stored, list))  # type: ignore[valid-type]
    if kind in (list, tuple):
        hints = _item_hints(arguments, len(_expect(stored, list)))
        return kind(inner(*pair) for pair in zip(stored, hints, strict=True))
    value = reader(stored)
    return value if kind is Any else _expect(value, float | int if kind is float else kind)


def _expect(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"a {type(value).__name__} stands in the wrong place")
    return value
