"""A progress bar that appears only once the work has taken a while."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any

from cdemodels._runtime.console import Console
from cdemodels.errors import OptionError

DELAY_SECONDS = 2.0


@cache
def _bar_class() -> Any:
    """tqdm's bar, without its lasting effects on the process."""
    from tqdm import std

    base = std.tqdm
    # In a notebook without ipywidgets, tqdm.auto warns and then draws the same text bar.
    if "ipykernel" in sys.modules and ("ipywidgets" in sys.modules or find_spec("ipywidgets")):
        from tqdm import auto

        base = auto.tqdm

    # Its monitor thread never ends, and its default lock fixes multiprocessing's start method.
    bar: Any = type("Bar", (base,), {"monitor_interval": 0})
    bar.set_lock(std.TqdmDefaultWriteLock.th_lock)
    return bar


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
            self.shown = _bar_class()(
                initial=self.done, file=Console(), dynamic_ncols=True, miniters=1, **self.options
            )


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
