"""A run's identity: its settings, every file or folder that they name, a lab's code, and the weights."""

from __future__ import annotations

import glob
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_origin

from mrirecon.config.options import PARTS
from mrirecon.config.own import is_own, own_types
from mrirecon.core.errors import DataError
from mrirecon.core.files import stamp
from mrirecon.core.own_code import code_files, import_class
from mrirecon.data.formats.arrays.variables import companion_file, files_of
from mrirecon.data.source import Source

_HASHED_WHOLE = 2**28  # bytes; a larger file is known by its size, its time and its two ends
_NAME = re.compile(r"[^./~]|^\./$")  # a lone dot or slash is more likely a separator than a folder
_DESTINATION = re.compile(
    r"(out|output|result|log|loss|cache|save|snapshot|plot|tensorboard|debug|tmp|temp|scratch)s?"
    r"(_?(path|dir|folder|file|to))?"
)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(path: Path) -> str:
    try:
        return _fingerprint(path.absolute(), stamp(path))
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error


def data_digest(sources: Iterable[Source]) -> str:
    return digest([[source.info.name, *map(fingerprint, source.info.files)] for source in sources])


def with_contents(group: str, section: Mapping[str, Any], found: list[Path] | None = None) -> dict[str, Any]:
    """A group's settings, in which each file, folder or glob counts by its content. They are added to `found`.

    Of a shipped option those are named by `path` or `*_path`. Of a lab's class they are named by any key, at any depth,
    but one such as `log_dir` that says where to write, or one that the class lists in `writes`.
    A data set's `path` counts through its scans.
    """

    def contents(key: str, value: Any) -> Any:
        if _DESTINATION.fullmatch(str(key)):
            return value
        if isinstance(value, dict):
            return {name: contents(name, item) for name, item in value.items()}
        if isinstance(value, list):
            return [contents(key, item) for item in value]
        files, names = _named(value) if isinstance(value, str) and _NAME.search(value) else ([], None)
        if found is not None:
            found.extend(files)
        return [*map(fingerprint, files), names] if files else value

    if is_own(section):
        keys = {key for key, kind in own_types(group, section).items() if get_origin(kind) is not Literal}
        keys -= set(getattr(import_class(section["_target_"], or_function=True), "writes", ()))
    else:
        keys = {key for key in section if key.rpartition("_")[2] == "path"}
    keys -= {"path"} if group == "dataset" else set()
    return {key: contents(key, value) if key in keys else value for key, value in section.items()}


@dataclass(frozen=True)
class Watch:
    """A watch on the files behind an identity, with the contents that it was computed from.

    Attributes:
        inputs: those of each input.
        shared: those that all results depend on.
        loaded: a lab's modules that this process has imported, and that an edit can therefore no longer reach.
    """

    inputs: Mapping[str, Mapping[Path, str]]
    shared: Mapping[Path, str]
    loaded: frozenset[Path]

    @classmethod
    def of(cls, tree: Mapping[str, Any], sources: Iterable[Source], others: Iterable[Path] = ()) -> Watch:
        named, code = list(others), dict[str, Path]()
        for group in ("method", "sampling", "dataset", *(part for part in PARTS if part in tree)):
            with_contents(group, tree[group], named)
            code |= code_files(tree[group]["_target_"]) if is_own(tree[group]) else {}
        inputs: dict[str, dict[Path, str]] = {}
        for info in (source.info for source in sources):
            inputs.setdefault(info.name, {}).update({file: fingerprint(file) for file in info.files})
        loaded = frozenset(file for module, file in code.items() if module in sys.modules)
        return cls(inputs, {file: fingerprint(file) for file in (*named, *code.values())}, loaded)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process imports the modules anew."""
        return Watch, (self.inputs, self.shared, frozenset())

    def check(self, name: str | None = None) -> None:
        """Raises if a file of this input, or of any, or a shared one has changed."""
        for files in (self.shared, *(self.inputs.values() if name is None else [self.inputs[name]])):
            for file in (file for file, then in files.items() if file not in self.loaded and fingerprint(file) != then):
                raise DataError(
                    f"{file} changed during the run, which stops so as not to mix results. What was finished before "
                    "is kept. Run the command again; if it names an output, put the file back or choose another. If "
                    "your own class writes this file, name its key in the class, as in: writes = ('history_file',)"
                )


def _named(text: str) -> tuple[list[Path], Any]:
    """The files that a text names, and what else tells them apart: a variable, or their names within a folder."""
    root = Path(os.path.expanduser(text))  # noqa: PTH111  # pathlib raises for a text such as ~5
    if os.path.isdir(root):  # noqa: PTH112  # and for one that is too long for a name
        files = []
        for folder, folders, names in os.walk(root):
            is_run = "run.json" in names and Path(folder) != root
            folders[:] = [] if is_run else [name for name in folders if not name.startswith((".", "__pycache__"))]
            files += [] if is_run else [Path(folder, name) for name in names if not name.startswith(".")]
        files = sorted(filter(Path.is_file, files))
        return files, [file.relative_to(root).as_posix() for file in files]
    if one := companion_file(text):
        return list(files_of(one[0])), one[1]
    files = sorted(filter(Path.is_file, map(Path, glob.iglob(str(root), recursive=True)))) if "*" in text else []  # noqa: PTH207
    return files, [file.name for file in files]


@cache
def _fingerprint(path: Path, state: object) -> str:
    status = path.stat()
    with path.open("rb") as file:
        if status.st_size <= _HASHED_WHOLE:
            return hashlib.file_digest(file, "sha256").hexdigest()
        start = file.read(2**16)
        file.seek(-(2**16), 2)
        return hashlib.sha256(start + file.read() + f"{status.st_size} {status.st_mtime_ns}".encode()).hexdigest()
