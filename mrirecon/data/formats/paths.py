"""Input paths: from `dataset.path` to the files it names, and from those to distinct output names."""

import glob
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

from mrirecon.core.errors import ConfigError, DataError, MriReconError
from mrirecon.core.grouping import grouped
from mrirecon.data.formats.detect import extension, samples_of, sibling, sniff
from mrirecon.data.formats.foreign import foreign_format
from mrirecon.data.formats.options import override
from mrirecon.data.source import SourceInfo


class Described(Protocol):
    info: SourceInfo


Input = TypeVar("Input", bound=Described)
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_FOLDERS = 20  # in which another vendor's files are looked for


def find_file(name: str | Path) -> Path | None:
    """The file that a name means. Of a pair it is the one with the samples. BART's also answers to its stem."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        return sibling(path, ".cfl") if len(path.name) < 250 else None
    return samples_of(path) or path


def find_inputs(pattern: str | None) -> list[Path]:
    """The files that a file name, folder or glob stands for, sorted."""
    if not pattern:
        raise ConfigError("dataset.path is not set. Name a file, a folder or a glob, as in dataset.path=scan.h5")
    named = Path(os.path.expanduser(pattern))  # noqa: PTH111
    try:
        if not os.path.isdir(named) and (file := find_file(named)):  # noqa: PTH112
            return [file]
        matches = [named] if named.is_dir() else list(map(Path, glob.glob(str(named), recursive=True)))  # noqa: PTH207
        entries = [entry for match in matches for entry in (match.iterdir() if match.is_dir() else [match])]
        files = sorted({find_file(entry) or entry for entry in entries if _is_input(entry)})
    except OSError as error:
        raise DataError(f"{pattern} cannot be opened: {error.strerror}.") from error
    if not matches:
        raise DataError(
            f"{pattern} does not exist, and matches no file. Check dataset.path (relative to {Path.cwd()})."
        )
    if not files:
        for entry in _some_files(entries):
            if kind_and_advice := foreign_format(entry):
                raise DataError(f"{entry} is {kind_and_advice}.")
        nested = any(entry.is_dir() for entry in entries)
        hint = f" To search its subfolders, use {override('path', named / '**')}" if nested else ""
        raise DataError(f"{pattern} holds no scans in a format that can be read.{hint}")
    return files


def _some_files(entries: list[Path]) -> list[Path]:
    """The readable files among these, and one level further down, where a study keeps its scans."""
    below = [item for entry in sorted(entries)[:_MOST_FOLDERS] for item in entry.glob("*")]
    return [path for path in (*sorted(entries), *below) if path.is_file() and os.access(path, os.R_OK)]


def _is_input(path: Path) -> bool:
    """Whether a file met in a folder is meant as a scan. One with a scan's extension is, even if it is damaged."""
    hidden = path.name.startswith((".", "~$")) or "__MACOSX" in path.parts
    if hidden or path.name.upper() == "DICOMDIR" or path.is_dir():
        return False
    try:
        return bool(extension(path)) or (path.is_file() and sniff(path) is not None)
    except Exception:  # unreadable, and nothing says that it is a scan
        return False


def open_each(items: Iterable[Item], opener: Callable[[Item], Result]) -> list[Result]:
    """Open them all, or raise one error that names each bad one."""
    opened, errors = [], []
    for item in items:
        try:
            opened.append(opener(item))
        except MriReconError as error:
            errors.append(error)
    if len(errors) > 1:
        listing = "".join(f"\n  {error}" for error in errors)
        raise DataError(f"{len(errors)} of {len(errors) + len(opened)} inputs cannot be used:{listing}")
    if errors:
        raise errors[0]
    return opened


def rename_uniquely(inputs: list[Input]) -> list[Input]:
    """Tell equal names apart, also on disks that ignore case: by folder, then by extension, then by number."""
    paths = [Path(os.path.abspath(item.info.files[0])) for item in inputs]  # noqa: PTH100 (keeps links, drops "..")
    names = [item.info.name for item in inputs]
    for group in _clashes(names):
        common = os.path.commonpath([paths[index].parent for index in group])
        for index in group:
            names[index] = "_".join([*paths[index].parent.relative_to(common).parts, names[index]])
    for group in _clashes(names):
        if len({extension(paths[index]) for index in group}) > 1:
            for index in group:
                names[index] += extension(paths[index]).replace(".", "_")
    while groups := _clashes(names):
        for number, index in enumerate(groups[0], 1):
            names[index] += f"_{number}"
    for item, name in zip(inputs, names, strict=True):
        item.info = replace(item.info, name=name)
    return inputs


def _clashes(names: list[str]) -> list[list[int]]:
    groups = grouped(range(len(names)), lambda index: names[index].casefold())
    return [group for group in groups if len(group) > 1]
