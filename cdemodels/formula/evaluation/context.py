"""The caller's own names: finding them, and keeping a copy of those that a formula uses."""

from __future__ import annotations

import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from cdemodels.errors import FormulaError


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
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_ours(filename: str, names: Mapping[str, Any]) -> bool:
    # A docstring's example runs under its module's name, but not from its file.
    package = str(names.get("__name__")).partition(".")[0]
    return package == "cdemodels" and not filename.startswith("<")


class Snapshot:
    """The caller's values as they were at the fit, lambdas and modules included."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._pickled: dict[str, bytes] = {}
        self._live: dict[str, Any] = {}
        for name, value in values.items():
            import cloudpickle

            try:
                self._pickled[name] = cloudpickle.dumps(value)
            except Exception:  # It holds a lock or an open file: still good for predictions.
                self._live[name] = value

    def restore(self) -> dict[str, Any]:
        return {name: pickle.loads(value) for name, value in self._pickled.items()} | self._live

    def __deepcopy__(self, memo: dict[int, Any]) -> Snapshot:
        return self

    def __getstate__(self) -> dict[str, Any]:
        if self._live:
            raise FormulaError(
                f"The formula uses {next(iter(self._live))!r}, which cannot be pickled. "
                "Compute that column beforehand and fit again."
            )
        return self.__dict__
