"""Writes and reads values as JSON. Arrays and indexes are stored apart, each only once."""

import enum
import hashlib
import json
import math
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cdemodels._base.types import Array
from cdemodels._runtime.threads import spans
from cdemodels.errors import CannotOpen, DataError
from cdemodels.formula.evaluation.safety import numpy_function
from cdemodels.storage.kinds import (
    KINDS,
    SUBCLASSES,
    as_spelt_here,
    pandas_zone,
    respelt,
    zone_name,
)

_ALIGNMENT = 8
_LEAST_SHUFFLED, _SAMPLE = 128, 16_384
_PLAIN_DTYPE = re.compile(r"\|(b1|[iu]1)|<([iu][248]|f[248]|c8|c16|[mM]8\[\d*\w{1,2}\])")
_SHUFFLED_DTYPE = re.compile(r"<[iuf][248]")
MODULES = {"numpy": np, "pandas": pd}
_MAKERS = {name: kind.make for kinds in (KINDS, SUBCLASSES) for name, kind in kinds.items()}


class Unstorable(DataError):
    """A value of a type that the format lacks."""


def not_supplied(names: list[str]) -> CannotOpen:
    example = ", ".join(f"{name!r}: {name}" for name in names)
    return CannotOpen(
        f"The fit uses your own {', '.join(map(repr, names))}, which a file cannot hold. Supply "
        f"{'them' if names[1:] else 'it'} again: cde.load(path, context={{{example}}})."
    )


def needs_upgrade(what: str) -> CannotOpen:
    return CannotOpen(
        f"The stored fit uses {what}, which this cdemodels does not know. Upgrade cdemodels to "
        "open it."
    )


def is_storable(value: Any) -> bool:
    try:
        Writer()(value)
    except Unstorable:
        return False
    return True


class Writer:
    """`buffers` are the arrays' bytes so far, and `indexes` the table that values refer to.

    `enums` has the classes that a reader will need. Without `keeps_subclasses` it writes as format
    1 did: a Counter as a dict, a Series without its name, and so on.
    """

    def __init__(self, keeps_subclasses: bool = True) -> None:
        self._keeps_subclasses = keeps_subclasses
        self.enums: dict[str, type] = {}
        self.buffers: list[Any] = []
        self.indexes: list[Any] = []
        self.size = 0
        self._offsets: dict[bytes, int] = {}
        self._places: dict[str, int] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if isinstance(value, enum.Enum):
            self.enums[type(value).__name__] = type(value)
            return {"member": [type(value).__name__, value.name]}
        for name, subclass in SUBCLASSES.items() if self._keeps_subclasses else ():
            if subclass.holds(value):
                return {name: self(subclass.parts(value))}
        if isinstance(value, np.generic) and value.dtype.kind not in "SUV":
            return {"scalar": self._array(np.asarray(value))}
        if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "OSUT":
                return {"objects": [list(value.shape), self(value.ravel().tolist())]}
            if _gains_by_shuffling(value):
                offset = self._array(_shuffled(value))[2]
                return {"shuffled": [value.dtype.str, list(value.shape), offset]}
            return {"array": self._array(value)}
        if isinstance(value, pd.Index):
            return {"index": [self._place(value)]}
        if isinstance(value, pd.Series):
            return {"series": self([pd.Index(value.array, tupleize_cols=False), value.index])}
        if isinstance(value, np.dtype | pd.api.extensions.ExtensionDtype):
            return {"dtype": self(_dtype_parts(value))}
        for name, kind in KINDS.items():
            if isinstance(value, kind.type):
                return {name: self(kind.parts(value))}
        return self._by_name(value)

    def _by_name(self, value: Any) -> Any:
        name = str(getattr(value, "__name__", ""))
        if MODULES.get(name) is value:
            return {"module": [name]}
        if numpy_function(name) is value:
            return {"numpy": [name]}
        raise Unstorable(
            f"The fit holds a {type(value).__name__}, as a label or as something that the formula "
            "learnt, and a file cannot. Convert that column to text or numbers, and fit again."
        )

    def _array(self, array: Array) -> list[Any]:
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        if not _PLAIN_DTYPE.fullmatch(array.dtype.str):
            self._by_name(array.dtype.type(0))
        content = array.reshape(-1).view(np.uint8)
        key = hashlib.sha256(content.data).digest()
        if key not in self._offsets:
            self._offsets[key], padding = self.size, bytes(-len(content) % _ALIGNMENT)
            self.buffers += [content, padding]
            self.size += len(content) + len(padding)
        return [array.dtype.str, list(array.shape), self._offsets[key]]

    def _place(self, index: pd.Index) -> int:
        parts: list[Any]
        if isinstance(index, pd.MultiIndex):
            parts = ["levels", list(index.levels), list(index.codes), list(index.names)]
        elif isinstance(index, pd.RangeIndex):
            parts = ["range", range(index.start, index.stop, index.step), None, index.name]
        else:
            parts = ["values", _index_values(index), index.dtype, index.name]
        entry = self(parts)
        place = self._places.setdefault(json.dumps(entry), len(self.indexes))
        self.indexes += [entry] * (place == len(self.indexes))
        return place


def _shuffled(numbers: Array) -> Array:
    """The first byte of every number, then the second, and so on, as in HDF5's shuffle filter."""
    return np.ascontiguousarray(numbers).reshape(-1, 1).view(np.uint8).T.copy()


def _gains_by_shuffling(array: Array) -> bool:
    """Shuffled, a number's random bytes are stored as they are, which is far quicker to read.

    Numbers that repeat compress better whole, so a sample decides.
    """
    if not _SHUFFLED_DTYPE.fullmatch(array.dtype.str) or array.size < _LEAST_SHUFFLED:
        return False
    start = max(array.size - _SAMPLE, 0) // 2
    sample = array.flat[start : start + _SAMPLE]
    whole, shuffled = (len(zlib.compress(own.data, 1)) for own in (sample, _shuffled(sample)))
    return shuffled < whole


def _index_values(index: pd.Index) -> Array:
    if isinstance(index, pd.CategoricalIndex):
        return index.codes
    if isinstance(index.dtype, pd.DatetimeTZDtype):
        return index.tz_convert(None).to_numpy()
    return index.to_numpy(index.dtype if isinstance(index.dtype, np.dtype) else object)


def _dtype_parts(dtype: Any) -> list[Any]:
    if isinstance(dtype, np.dtype):
        return ["numpy", dtype.newbyteorder("<").str]
    if isinstance(dtype, pd.CategoricalDtype):
        return ["category", dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ["zoned", dtype.unit, zone_name(dtype.tz)]
    return ["pandas", respelt(str(dtype)) if isinstance(dtype, pd.PeriodDtype) else str(dtype)]


def _dtype(kind: str, first: Any, second: Any = None) -> Any:
    if kind == "category":
        return pd.CategoricalDtype(first, second)
    if kind == "zoned":
        return pd.DatetimeTZDtype(first, pandas_zone(second))
    if kind == "numpy":
        return np.dtype(first if _PLAIN_DTYPE.fullmatch(first) else object)
    if first == "str":  # Before pandas 3, text is held as objects.
        return pd.Index([""]).dtype
    try:
        found = pd.api.types.pandas_dtype(as_spelt_here(first))
    except (TypeError, ImportError, NotImplementedError):  # That of a package which is not here.
        found = None
    return found if isinstance(found, pd.api.extensions.ExtensionDtype) else np.dtype(object)


class Reader:
    """The inverse of a `Writer`. Damage raises any exception."""

    def __init__(self, arrays: Array, indexes: list[Any], context: Mapping[str, Any]) -> None:
        self._bytes, self.context = arrays, context
        self._indexes: list[pd.Index] = []
        self._copies: dict[tuple[int, int, int], Array] = {}
        self._makers: dict[str, Any] = _MAKERS | {
            "array": self._array,
            "shuffled": self._unshuffled,
            "scalar": lambda *place: self._array(*place).reshape(())[()],
            "objects": _objects,
            "index": self._indexes.__getitem__,
            "series": lambda values, index: pd.Series(values.array, index, values.dtype),
            "dtype": _dtype,
            "module": MODULES.__getitem__,
            "numpy": numpy_function,
            "member": self._member,
        }
        for entry in indexes:
            self._indexes.append(_index(*self(entry)))

    def __call__(self, stored: Any) -> Any:
        if isinstance(stored, list):
            return list(map(self, stored))
        if not isinstance(stored, dict):
            return stored
        ((kind, parts),) = stored.items()
        return self._makers[kind](*self(parts))

    def _array(self, dtype: str, shape: list[int], offset: int) -> Array:
        if not _PLAIN_DTYPE.fullmatch(dtype) or offset % _ALIGNMENT or min([offset, *shape]) < 0:
            raise ValueError("an array is not a plain one")
        if math.prod(max(side, 1) for side in shape) > max(len(self._bytes), 2**20):
            raise ValueError("an array is larger than the file")
        return np.frombuffer(self._bytes, dtype, math.prod(shape), offset).reshape(shape)

    def _unshuffled(self, dtype: str, shape: list[int], offset: int) -> Array:
        size = math.prod(shape)
        if not _SHUFFLED_DTYPE.fullmatch(dtype):
            raise ValueError("an array is not a plain one")
        if (key := (offset, size, np.dtype(dtype).itemsize)) not in self._copies:
            planes = self._array("|u1", [key[2], size], offset)
            if planes.size + sum(own.nbytes for own in self._copies.values()) > len(self._bytes):
                raise ValueError("its arrays overlap")
            out = np.empty(planes.shape[::-1], np.uint8)
            # A span at a time, to stay in cache.
            for span in spans(size, _SAMPLE):
                for k, plane in enumerate(planes):
                    out[span, k] = plane[span]
            self._copies[key] = out
        return self._copies[key].view(dtype).reshape(shape)

    def _member(self, name: str, member: str) -> enum.Enum:
        kind = self.context.get(name)
        if not (isinstance(kind, enum.EnumMeta) and member in kind.__members__):
            raise not_supplied([name])
        return kind[member]


def _objects(shape: list[int], items: list[Any]) -> Array:
    return np.fromiter(items, object, len(list(items))).reshape(shape)


def _index(kind: str, values: Any, detail: Any, name: Any) -> pd.Index:
    if kind == "levels":
        return pd.MultiIndex(values, detail, names=name)
    if kind == "range":
        return pd.RangeIndex.from_range(values, name)
    if not isinstance(values, np.ndarray):
        raise ValueError("an index has no array")
    if isinstance(detail, pd.CategoricalDtype):
        return pd.Index(pd.Categorical.from_codes(values, dtype=detail), name=name)
    if isinstance(detail, pd.DatetimeTZDtype):
        return pd.Index(values, name=name).tz_localize("UTC").tz_convert(detail.tz)
    return pd.Index(values, dtype=detail, name=name, tupleize_cols=False)
