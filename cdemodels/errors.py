"""The package's errors and warnings."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

import numpy as np

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
Withheld = list[tuple[str, type["CDEWarning"]]]
_withheld: ContextVar[Withheld | None] = ContextVar("muted", default=None)


class CDEError(Exception):
    """Base of every error that the package raises on purpose."""


class FormulaError(CDEError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(CDEError, ValueError):
    """The data cannot be used as they are."""


class OptionError(CDEError, ValueError):
    """An argument has a value that makes no sense here."""


class CannotOpen(CDEError):
    """A stored fit is sound, but needs trust, the caller's own names, or a newer version."""


class CDEWarning(UserWarning):
    """Base of every warning that the package gives."""


class ConvergenceWarning(CDEWarning):
    """A fit stopped before it converged."""


@contextmanager
def muted() -> Iterator[Withheld]:
    """Keep the package's warnings in a list in place of giving them, on this thread only.

    `warnings.catch_warnings` swaps the filters of the whole process, and threads that overlap
    put them back out of turn.
    """
    withheld: Withheld = []
    token = _withheld.set(withheld)
    try:
        yield withheld
    finally:
        _withheld.reset(token)


def warn(message: str, category: type[CDEWarning] = CDEWarning) -> None:
    """Warn at the caller's own line, however deep in the package we are."""
    if (withheld := _withheld.get()) is not None:
        withheld.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    try:
        warnings.warn(message, category, stacklevel=level)
    except ValueError:
        # Python drops a warning if standard error is missing or broken, but not if it is closed.
        if not getattr(sys.stderr, "closed", False):
            raise


def suggest(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the closest known name, or an empty string."""
    by_lower_case = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of the named choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{argument}={value!r} is not known.{suggest(value, choices)} "
            f"Choose from {', '.join(map(repr, choices))}."
        )


def check_flag(argument: str, value: object) -> bool:
    """Return `value` as a bool, or raise unless it is one."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{argument}={value!r} must be True or False.")
    return bool(value)


def check_integer(argument: str, value: object, smallest: int) -> int:
    """Return `value` as an int, or raise unless it is a whole number from `smallest` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < smallest:
        raise OptionError(
            f"{argument}={value!r} is not valid. Give a whole number from {smallest} up."
        )
    return int(value)
