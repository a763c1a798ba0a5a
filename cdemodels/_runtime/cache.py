"""The kernels' disk cache: numba's own, extended to verify every file.

numba keeps an index for each kernel and a numbered data file for each signature. It notices only
edits to the kernel's own file, trusts what it reads, and lets two processes claim one number.
"""

import hashlib
import io
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# A temporary file this old belongs to a writer that was killed.
_ABANDONED_SECONDS = 3600


def _digest_sources(folder: Any) -> bytes:
    digest = hashlib.sha256()
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        stem, _, extension = entry.name.partition(".")
        if not stem.isidentifier() or stem == "__pycache__":
            continue
        if extension in ("py", "pyc"):
            digest.update(entry.name.encode() + hashlib.sha256(entry.read_bytes()).digest())
        elif entry.is_dir():
            digest.update(entry.name.encode() + _digest_sources(entry))
    return digest.digest()


# Kernels inline helpers and constants from any module. This is read at import, because after an
# upgrade the files no longer describe a process that is still running.
_SOURCE_TAG = _digest_sources(resources.files("cdemodels")).hex()[:16]


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends in a checksum, and each data file repeats the key that it was saved under."""

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(repr(self._source_stamp).encode() + content).digest()

    def _read_checked(self, path: str) -> bytes:
        stored = Path(path).read_bytes()
        content, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
        if checksum != self._checksum(content):
            raise ValueError(f"{path} is damaged or out of date.")
        return content

    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + self._checksum(content.getvalue()))

    def _load_index(self) -> dict[Any, str]:
        # Saving reads the index too, and must be able to replace a bad one.
        try:
            self._read_checked(self._index_path)
            return super()._load_index()
        except Exception:
            return {}

    def load(self, key: Any) -> Any:
        name = self._load_index().get(key)
        if name is None:
            return None
        saved_key, compiled = pickle.loads(self._read_checked(self._data_path(name)))
        return compiled if saved_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        super().save(key, (key, compiled))


class KernelCache(FunctionCache):
    """Any error is a cache miss: the kernel is compiled, and saving it replaces the bad file."""

    _cache_file: IndexDataCacheFile

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        versions = numba.__version__, llvmlite.__version__, np.__version__
        stamp = _SOURCE_TAG, versions, self._cache_file._source_stamp
        name = f"{self._impl.filename_base}.{_SOURCE_TAG}"
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)
        # Elsewhere, the folder may hold the kernels of other projects.
        self._owns_folder = function.__module__.startswith("cdemodels.")

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments, **options)
        return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with suppress(Exception):
            if self._owns_folder:
                _remove_stale_files(Path(self.cache_path))
        with suppress(Exception):
            super().save_overload(*arguments, **options)


def _remove_stale_files(folder: Path) -> None:
    for path in folder.glob("*.nb[ic]*"):
        with suppress(OSError):
            is_temporary = path.suffix not in (".nbi", ".nbc")
            if _SOURCE_TAG not in path.name or (
                is_temporary and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
            ):
                path.unlink()
