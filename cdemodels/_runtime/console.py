"""Standard streams that may be missing, closed or broken. A fit must not fail because of them."""

import io
import os
import sys
from contextlib import suppress
from typing import Any


class Console:
    """Standard error as it is now, as a file that drops what cannot be written."""

    def __init__(self) -> None:
        self._stream: Any = sys.stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        stream = self._stream
        with suppress(Exception):
            if type(stream) is io.TextIOWrapper and hasattr(stream.buffer, "raw"):
                # Text stranded in the buffer would fail again at exit, and set the status to 120.
                stream.flush()
                encoded = text.replace("\n", os.linesep).encode(stream.encoding, "replace")
                stream.buffer.raw.write(encoded)
            else:
                stream.write(text)
                stream.flush()

    def flush(self) -> None:
        """Every write is already flushed."""


def streams_work() -> bool:
    """Whether standard output and standard error can both be flushed."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except Exception:
        return False
    return True
