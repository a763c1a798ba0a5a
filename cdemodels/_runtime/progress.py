"""One progress bar for a piece of work, which appears only once that has taken a while.

The work names its *stages*, and says how near each is to its end. Each pass over the rows
redraws the bar.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from cdemodels._runtime.bars import NotebookBar, TextBar, open_bar
from cdemodels.errors import OptionError

DELAY_SECONDS = 2.0
REDRAW_SECONDS = 0.2
_COMPILING = "compiling kernels, which later runs reuse"


class _Meter:
    def __init__(self, is_forced: bool) -> None:
        self.is_forced, self.began = is_forced, time.monotonic()
        self.due = self.began + (0.0 if is_forced else DELAY_SECONDS)
        self.stage, self.share, self.first_gap = "", 0.0, math.nan
        self.is_open = False
        self.bar: NotebookBar | TextBar | None = None

    def enter(self, stage: str) -> None:
        if stage != self.stage:
            self.stage, self.share, self.first_gap = stage, 0.0, math.nan

    def draw(self, aside: str = "") -> None:
        """Draw if it is time. An `aside` announces a long pause, so it is drawn at once."""
        now = time.monotonic()
        if now < self.due and not aside:
            return
        if not self.is_open:
            self.is_open, self.bar = True, open_bar(self.is_forced)
        self.due = now + REDRAW_SECONDS
        if self.bar is not None:
            self.bar.show(aside or self.stage, self.share, now - self.began)


class _Block(NamedTuple):
    """A silent block within one that has a bar still redraws it, but cannot change its stage."""

    meter: _Meter | None
    is_silent: bool


_current: ContextVar[_Block | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(progress: bool | str, stage: str) -> Iterator[None]:
    """Show a bar always, never or, for "auto", if the work is slow and someone is watching.

    Within another such block there is no second bar, and "auto" follows that block.
    """
    if progress not in ("auto", True, False):
        raise OptionError(f'progress={progress!r} is not known. Choose "auto", True or False.')
    outer = _current.get()
    is_silent = outer.is_silent if outer and progress == "auto" else not progress
    meter = outer.meter if outer else None
    own = _Meter(progress != "auto") if meter is None and not is_silent else None
    token = _current.set(_Block(meter or own, is_silent))
    try:
        reach(0.0, stage)
        yield
    finally:
        _current.reset(token)
        if own is not None and own.bar is not None:
            own.bar.close()


@contextmanager
def unseen() -> Iterator[Callable[[], tuple[str, float]]]:
    """Follow the work without a bar, for another process to draw. Gives the stage and its share."""
    meter = _Meter(False)
    meter.is_open, token = True, _current.set(_Block(meter, False))
    try:
        yield lambda: (meter.stage, meter.share)
    finally:
        _current.reset(token)


def is_drawn() -> bool:
    block = _current.get()
    return bool(block and block.meter and block.meter.bar)


def _active_meter(stage: str | None) -> _Meter | None:
    block = _current.get()
    if block is None or block.meter is None or block.is_silent:
        return None
    block.meter.enter(stage or block.meter.stage)
    return block.meter


def advance(aside: str = "") -> None:
    """Show that the work goes on."""
    block = _current.get()
    if block is not None and block.meter is not None:
        block.meter.draw(aside)


def compiling() -> None:
    advance(_COMPILING)


def reach(share: float, stage: str | None = None) -> None:
    """This share of the stage is done."""
    if meter := _active_meter(stage):
        meter.share = share


def approach(gap: float, tol: float, stage: str | None = None) -> None:
    """Report on a search that ends when `gap` is below `tol`, by the digits that it has gained."""
    if meter := _active_meter(stage):
        if not meter.first_gap >= gap:
            meter.first_gap = gap
        whole = math.log(max(meter.first_gap / tol, 2.0))
        meter.share = max(meter.share, 1 - math.log(max(gap / tol, 1.0)) / whole)
