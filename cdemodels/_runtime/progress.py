"""A progress bar that appears only once the work has taken a while."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cdemodels.errors import OptionError

DELAY_SECONDS = 2.0


class _Bar:
    def __init__(self, delay: float, description: str, total: int | None, unit: str) -> None:
        self.due = time.monotonic() + delay
        self.options = {"desc": description, "total": total, "unit": f" {unit}", "leave": False}
        self.done = 0
        self.shown: Any = None

    def advance(self, steps: int) -> None:
        self.done += steps
        if self.shown is not None:
            self.shown.update(steps)
        elif time.monotonic() >= self.due:
            with warnings.catch_warnings():
                # Without ipywidgets tqdm warns, then draws a perfectly good text bar.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            self.shown = tqdm(initial=self.done, **self.options)


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(
    progress: bool | str, description: str, total: int | None = None, unit: str = "passes"
) -> Iterator[None]:
    """Send the `advance` calls of this block to a bar: always, never or, for "auto", if slow."""
    if progress not in ("auto", True, False):
        raise OptionError(f'progress={progress!r} is not known. Choose "auto", True or False.')
    delay = DELAY_SECONDS if progress == "auto" else 0.0
    bar = _Bar(delay, description, total, unit) if progress else None
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        if bar is not None and bar.shown is not None:
            bar.shown.close()


def advance(steps: int = 1) -> None:
    bar = _current.get()
    if bar is not None:
        bar.advance(steps)
