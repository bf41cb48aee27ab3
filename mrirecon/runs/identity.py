"""What makes two runs the same: their settings, their data and their weights."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from mrirecon.core.errors import DataError
from mrirecon.data.formats.arrays.variables import companion_file, files_of
from mrirecon.data.source import Source

_HASHED_WHOLE = 2**28  # bytes; a larger file is known by its size, its time and its two ends


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(path: Path) -> str:
    try:
        status = path.stat()
        return _fingerprint(path.resolve(), status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error


def with_contents(section: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a method or a sampling, in which a file that `path` or `*_path` names counts by its content."""
    contents = dict(section)
    for key, value in section.items():
        if key.rpartition("_")[2] == "path" and isinstance(value, str) and (found := companion_file(value)):
            contents[key] = [*map(fingerprint, files_of(found[0])), found[1]]
    return contents


def data_digest(sources: Iterable[Source]) -> str:
    return digest([[source.info.name, *map(fingerprint, source.info.files)] for source in sources])


@cache
def _fingerprint(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        if size <= _HASHED_WHOLE:
            return hashlib.file_digest(file, "sha256").hexdigest()
        start = file.read(2**16)
        file.seek(-(2**16), 2)
        return hashlib.sha256(start + file.read() + f"{size} {modified}".encode()).hexdigest()
