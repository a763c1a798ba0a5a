"""Read a value as numbers or as categories, and refuse one that is neither."""

import numbers
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels.errors import DataError, FormulaError, suggest
from cdemodels.formula.evaluation import ambiguity
from cdemodels.tables.dtypes import is_date, is_number
from cdemodels.tables.labels import as_index, encode, show, tidy
from cdemodels.tables.matching import check_labels, match

_NUMBER_AS_TYPED = re.compile(
    r"['(]?[-+\u2212]?[$€£¥]?\s?[-+]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?\s?[%$€£]?[-)]?"
)
_DATE_AS_TYPED = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.]\d{4})([ T]\d.*)?")
_MISSING_MARKER = re.compile(  # Matched in lower case, without spaces and punctuation.
    "|n[adr]|nan|nat|none|null|nil|miss(ing)?(data|value)?|unk(nown)?|undefined|blank|empty|tbd"
    "|not(available|applicable|answered|asked|known|recorded|reported|stated)|no(data|answer"
    "|response)|refused|dk|do(no|n)tknow|ka|err(or)?|inf(inity)?"
)
_MISSING_CODE = re.compile(r"#[A-Z/0]{3,}[!?]?|\.[a-z]|\\N")  # of spreadsheets, Stata and SQL
_MAX_LABELS_EXAMINED = 5_000
_MAX_NUMBERED_CATEGORIES = 25
_MIN_ROWS_TO_JUDGE = 20
_STRAY_SHARE = 0.01


@dataclass(frozen=True)
class Categories:
    """A column to be read as categories, and what the user said about them."""

    values: Any
    levels: Any = None
    reference: Any = None
    contrasts: Any = None
    ordered: bool = False


Value: TypeAlias = pd.Series | Categories | dict[Any, pd.Series]
"""One column, a column marked as categories, or several columns by name."""


@dataclass(frozen=True)
class Coded:
    """A categorical column: a position in `categories` for each row."""

    codes: Array
    categories: tuple[Any, ...]
    ordered: bool
    contrasts: Any
    notes: tuple[str, ...]


def is_categorical(value: Value) -> bool:
    return isinstance(value, Categories) or not (isinstance(value, dict) or is_number(value))


def columns_of(value: Value) -> list[pd.Series]:
    if isinstance(value, dict):
        return list(value.values())
    return [value.values if isinstance(value, Categories) else value]


def one_column(value: Value, name: str) -> pd.Series:
    """Return the column behind a value, whatever it holds."""
    if isinstance(value, dict):
        raise FormulaError(f"{name} gives several columns, where one is needed.")
    return columns_of(value)[0]


def read_numbers(value: Value, name: str) -> Array:
    """Return a value as float64, with no copy if it is that already."""
    column = one_column(value, name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "fiu":
        column = column.astype(np.float64)
    if not is_number(column):
        examples = column.iloc[:_MAX_LABELS_EXAMINED].dropna().tolist() or [None]
        example = next((item for item in examples if not _is_plain_number(item)), examples[0])
        raise DataError(
            f"{name!r} must hold numbers, but has values such as {example!r}. "
            "Convert it, for instance with pd.to_numeric()."
        )
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy().astype(np.float64, copy=False)
    return column.to_numpy(np.float64, na_value=np.nan)


def read_categories(value: Value, name: str, copies: Array | None = None) -> Coded:
    """Return a value as categories: those that occur, in their stated or sorted order.

    `copies` has how many of a larger table's rows each stands for.
    """
    column = one_column(value, name)
    marked = value if isinstance(value, Categories) else Categories(column)
    is_typed = isinstance(column.dtype, pd.CategoricalDtype)
    if marked is not value and column.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use its real part or its modulus.")
    codes, labels = encode(column, name)
    is_stated = marked is value or is_typed
    notes = [] if is_stated else _check_text(np.bincount(codes, copies).astype(int), labels, name)
    notes += check_labels(labels, name)

    ranks = np.arange(len(labels))
    if marked.levels is not None:
        ranks = _stated_ranks(marked.levels, labels, name)
    elif marked.ordered and not is_typed and labels.inferred_type == "string":
        if all(map(_is_plain_number, labels)):
            ranks = np.array([float(label) for label in labels])
        else:
            notes.append(
                f"{name} puts its categories in alphabetical order: {show(labels.tolist())}. "
                "State their order with ordered(..., levels=[...])."
            )
    if marked.reference is not None:
        ranks[_find_reference(marked.reference, labels, name)] = ranks.min() - 1
        listed = column.cat.categories if is_typed else labels
        listed = listed if marked.levels is None else marked.levels
        notes += ambiguity.on_position(name, marked.reference, list(listed))
    order = np.argsort(ranks, kind="stable")
    if (np.diff(order) < 0).any():
        codes, labels = np.argsort(order).astype(np.int32)[codes], labels[order]
    ordered = marked.ordered or (is_typed and bool(column.dtype.ordered))
    categories = tuple(map(tidy, labels.tolist()))
    notes += ambiguity.on_contrasts(name, categories)
    return Coded(codes, categories, ordered, marked.contrasts, tuple(notes))


def _stated_ranks(levels: Any, labels: pd.Index, name: str) -> Array:
    is_list = pd.api.types.is_list_like(levels, allow_sets=False)
    stated = as_index(levels if is_list else [])
    if stated.empty or not all(map(pd.api.types.is_hashable, stated)):
        raise FormulaError(f"In {name}, levels must be a list of labels.")
    if not stated.is_unique:
        raise FormulaError(f"In {name}, levels lists a label twice. Keep one.")
    ranks = match(stated, labels, name)
    if (ranks < 0).any():
        raise DataError(
            f"{name} meets values that are not among its levels: "
            f"{show(labels[ranks < 0].tolist())}. List them, or drop those rows."
        )
    return ranks


def _find_reference(reference: Any, labels: pd.Index, name: str) -> int:
    if not pd.api.types.is_hashable(reference):
        raise FormulaError(f"In {name}, ref must be one label.")
    position = int(match(labels, as_index([reference]), name)[0])
    if position < 0:
        raise DataError(
            f"In {name}, the reference {reference!r} does not occur in the rows used."
            f"{suggest(reference, labels)} Choose from {show(labels.tolist())}."
        )
    return position


def _is_plain_number(label: Any) -> bool:
    try:
        return bool(np.isfinite(float(label)))
    except (TypeError, ValueError, OverflowError):
        return False


def _is_missing_marker(label: Any) -> bool:
    text = str(label).strip()
    letters = re.sub(r"[\W_]", "", text).casefold()
    return bool(_MISSING_MARKER.fullmatch(letters) or _MISSING_CODE.fullmatch(text))


def _are_numbered_categories(labels: list[Any], numeric: list[bool]) -> bool:
    """Tell 0, 1, 2, 3+ and K, 1, 2 from numbers with a stray "n/a" or with decimal commas."""
    if len(labels) > _MAX_NUMBERED_CATEGORIES or all(numeric):
        return False
    return not any(
        "," in str(label) if is_numeric else _is_missing_marker(label)
        for label, is_numeric in zip(labels, numeric, strict=True)
    )


def _check_text(sizes: Array, labels: pd.Index, name: str) -> list[str]:
    """Refuse dates, and text that was probably meant as numbers or dates; note a doubtful case."""
    step = 1 + len(labels) // _MAX_LABELS_EXAMINED
    sample = labels[::step].tolist()

    def is_mostly(flags: list[bool]) -> bool:
        if not any(flags):
            return False
        counts = sizes[::step]
        # A column can be mostly one stray mark and still have thousands of numbers in it.
        return 2 * counts[flags].sum() > counts.sum() or sum(flags) > max(10, len(flags) / 2)

    def looks_like(pattern: re.Pattern[str]) -> list[bool]:
        return [isinstance(s, str) and bool(pattern.fullmatch(s.strip())) for s in sample]

    if is_date(labels) or is_mostly(looks_like(_DATE_AS_TYPED)):
        raise DataError(
            f"{name!r} holds dates or times, such as {str(sample[0])!r}. Turn them into a number "
            f"first, such as the days since a start; or write C({name}) for a coefficient per "
            f"date, or (1|{name}) for a random effect."
        )
    typed = looks_like(_NUMBER_AS_TYPED)
    numeric = [t or isinstance(s, numbers.Number) for t, s in zip(typed, sample, strict=True)]
    if not is_mostly(numeric):
        return []
    strays = [label for label in sample if not _is_plain_number(label)]
    strays.sort(key=_is_missing_marker, reverse=True)
    if not _are_numbered_categories(sample, numeric):
        raise DataError(
            f"{name!r} is text, but mostly numbers (see {show(strays or sample, 3)}). Convert "
            "it with pd.to_numeric(), or read the file with the right decimal=, thousands= and "
            f"na_values=. If these are categories, write C({name})."
        )
    n_others = sizes.sum() - sizes[numeric].sum()
    if sizes.sum() < _MIN_ROWS_TO_JUDGE or n_others > max(1, _STRAY_SHARE * sizes.sum()):
        return []
    return [
        f"{name!r} is taken as categories, only because of {show(strays, 3)} in {n_others:,} of "
        f"the rows. If that is a slip, correct it and use pd.to_numeric(); if not, write C({name})."
    ]
