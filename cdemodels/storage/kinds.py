"""Labels and other single values as JSON: each kind but JSON's own is ``{kind: its parts}``."""

import datetime as dt
import ipaddress
import re
import uuid
import zoneinfo
from collections import Counter, OrderedDict, defaultdict, namedtuple
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Frequencies that pandas 2.2 respelt. A file has the new spellings.
_RESPELT = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_CONSTANTS = {"NA": pd.NA, "NaT": pd.NaT}


class Kind(NamedTuple):
    """How a type is taken apart into simpler values, and made from them."""

    type: Any
    parts: Callable[[Any], list[Any]]
    make: Callable[..., Any]


def zone_name(zone: dt.tzinfo | None, moment: dt.datetime | None = None) -> str | float | None:
    """Its name, or else its offset in seconds, or else UTC, which keeps the instant."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or (zone.utcoffset(moment) or dt.timedelta()).total_seconds()


def zone_of(name: str | float | None) -> dt.tzinfo | None:
    if isinstance(name, str):
        return zoneinfo.ZoneInfo(name)
    return None if name is None else dt.timezone(dt.timedelta(seconds=name))


def respelt(frequency: str) -> str:
    return re.sub(r"(?<![A-Za-z-])[AHTSLUN](?![A-Za-z])", lambda old: _RESPELT[old[0]], frequency)


def as_spelt_here(frequency: str) -> str:
    """Older versions read all the new spellings but that of a year."""
    is_old = pd.Period(ordinal=0, freq="Y").freqstr.startswith("A")
    return frequency.replace("Y-", "A-") if is_old else frequency


def pandas_zone(name: str | float | None) -> Any:
    """A name stays one, once it is known to be a zone's, as pandas has its own choice of class."""
    return getattr(zone := zone_of(name), "key", zone)


def _timestamp(instant: np.datetime64, zone: str | float | None) -> pd.Timestamp:
    naive = pd.Timestamp(instant)
    return naive if zone is None else naive.tz_localize("UTC").tz_convert(pandas_zone(zone))


def _datetime(text: str, zone: str | None, fold: int) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment.replace(tzinfo=zone_of(zone), fold=fold)


def _as_text(kind: type) -> Kind:
    return Kind(kind, lambda value: [str(value)], lambda text: kind(str(text)))


def _collection(kind: type) -> Kind:
    return Kind(kind, list, lambda *items: kind(items))


# A subclass comes before its base.
KINDS = {
    "missing": Kind(
        tuple(map(type, _CONSTANTS.values())),
        lambda value: ["NA" if value is pd.NA else "NaT"],
        _CONSTANTS.__getitem__,
    ),
    "timestamp": Kind(pd.Timestamp, lambda t: [t.asm8, zone_name(t.tzinfo, t)], _timestamp),
    "duration": Kind(pd.Timedelta, lambda value: [value.asm8], pd.Timedelta),
    "period": Kind(
        pd.Period,
        lambda value: [value.ordinal, respelt(value.freqstr)],
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=as_spelt_here(frequency)),
    ),
    "interval": Kind(pd.Interval, lambda i: [i.left, i.right, i.closed], pd.Interval),
    "datetime": Kind(
        dt.datetime,
        lambda t: [t.replace(tzinfo=None).isoformat(), zone_name(t.tzinfo, t), t.fold],
        _datetime,
    ),
    "date": Kind(dt.date, lambda value: [value.isoformat()], dt.date.fromisoformat),
    "time": Kind(dt.time, lambda value: [value.isoformat()], dt.time.fromisoformat),
    "timedelta": Kind(dt.timedelta, lambda t: [t.days, t.seconds, t.microseconds], dt.timedelta),
    "float": _as_text(float),
    "complex": _as_text(complex),
    "decimal": _as_text(Decimal),
    "uuid": _as_text(uuid.UUID),
    "ipv4": _as_text(ipaddress.IPv4Address),
    "ipv6": _as_text(ipaddress.IPv6Address),
    "fraction": Kind(Fraction, lambda f: [f.numerator, f.denominator], lambda a, b: Fraction(a, b)),
    "bytes": Kind(bytes, lambda value: [value.hex()], bytes.fromhex),
    "range": Kind(range, lambda value: [value.start, value.stop, value.step], range),
    "slice": Kind(slice, lambda value: [value.start, value.stop, value.step], slice),
    "tuple": _collection(tuple),
    "set": _collection(set),
    "frozenset": _collection(frozenset),
    "dict": Kind(dict, lambda value: list(map(list, value.items())), lambda *pairs: dict(pairs)),
}


class Subclass(NamedTuple):
    """A value that would lose something as the plainer kind which is its first part."""

    holds: Callable[[Any], bool]
    parts: Callable[[Any], list[Any]]
    make: Callable[..., Any]


@lru_cache(maxsize=64)
def _named_tuple(name: str, *fields: str) -> Any:
    return namedtuple(name, fields, rename=True)


def _is_named_tuple(value: Any) -> bool:
    is_named = isinstance(value, tuple) and hasattr(value, "_fields")
    return is_named and type(value).__name__.isidentifier()


def _text_array(objects: Any) -> Any:
    """Padding could take far more memory than the file does."""
    if objects.size * max(map(len, objects.flat), default=0) > 2**24:
        return objects
    return np.array(objects.tolist()).reshape(objects.shape)


_FACTORIES = {kind.__name__: kind for kind in (bool, int, float, str, list, tuple, set, dict)}
SUBCLASSES = {
    "counter": Subclass(
        lambda v: type(v) is Counter, lambda v: [dict(v)], lambda v: Counter({**v})
    ),
    "ordered_dict": Subclass(lambda v: type(v) is OrderedDict, lambda v: [dict(v)], OrderedDict),
    "default_dict": Subclass(
        lambda v: type(v) is defaultdict and v.default_factory in _FACTORIES.values(),
        lambda v: [dict(v), v.default_factory.__name__],
        lambda items, factory: defaultdict(_FACTORIES[factory], items),
    ),
    "named_tuple": Subclass(
        _is_named_tuple,
        lambda v: [list(v), type(v).__name__, *v._fields],
        lambda items, *names: _named_tuple(*names)(*items),
    ),
    "named_series": Subclass(
        lambda v: isinstance(v, pd.Series) and v.name is not None,
        lambda v: [v.rename(None), v.name],
        lambda series, name: pd.Series(series, name=name),
    ),
    "text_scalar": Subclass(lambda v: type(v) is np.str_, lambda v: [str(v)], np.str_),
    "text_array": Subclass(
        lambda v: isinstance(v, np.ndarray) and v.dtype.kind in "SU" and v.size > 0,
        lambda v: [v.astype(object)],
        _text_array,
    ),
}
