"""Tell when two labels are, or may be, the same."""

import datetime
import numbers
import re
import threading
import unicodedata
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, warn
from cdemodels.tables.dtypes import as_series, is_number
from cdemodels.tables.labels import LARGEST_EXACT_FLOAT, encode, show

UNSEEN = -1
"""The code of a new label that matches no fitted one."""

_NUMBER = re.compile(r"[-+]?([0-9]{1,40}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.+\-Z]*)?")
_WHOLE_FLOAT = re.compile(r"(-?\d+)\.0+")
_indexing = threading.Lock()


def ready_for_threads(labels: pd.Index) -> None:
    """pandas builds an index's hash table on first use, which two threads cannot do at once."""
    with _indexing:
        labels.get_indexer(labels[:1])


def check_labels(labels: pd.Index, name: str) -> list[str]:
    """Refuse labels that cannot be trusted, and return notes on those that look like slips."""
    _refuse_rounded(labels, name)
    if labels.dtype.kind != "O":
        return []
    values = labels.tolist()
    texts = [label for label in values if isinstance(label, str)]
    if 0 < len(texts) < len(values):
        others = {_meaning(label): label for label in values if not isinstance(label, str)}
        for text in texts:
            if _meaning(text) in others:
                raise DataError(
                    f"{name!r} holds both {others[_meaning(text)]!r} and the text {text!r}. "
                    "Convert the column to one type, for instance with .astype(str)."
                )
    notes = []
    first_spelling: dict[str, str] = {}
    twins = [
        (first, text)
        for text in texts
        if (first := first_spelling.setdefault(_bare(_fold(text)), text)) != text
    ]
    if twins:
        notes.append(
            f"Labels of {name!r} differ only by case, surrounding spaces or encoding, or by a "
            "repeated space, an invisible character or a final full stop, and are kept apart: "
            f"{show(twins, 3)}. If they are the same, merge them, for instance with "
            ".str.strip().str.rstrip('.').str.lower()."
        )
    if "" in first_spelling:
        notes.append(
            f"{name!r} has a blank label, which is kept as a label of its own. If it means "
            "missing, replace it with None."
        )
    return notes


def match(fitted: pd.Index, new: pd.Index, name: str) -> Array:
    """Return the position of each new label among the fitted ones, or UNSEEN.

    A label matches across types: 7, 7.0 and "7"; a date and its ISO text.
    """
    _refuse_rounded(new, name)
    if fitted.dtype == new.dtype and fitted.dtype.kind in "iuf":
        return fitted.get_indexer(new).astype(np.int32)
    if {fitted.dtype, new.dtype} == {np.dtype("float32"), np.dtype("float64")}:
        fitted, new = (
            pd.Index(side.to_numpy().astype(str).astype(float)) for side in (fitted, new)
        )
    if fitted.inferred_type == new.inferred_type == "string":
        positions = fitted.get_indexer(new).astype(np.int32)
    else:
        exact = {label: i for i, label in enumerate(fitted.tolist())}
        positions = np.array([exact.get(label, UNSEEN) for label in new.tolist()], np.int32)
    unmatched = np.flatnonzero(positions == UNSEEN)
    if len(unmatched):
        positions[unmatched] = _match_by_meaning(fitted.tolist(), new[unmatched].tolist(), name)
    return positions


def find_categories(column: pd.Series, known: pd.Index, name: str) -> Array:
    """Return each row's position among the fitted categories, and refuse any other label."""
    codes, labels = encode(column, name)
    positions = match(known, labels, name)
    if (positions < 0).any():
        raise DataError(
            f"{name!r} has categories that the fit did not see: "
            f"{show(labels[positions < 0].tolist())}. It saw {show(known.tolist(), 10)}. "
            "Recode or drop those rows."
        )
    return positions[codes]


def conform(column: pd.Series, fitted: Any, name: str) -> pd.Series:
    """Give a new column the fitted type, lest ``x == 7`` or ``grade > "B"`` change meaning."""
    if isinstance(fitted, pd.CategoricalDtype):
        codes = find_categories(column, fitted.categories, name)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = as_series(column.to_numpy(), name)
    if is_number(column) != (fitted.kind in "fiub") and column.dtype != fitted:
        raise DataError(
            f"{name!r} had dtype {fitted} in the fitted data, but has values such as "
            f"{column.iloc[:1].tolist()[0]!r} here. Convert it to the fitted type."
        )
    return column


def _match_by_meaning(fitted: list[Any], new: list[Any], name: str) -> list[int]:
    by_meaning: dict[Hashable, list[int]] = {}
    for i, label in enumerate(fitted):
        by_meaning.setdefault(_meaning(label), []).append(i)
    calendars = {_calendar(meaning) for meaning in by_meaning}
    positions, near_misses = [], []
    for label in new:
        meaning = _meaning(label)
        alike = by_meaning.get(meaning, [])
        same = [i for i in alike if _is_same(fitted[i], label)]
        if len(same) > 1:
            raise DataError(
                f"{label!r} in {name!r} could be any of {show([fitted[i] for i in same])}. "
                "Give it exactly as in the fitted data."
            )
        if not alike and None not in calendars and _calendar(meaning) not in calendars:
            raise DataError(
                f"{label!r} in {name!r} cannot be compared with fitted dates such as "
                f"{fitted[0]!r}. Convert it to the same type and time zone."
            )
        if alike and not same:
            near_misses.append((label, fitted[alike[0]]))
        positions.append(same[0] if same else UNSEEN)
    if near_misses:
        warn(
            f"New labels of {name!r} are spelt almost like fitted ones, and count as unseen: "
            f"{show(near_misses, 3)}. If they are the same, spell them as in the fitted data."
        )
    return positions


def _is_same(fitted: Any, new: Any) -> bool:
    """Two texts with one meaning ("007" and "7") may still be two ids, unlike "7.0" and "7"."""
    if not (isinstance(fitted, str) and isinstance(new, str)):
        return True
    first, second = (_WHOLE_FLOAT.fullmatch(text) for text in (fitted, new))
    return (first[1] if first else fitted) == (second[1] if second else new)


def _meaning(label: Any) -> Hashable:
    if isinstance(label, str):
        text = _fold(label)
        if _NUMBER.fullmatch(text):
            number = Decimal(text)
            return int(number) if number == number.to_integral_value() else float(number)
        if _ISO_DATE.fullmatch(label.strip()):
            date = pd.to_datetime(label.strip(), errors="coerce")
            return text if date is pd.NaT else date
        return {"true": True, "false": False}.get(text, _bare(text))
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    return label if isinstance(label, numbers.Number) else _meaning(str(label))


def _calendar(meaning: Hashable) -> str | None:
    if not isinstance(meaning, pd.Timestamp):
        return None
    return "naive" if meaning.tz is None else "zoned"


def _fold(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).strip().casefold()


def _bare(text: str) -> str:
    """Without repeated spaces, invisible characters or a final full stop."""
    if "  " in text or not text.isprintable():
        text = "".join(filter(str.isprintable, " ".join(text.split())))
    return text.rstrip(". \u3002") or text


def _refuse_rounded(labels: pd.Index, name: str) -> None:
    if labels.dtype.kind != "f" or len(labels) == 0:
        return
    limit = 2.0**24 if labels.dtype == np.float32 else LARGEST_EXACT_FLOAT
    largest = np.abs(labels.to_numpy()).max()
    if largest >= limit:
        raise DataError(
            f"{name!r} holds labels such as {largest:.0f} as floats, which are too coarse to "
            "tell such ids apart. Read the column as text or with dtype 'Int64'."
        )
