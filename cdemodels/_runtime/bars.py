"""How a progress bar is drawn, in a notebook and on a terminal. Neither leaves anything behind."""

import html
import shutil
import sys
from contextlib import suppress
from typing import Any

from cdemodels._runtime.console import Console

_CELLS = 20


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"


class NotebookBar:
    """An HTML bar, which needs no widgets. It is then replaced by an output of no content."""

    def __init__(self) -> None:
        self._handle: Any = None

    def _send(self, content: dict[str, str]) -> None:
        with suppress(Exception):
            from IPython.display import display

            if self._handle is None:
                self._handle = display(content, raw=True, display_id=True)
            else:
                self._handle.update(content, raw=True)

    def show(self, stage: str, share: float, seconds: float) -> None:
        text = html.escape(f"{share:.0%} \N{MIDDLE DOT} {_clock(seconds)} \N{MIDDLE DOT} {stage}")
        bar = f'<progress value="{share:.3f}" style="width: 16em; vertical-align: middle">'
        self._send({"text/html": f"{bar}</progress> {text}"})

    def close(self) -> None:
        # IPython sends no update that has no keys.
        self._send({"text/html": ""})


class TextBar:
    """One line of standard error, which is written over."""

    def __init__(self) -> None:
        self._console, self._length = Console(), 0

    def _write(self, line: str) -> None:
        line = line[: shutil.get_terminal_size().columns - 1]
        self._console.write(f"\r{line.ljust(self._length)}\r")
        self._length = len(line)

    def show(self, stage: str, share: float, seconds: float) -> None:
        bar = ("#" * round(_CELLS * share)).ljust(_CELLS, ".")
        self._write(f"[{bar}] {share:4.0%} {_clock(seconds)} {stage}")

    def close(self) -> None:
        self._write("")


def open_bar(is_forced: bool) -> NotebookBar | TextBar | None:
    """None if standard error goes to a file or a pipe, unless the caller insists."""
    with suppress(Exception):
        if "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython().kernel:
            return NotebookBar()
    with suppress(Exception):
        is_forced = is_forced or sys.stderr.isatty()
    return TextBar() if is_forced else None
