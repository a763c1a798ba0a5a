"""The file: a zip of one JSON document and one run of arrays, which ends in a checksum."""

import hashlib
import json
import os
import re
import secrets
import zipfile
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from cdemodels._base.types import Array
from cdemodels.errors import CannotOpen
from cdemodels.storage.stored import VERSION

_DOCUMENT, _ARRAYS = "cdemodels.json", "arrays.bin"
_NAME_IN_HEADER = slice(30, 30 + len(_DOCUMENT))
_DIGEST_LENGTH = 64
# A member may inflate to this many times its size, plus its allowance. So a small file cannot
# take much time or memory.
_MOST_INFLATION = 20
_ALLOWANCES = {_DOCUMENT: 2**22, _ARRAYS: 2**26}
_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
_LONGEST_HEADERS = 1024
_CHUNK = 2**22


def is_archive(head: bytes) -> bool:
    return head.startswith(b"PK") and head[_NAME_IN_HEADER] == _DOCUMENT.encode()


def _is_within_limit(member: zipfile.ZipInfo) -> bool:
    return member.file_size <= _MOST_INFLATION * member.compress_size + _ALLOWANCES[member.filename]


def _digest(file: BinaryIO) -> bytes:
    """The checksum of all the bytes before its own place, at the end of the file."""
    digest, left = hashlib.sha256(), file.seek(0, os.SEEK_END) - _DIGEST_LENGTH
    file.seek(0)
    for start in range(0, left, _CHUNK):
        digest.update(file.read(min(_CHUNK, left - start)))
    return digest.hexdigest().encode()


def write(path: str, document: dict[str, Any], arrays: list[Any]) -> None:
    """Replace the file whole, or not at all. `arrays` are buffers, to be laid end to end."""
    text = json.dumps({"version": VERSION} | document, allow_nan=False, separators=(",", ":"))
    members, target = {_DOCUMENT: [text.encode()], _ARRAYS: arrays}, os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".cde-{secrets.token_hex(8)}.part")
    try:
        with open(temporary, "x+b") as file:
            with suppress(OSError):  # A private file stays private.
                os.chmod(temporary, os.stat(target).st_mode & 0o777)
            if not _pack(file, members, zipfile.ZIP_DEFLATED):
                _pack(file, members, zipfile.ZIP_STORED)
            digest = _digest(file)
            file.seek(-_DIGEST_LENGTH, os.SEEK_END)
            file.write(digest)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), path) from None
    finally:
        with suppress(OSError):
            os.remove(temporary)


def _pack(file: BinaryIO, members: dict[str, list[Any]], compression: int) -> bool:
    """Write the zip, and return whether it is within the inflation that a reader accepts."""
    file.seek(0)
    file.truncate()
    # Harder compression gains a percent or two, which is worth its time only for a small file.
    is_large = sum(len(part) for part in members[_ARRAYS]) > _CHUNK
    with zipfile.ZipFile(file, "w", compression, compresslevel=1 if is_large else 6) as archive:
        archive.comment = b"0" * _DIGEST_LENGTH
        for name, parts in members.items():
            with archive.open(name, "w", force_zip64=True) as member:
                for part in parts:
                    member.write(part)
        return all(map(_is_within_limit, archive.infolist()))


def read(file: BinaryIO, name: str) -> tuple[Any, Array]:
    """The document and the arrays' bytes. Damage raises any exception."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _DIGEST_LENGTH, 0))
    claimed = file.read()
    with zipfile.ZipFile(file) as archive:
        # Other methods inflate without a bound, however little is asked for.
        if {member.compress_type for member in archive.infolist()} - _METHODS:
            raise ValueError("it is compressed in an unknown way")
        with archive.open(_DOCUMENT) as member:
            _check_start(member.read(64), name)
        members = archive.infolist()
        if [member.filename for member in members] != [_DOCUMENT, _ARRAYS]:
            raise ValueError("its members are not the two of a saved fit")
        packed = sum(member.compress_size for member in members)
        if not (packed < size < packed + _LONGEST_HEADERS and all(map(_is_within_limit, members))):
            raise ValueError("it is larger than its contents can be")
        if _digest(file) != claimed:
            raise ValueError("its checksum is wrong")
        document, arrays = (_inflated(archive, member) for member in members)
    return json.loads(document.tobytes()), arrays


def _inflated(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    out = np.empty(member.file_size, np.uint8)
    with archive.open(member) as source:
        for start in range(0, len(out), _CHUNK):
            part = out[start : start + _CHUNK]
            if source.readinto(part) != len(part):  # type: ignore[attr-defined]
                raise ValueError("a member is shorter than it claims")
    return out


def _check_start(start: bytes, name: str) -> None:
    """This comes first, as a later format may be checked in another way."""
    found = re.match(rb'\s*\{\s*"version"\s*:\s*([1-9]\d*)', start)
    if found is None:
        raise ValueError("it does not begin with its version")
    check_version(int(found[1]), name)


def check_version(version: int, name: str) -> None:
    if version > VERSION:
        raise CannotOpen(
            f"{name} has format version {version}, which is newer than this cdemodels reads "
            f"({VERSION}). Upgrade cdemodels to open it."
        )
