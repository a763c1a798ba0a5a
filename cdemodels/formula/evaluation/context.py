"""The caller's own names: finding them, and keeping a copy of those that a formula uses."""

from __future__ import annotations

import io
import pickle
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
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


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The caller's values as they were at the fit, lambdas and modules included.

    Attributes
    ----------
    live
        The values that are held as they are: those of a loaded file, and any that do not pickle.
    pickled, with_tables
        The pickles of the others, and the names of those that refer to a whole table.
    absent
        Of a loaded fit: the names that were not supplied again, which only the response uses.
    is_trusted
        False if the formula came from a file, and must be checked before it runs.
    """

    live: Mapping[str, Any]
    pickled: dict[str, bytes] = field(default_factory=dict)
    with_tables: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    is_trusted: bool = True

    def frozen(self) -> Snapshot:
        """Pickle the live values, so that the caller's later changes cannot reach them."""
        live, pickled, with_tables = dict(self.live), dict(self.pickled), self.with_tables
        for name, value in self.live.items():
            # One that holds a lock or an open file is still good for predictions.
            with suppress(Exception):
                pickled[name], has_table = _dumps(value)
                with_tables += (name,) * has_table
                del live[name]
        return replace(self, live=live, pickled=pickled, with_tables=with_tables)

    def restore(self) -> dict[str, Any]:
        values = {name: pickle.loads(value) for name, value in self.pickled.items()} | {**self.live}
        return values if self.is_trusted else Untrusted(values)

    def __deepcopy__(self, memo: dict[int, Any]) -> Snapshot:
        return self

    def for_pickle(self) -> Snapshot:
        """The same with every value pickled. It is an error if one cannot be."""
        whole = self.frozen()
        if whole.live:
            raise FormulaError(
                f"The formula uses {next(iter(whole.live))!r}, which cannot be pickled. "
                "Compute that column beforehand and fit again."
            )
        for name in whole.with_tables:
            warn(
                f"The formula's {name!r} refers to a whole table, so the pickle holds that too, "
                "with any columns that the model does not use. res.save(path) leaves it out."
            )
        return whole
