"""Opens the files of `pickle.dump`, `joblib.dump` and `pandas.to_pickle`."""

import importlib
import io
import pickle
import pickletools
from itertools import islice
from typing import Any, BinaryIO

from cdemodels.errors import CannotOpen, CDEError
from cdemodels.storage.addresses import RELEASED, stand_in
from cdemodels.storage.pickling import KEPT

# How a compressed file begins, and the standard module that reads it.
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "lzma",
    b"]\x00\x00": "lzma",
    b"PK\x03\x04": "zipfile",
    **dict.fromkeys([b"x\x01", b"x^", b"x\x9c", b"x\xda"], "zlib"),
}


def unpickle(file: BinaryIO, head: bytes, name: str, trusted: bool) -> Any:
    """`head` is the start of the file, and `name` what messages call it."""
    compression = next((v for k, v in _COMPRESSIONS.items() if head.startswith(k)), None)
    if not (compression or _begins_a_pickle(head)):
        raise CDEError(
            f"{name} is not a stored fit: it is empty, cut short or another kind of file. "
            "Pass a file written by res.save, pickle.dump or joblib.dump."
        )
    if not trusted:
        raise CDEError(
            f"{name} is {'compressed, and may hold ' if compression else ''}a pickle, which "
            "can run any code when it is opened. If you trust its source, open it with "
            "cde.load(path, trusted=True)."
        )
    try:
        return _read(_decompressed(file, compression) if compression else file)
    except CannotOpen:
        raise
    except (ImportError, AttributeError) as error:
        raise CDEError(
            f"{name} needs something that is not here: {error}. Define or install it first, "
            "as it was when the file was written."
        ) from error
    except Exception as error:  # Damaged bytes can raise anything.
        raise CDEError(
            f"{name} is cut short, damaged or not a stored fit ({type(error).__name__}: "
            f"{error}). Restore it from a copy, or fit the model again."
        ) from error


def _begins_a_pickle(head: bytes) -> bool:
    """Judge without running anything. Protocols 0 and 1 have no mark, so a few steps are parsed."""
    if head[:1] == pickle.PROTO:
        return b"\x02" <= head[1:2] <= b"\x05"
    try:
        return len(list(islice(pickletools.genops(head), 3))) == 3
    except ValueError:
        return False


def _decompressed(file: BinaryIO, compression: str) -> BinaryIO:
    library = importlib.import_module(compression)
    if compression != "zipfile":
        return io.BytesIO(library.decompress(file.read()))
    with library.ZipFile(file) as archive:
        (member,) = archive.namelist()
        return io.BytesIO(archive.read(member))


class _WrittenByJoblib(Exception):
    """Its arrays lie between the pickle's steps, where only joblib's own reader finds them."""


class _Redirecting:
    """If `uses_stand_ins`, an unpickler takes no internal class from a released address."""

    uses_stand_ins = False

    def find_class(self, module: str, name: str) -> Any:
        if self.uses_stand_ins and (module, name) in RELEASED:
            return KEPT.get(name) or stand_in(name)
        if module == "joblib.numpy_pickle" and isinstance(self, _Unpickler):
            raise _WrittenByJoblib
        return super().find_class(module, name)  # type: ignore[misc]


class _Unpickler(_Redirecting, pickle.Unpickler):
    pass


def _read(file: BinaryIO) -> Any:
    try:
        return _read_once(file, uses_stand_ins=False)
    except Exception:
        # The class that now has a released address may be unable to hold the old attributes.
        return _read_once(file, uses_stand_ins=True)


def _read_once(file: BinaryIO, uses_stand_ins: bool) -> Any:
    file.seek(0)
    reader: Any = _Unpickler(file)
    reader.uses_stand_ins = uses_stand_ins
    try:
        return reader.load()
    except _WrittenByJoblib:
        from joblib.numpy_pickle import NumpyUnpickler

    file.seek(0)
    # The third argument differs between versions of joblib, and None suits them all.
    reader = type("_JoblibUnpickler", (_Redirecting, NumpyUnpickler), {})("", file, None)
    reader.uses_stand_ins = uses_stand_ins
    return reader.load()
