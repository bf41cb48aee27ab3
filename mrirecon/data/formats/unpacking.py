"""Random access to compressed files, through decompressed copies in nameless temporary files."""

import atexit
import errno
import gzip
import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mrirecon.core.errors import DataError
from mrirecon.core.files import stamp

Unpack = Callable[[Path, IO[bytes]], None]
"""Writes a file's decompressed content. It must be hashable and picklable."""

_MOST_COPIES = 128
_MOST_BYTES = 4 * 2**30
_copies: dict[tuple[object, ...], IO[bytes]] = {}  # least recently used first


def gunzip(path: Path, copy: IO[bytes]) -> None:
    with gzip.open(path) as file:
        shutil.copyfileobj(file, copy)


@dataclass(frozen=True)
class Unzip:
    member: str

    def __call__(self, path: Path, copy: IO[bytes]) -> None:
        with zipfile.ZipFile(path) as archive, archive.open(self.member) as file:
            shutil.copyfileobj(file, copy)


def unpacked(path: Path, unpack: Unpack) -> IO[bytes]:
    """The decompressed copy, made on first use and again if the file has changed. Do not close it."""
    key = path, unpack, stamp(path)
    if key in _copies:
        _copies[key] = _copies.pop(key)
        return _copies[key]
    while len(_copies) >= _MOST_COPIES or sum(copy.seek(0, io.SEEK_END) for copy in _copies.values()) > _MOST_BYTES:
        _copies.pop(next(iter(_copies))).close()
    _copies[key] = _decompress(path, unpack)
    return _copies[key]


def _decompress(path: Path, unpack: Unpack) -> IO[bytes]:
    try:
        with tempfile.TemporaryFile() as copy:
            unpack(path, copy)
            return os.fdopen(os.dup(copy.fileno()), "rb")  # the duplicate keeps the file alive
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise DataError(f"{tempfile.gettempdir()} has no room to decompress it. Free some, or set TMPDIR.") from error


@atexit.register
def _close_copies() -> None:
    while _copies:
        _copies.popitem()[1].close()
