"""Labels and other single values as JSON: each kind but JSON's own is ``{kind: its parts}``."""

import datetime as dt
import ipaddress
import re
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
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
