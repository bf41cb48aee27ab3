"""A data set whose files a lab's own class reads."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from mrirecon.core.errors import DataError
from mrirecon.core.files import stamp
from mrirecon.core.kinds import Slices
from mrirecon.core.own_code import build, name_of, their_code
from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.formats.paths import find_inputs, open_each, rename_uniquely
from mrirecon.data.source import Source, SourceInfo, select_slices

_last_read: list[tuple[object, Sequence[Any]]] = []
"""One file's scans are kept, since its slices are mostly wanted one after the other."""


@dataclass(eq=False)
class _Reader:
    """An instance of the lab's class for each process, so that none shares what another has open."""

    kind: type
    settings: Mapping[str, Any]
    _made: tuple[int, Any] | None = None

    @property
    def own(self) -> Any:
        if self._made is None or self._made[0] != os.getpid():
            self._made = os.getpid(), build(self.kind, self.settings)
        return self._made[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reader, (self.kind, self.settings)

    def __repr__(self) -> str:
        return f"{id(self.kind)} {self.settings}"


@dataclass(frozen=True)
class OwnDataset:
    """A lab's data set, whose class's `read(path)` gives a file's scans. It may have `pattern` and `subject(path)`."""

    reader: _Reader
    path: str | None
    slices: Slices

    @classmethod
    def of(cls, kind: type, settings: Mapping[str, Any], path: str | None, slices: Slices) -> OwnDataset:
        return cls(_Reader(kind, settings), path, slices)

    def open(self) -> list[Source]:
        return rename_uniquely(open_each(self._files(), self._open))

    def _files(self) -> list[Path]:
        folder, pattern = Path(self.path or "").expanduser(), getattr(self.reader.own, "pattern", "*")
        if not self.path or not folder.is_dir():
            return find_inputs(self.path)
        files = sorted(file for file in folder.glob(pattern) if file.is_file() and not file.name.startswith("."))
        if not files:
            raise DataError(f"{folder} holds no files like {pattern}. Check dataset.path.")
        return files

    def _open(self, path: Path) -> Source:
        source = _OwnSource(self.reader, path)
        chosen = select_slices(self.slices, source.info)
        source.read(chosen[len(chosen) // 2])
        return source


class _OwnSource(Source):
    def __init__(self, reader: _Reader, path: Path) -> None:
        self._reader, self._path, own = reader, path, reader.own
        with their_code(f"{name_of(own)}, on {path},"):
            subject = str(own.subject(path)) if hasattr(own, "subject") else None
        name = path.name.removesuffix(".gz").rpartition(".")[0] or path.name
        self.info = SourceInfo(name, name_of(own), len(self._scans()), (path,), subject=subject)

    def read(self, index: int) -> Scan:
        with their_code(f"{name_of(self._reader.kind)}, on {self._path},"):
            found = self._scans()[index]
        if not isinstance(found, Measurement):
            raise DataError(f"{name_of(self._reader.kind)}.read must give Measurements, not a {type(found).__name__}.")
        if not found.kspace.isfinite().all() or not found.kspace.any():
            raise DataError(
                f"{self._path}: slice {index} is all zero, or not all finite. Leave it out with dataset.slices."
            )
        kspace = found.kspace.to("cpu", torch.complex64).resolve_conj()
        mask = None if found.mask is None else found.mask.cpu() != 0
        maps = None if found.maps is None else found.maps.to("cpu", torch.complex64)
        trajectory = None if found.trajectory is None else found.trajectory.cpu().float()
        kspace = kspace if mask is None else kspace * mask
        acquired = replace(found, kspace=kspace, mask=mask, maps=maps, trajectory=trajectory, crop=None)
        return Scan(acquired, found.crop, name=self._path.name)

    def _scans(self) -> Sequence[Any]:
        key = self._reader, os.getpid(), self._path, stamp(self._path)
        if not _last_read or _last_read[0][0] != key:
            _last_read.clear()
            try:
                with their_code(f"{name_of(self._reader.kind)}, on {self._path},"):
                    found = self._reader.own.read(self._path)
                    lazy = hasattr(found, "__len__") and hasattr(found, "__getitem__")
                    scans = found if lazy else list(found) if hasattr(found, "__iter__") else [found]
            except DataError as error:
                raise DataError(f"{self._path}: {error}") from error
            if not len(scans):
                raise DataError(f"{self._path}: {name_of(self._reader.kind)}.read finds no scan in it.")
            _last_read.append((key, scans))
        return _last_read[0][1]
