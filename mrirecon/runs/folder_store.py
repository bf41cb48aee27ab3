"""The pipeline's store on disk: a file for each finished slice or plane and each fit, in a run's `unfinished`."""

import json
import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from mrirecon.core import storage
from mrirecon.core.atomic import atomic_path, writing
from mrirecon.core.errors import DataError
from mrirecon.core.origin import Key
from mrirecon.pipeline.result import IMAGES, Record, Result, Solved
from mrirecon.pipeline.store import Scratch
from mrirecon.runs.folder import RunFolder

log = logging.getLogger(__name__)

_FIT = "checkpoint of a fit"
STORED_IMAGES = {"reconstruction" if name == "magnitude" else name: name for name in IMAGES}
"""A `Result`'s images by their stored names. They are stacked as (slice, y, x), and other arrays as (scan, ...)."""


@dataclass(frozen=True)
class _FitSlot:
    path: Path
    check: Callable[[], None]

    def load(self) -> dict[str, Any] | None:
        try:
            return storage.load(self.path, _FIT) if self.path.is_file() else None
        except DataError as error:
            log.warning(f"{error} That fit starts again.")
            return None

    def save(self, state: dict[str, Any]) -> None:
        self.check()
        storage.save(self.path, _FIT, state)


@dataclass(frozen=True)
class FolderStore:
    """`check` is called with an input's name before each of its results is stored, and raises if that is stale."""

    folder: RunFolder
    keeps_fields: bool
    check: Callable[[str], None]

    def scans(self, name: str) -> Path:
        return self.folder.unfinished / f"{name}.scans"

    def summary(self, name: str) -> Path:
        """It takes the place of an input's scans once they are gathered."""
        return self.folder.unfinished / f"{name}.json"

    def path(self, key: Key) -> Path:
        name, *volume, index = key
        return self.scans(name).joinpath(*(f"{number}.planes" for number in volume), f"{index}.npz")

    def has(self, key: Key) -> bool:
        return self.path(key).is_file() or self.summary(key[0]).is_file()

    def put(self, key: Key, solved: Solved) -> None:
        self.check(key[0])
        result = solved.result
        if self.keeps_fields and result.field is not None:
            result.field.save(self.folder.path / "fields" / f"{'_'.join(map(str, key))}.pt")
        tensors = {stored: getattr(result, name) for stored, name in STORED_IMAGES.items()}
        tensors |= {"maps": result.maps, "mask": solved.mask, "trajectory": solved.trajectory}
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if tensor is not None}
        arrays |= {"loss": np.array(solved.losses, np.float32)} if solved.losses else {}
        arrays |= {"curve": np.array(solved.curve, np.float64)} if solved.curve else {}  # None becomes NaN
        with atomic_path(self.path(key)) as temporary:
            np.savez(temporary, facts=json.dumps(asdict(solved.record)), **arrays)
        shutil.rmtree(self._samples(key), ignore_errors=True)
        self.forget_fits(key)

    def get(self, key: Key) -> Solved:
        """Without its maps."""
        with np.load(self.path(key)) as piece:
            images = {
                name: torch.from_numpy(piece[stored]) for stored, name in STORED_IMAGES.items() if stored in piece
            }
            mask = torch.from_numpy(piece["mask"]) if "mask" in piece else None
            return Solved(Result(**images), Record(**json.loads(str(piece["facts"]))), mask)  # type: ignore[arg-type]

    def record(self, key: Key) -> Record:
        with np.load(self.path(key)) as piece:
            return Record(**json.loads(str(piece["facts"])))

    def scratch(self, key: Key, name: str) -> Scratch:
        with writing(path := self._samples(key) / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"")
        return partial(_opened, path)

    def fit_slot(self, key: Key, number: int) -> _FitSlot:
        return _FitSlot(self.path(key).with_suffix(".fits") / f"{number}.pt", partial(self.check, key[0]))

    def forget_fits(self, key: Key) -> None:
        shutil.rmtree(self.path(key).with_suffix(".fits"), ignore_errors=True)

    def _samples(self, key: Key) -> Path:
        return self.path(key).with_suffix(".planes") / "samples"


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    with writing(path), path.open("r+b") as file:
        yield file
