"""Converts records to plain dicts and lists and back, guided by their fields' annotations.

The `write` and `read` arguments handle all other values, such as arrays and labels. A pickle holds
those as they are.
"""

import dataclasses
import types
import typing
from collections.abc import Callable
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cdemodels._base.types import Array

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:

    def dataclass_transform(**options):
        return lambda kind: kind


Copy = TypeVar("Copy")
_SCALARS: dict[Any, Any] = {bool: bool | np.bool_, int: Integral, float: Real, str: str}


@dataclass_transform(kw_only_default=True)
class Record:
    """Each subclass is a dataclass whose fields are given by keyword, so their order is free."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, kw_only=True)


def as_it_is(value: Any) -> Any:
    return value


@cache
def fields_of(record: Any) -> dict[str, tuple[Any, Any]]:
    """Each field's type and default."""
    hints = typing.get_type_hints(record)
    return {
        own.name: (hints[own.name], {} if own.default_factory is dict else own.default)
        for own in dataclasses.fields(record)
    }


def copied(kind: type[Copy], source: Any, **given: Any) -> Copy:
    """Make a dataclass. Each field that is not `given` is the attribute of that name in `source`.

    A missing attribute is an error, so that renaming one cannot silently drop it from a file.
    """
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return kind(**{f.name: getattr(source, f.name) for f in fields if f.name not in given}, **given)


@cache
def _shape_of(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    """The kind of a hint, and its arguments. A union is one type or None."""
    if hint == Array:
        return np.ndarray, ()
    if dataclasses.is_dataclass(hint):
        return dataclasses.dataclass, ()
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    return (None if origin in (typing.Union, types.UnionType) else origin or hint), arguments


def _item_hints(arguments: tuple[Any, ...], length: int) -> tuple[Any, ...]:
    return arguments[:1] * length if arguments[-1] is ... else arguments


def _scalar(value: Any, kind: type) -> Any:
    """A count stays a whole number, even where a float may stand."""
    return int(value) if kind is float and isinstance(value, Integral) else kind(value)


def encode(value: Any, hint: Any, write: Callable[[Any], Any] = as_it_is) -> Any:
    """Fields that have their defaults are left out."""
    kind, arguments = _shape_of(hint)
    if kind is None:
        return None if value is None else encode(value, arguments[0], write)
    if kind is dataclasses.dataclass:
        return {
            name: encode(part, own, write)
            for name, (own, default) in fields_of(hint).items()
            if not (type(part := getattr(value, name)) is type(default) and part == default)
        }
    if kind is dict:
        return {str(key): encode(part, arguments[1], write) for key, part in value.items()}
    if kind is tuple:
        pairs = zip(value, _item_hints(arguments, len(value)), strict=True)
        return [encode(part, own, write) for part, own in pairs]
    if kind in _SCALARS:
        value = _scalar(value, kind)
    return write(np.asarray(value) if kind is np.ndarray else value)


def decode(stored: Any, hint: Any, read: Callable[[Any], Any] = as_it_is) -> Any:
    """Damage raises any exception."""
    kind, arguments = _shape_of(hint)
    if kind is None:
        return None if stored is None else decode(stored, arguments[0], read)
    if kind is dataclasses.dataclass:
        known, given = fields_of(hint), _expect(stored, dict).items()
        return hint(**{key: decode(v, known[key][0], read) for key, v in given if key in known})
    if kind is dict:
        return {key: decode(v, arguments[1], read) for key, v in _expect(stored, dict).items()}
    if kind is tuple:
        hints = _item_hints(arguments, len(_expect(stored, list | tuple)))
        return tuple(decode(part, own, read) for part, own in zip(stored, hints, strict=True))
    value = read(stored)
    if kind is Any or type(value) is kind:
        return value
    if kind in _SCALARS:
        return _scalar(_expect(value, _SCALARS[kind]), kind)
    return _expect(value, kind)


def _expect(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"a {type(value).__name__} stands in the wrong place")
    return value
