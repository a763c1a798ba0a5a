"""The caller's own names: finding them, and keeping a copy of those that a formula uses."""

from __future__ import annotations

import io
import pickle
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from cdemodels.errors import FormulaError, warn
from cdemodels.formula.evaluation.safety import Untrusted

_given: ContextVar[Mapping[str, Any] | None] = ContextVar("context", default=None)
# Packages that call ours on the user's behalf.
_GO_BETWEENS = ("sklearn", "joblib")


@contextmanager
def adding_context(names: Mapping[str, Any]) -> Iterator[None]:
    """In this block, formulas find these names before the caller's own."""
    token = _given.set(names)
    try:
        yield
    finally:
        _given.reset(token)


def capture_context() -> Mapping[str, Any]:
    """Return the locals and globals of the first frame outside this package.

    Examples
    --------
    >>> cutoff = 4
    >>> capture_context()["cutoff"]
    4
    """
    frame = sys._getframe()
    while frame.f_back is not None and _is_ours(frame.f_code.co_filename, frame.f_globals):
        frame = frame.f_back
    return ChainMap(dict(_given.get() or {}), dict(frame.f_locals), frame.f_globals)


def _is_ours(filename: str, names: Mapping[str, Any]) -> bool:
    # A docstring's example runs under its module's name, but not from its file.
    package = str(names.get("__name__")).partition(".")[0]
    return package in ("cdemodels", *_GO_BETWEENS) and not filename.startswith("<")


def _dumps(value: Any) -> tuple[bytes, bool]:
    """The pickle, and whether it holds a table."""
    import cloudpickle

    tables = []

    class Watching(cloudpickle.CloudPickler):
        def reducer_override(self, part: Any) -> Any:
            if hasattr(type(part), "columns") and not isinstance(part, type):
                tables.append(part)
            return super().reducer_override(part)

    Watching(file := io.BytesIO()).dump(value)
    return file.getvalue(), bool(tables)


class Snapshot:
    """The caller's values as they were at the fit, lambdas and modules included.

    Attributes
    ----------
    absent
        Of a loaded fit: the names that were not supplied again, which only the response uses.
    is_trusted
        False if the formula came from a file, and must be checked before it runs.
    """

    absent: tuple[str, ...] = ()
    _with_tables: tuple[str, ...] = ()
    is_trusted = True

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._pickled: dict[str, bytes] = {}
        self._live: dict[str, Any] = dict(values)
        self._pickle_the_live()

    @classmethod
    def of_loaded(cls, values: dict[str, Any], absent: tuple[str, ...], trusted: bool) -> Snapshot:
        """One that holds the values themselves, so that nothing is unpickled."""
        snapshot = cls({})
        vars(snapshot).update(_live=values, absent=absent, is_trusted=trusted)
        return snapshot

    @classmethod
    def of_pickled(
        cls,
        pickled: dict[str, bytes],
        with_tables: tuple[str, ...],
        absent: tuple[str, ...],
        trusted: bool,
    ) -> Snapshot:
        """The inverse of `pickled`."""
        snapshot = cls.of_loaded({}, absent, trusted)
        vars(snapshot).update(_pickled=pickled, _with_tables=with_tables)
        return snapshot

    def _pickle_the_live(self) -> None:
        for name, value in list(self._live.items()):
            # One that holds a lock or an open file is still good for predictions.
            with suppress(Exception):
                self._pickled[name], has_table = _dumps(value)
                self._with_tables += (name,) * has_table
                del self._live[name]

    def restore(self) -> dict[str, Any]:
        values = {name: pickle.loads(value) for name, value in self._pickled.items()} | self._live
        return values if self.is_trusted else Untrusted(values)

    def __deepcopy__(self, memo: dict[int, Any]) -> Snapshot:
        return self

    def pickled(self) -> tuple[dict[str, bytes], tuple[str, ...]]:
        """Each value's pickle, and the names of those that hold a table."""
        state = self.__getstate__()
        return state["_pickled"], state.get("_with_tables", ())

    def __getstate__(self) -> dict[str, Any]:
        whole = Snapshot({})
        vars(whole).update(vars(self), _pickled=dict(self._pickled), _live=dict(self._live))
        Snapshot._pickle_the_live(whole)
        state = vars(whole)
        if state["_live"]:
            raise FormulaError(
                f"The formula uses {next(iter(state['_live']))!r}, which cannot be pickled. "
                "Compute that column beforehand and fit again."
            )
        for name in state.get("_with_tables", ()):
            warn(
                f"The formula's {name!r} refers to a whole table, so the pickle holds that too, "
                "with any columns that the model does not use. res.save(path) leaves it out."
            )
        return state
