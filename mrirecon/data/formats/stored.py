"""Arrays on disk that are read a part at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.axis_choice import key_of
from mrirecon.data.formats.guards import check_size, sizes
from mrirecon.data.formats.unpacking import Unpack, unpacked

Selection = tuple[int | slice, ...]
"""For each axis, one index or `slice(None)`."""

_WINDOW_BYTES = 2**24
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"))


class StoredArray(ABC):
    """A numeric array in a file. It keeps no file open.

    Attributes:
        shape: as the program that wrote it shows it.
    """

    shape: tuple[int, ...]

    @property
    def backwards(self) -> bool:
        """Whether its last axis is the slowest in the file."""
        return bool(getattr(self, "column_major", False) or getattr(self, "reverse", False))

    @abstractmethod
    def fetch(self, selection: Selection) -> np.ndarray:
        """The selected values as they are stored."""

    def read(self, selection: Selection | None = None) -> np.ndarray:
        """The selected values, with compound (real, imaginary) records made complex."""
        selection = (slice(None),) * len(self.shape) if selection is None else selection
        check_size([size for size, part in zip(self.shape, selection, strict=True) if isinstance(part, slice)])
        values = np.asarray(self.fetch(selection))
        if parts := _complex_fields(values.dtype):
            return join_complex(values[parts[0]], values[parts[1]])
        return values

    def is_complex(self) -> bool:
        return np.iscomplexobj(self.read((0,) * len(self.shape)))


def is_numeric(dtype: np.dtype, flags: bool = False) -> bool:
    """With `flags`, true and false count as numbers, as they do in a mask."""
    return dtype.kind in ("iufcb" if flags else "iufc") or _complex_fields(dtype) is not None


def join_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return real + np.complex64(1j) * imaginary


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _COMPLEX_FIELDS:
        if set(names) == {real, imaginary}:
            return names[real], names[imaginary]
    return None


@dataclass(frozen=True)
class RawArray(StoredArray):
    """Values that lie one after another from `offset` on, in the file or in what `unpack` makes of it."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    column_major: bool = False
    unpack: Unpack | None = None

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_length(self, length: int) -> None:
        if length < self.end:
            raise DataError(
                f"it is cut short: {sizes(self.shape)} values need {self.end} bytes, but there are {length}. "
                "Copy or export it again."
            )

    def fetch(self, selection: Selection) -> np.ndarray:
        with nullcontext(unpacked(self.path, self.unpack)) if self.unpack else self.path.open("rb") as file:
            self.check_length(file.seek(0, 2))
            if self.column_major:
                return self._gather(file, self.offset, self.shape[::-1], selection[::-1]).T
            return self._gather(file, self.offset, self.shape, selection)

    def _gather(self, file: IO[bytes], offset: int, shape: tuple[int, ...], selection: Selection) -> np.ndarray:
        """Copy from small memory maps, so that a slice strewn over the whole file does not make all of it resident."""
        step = math.prod(shape[1:]) * self.dtype.itemsize
        if shape and isinstance(selection[0], int):
            return self._gather(file, offset + selection[0] * step, shape[1:], selection[1:])
        if not shape:
            return np.array(np.memmap(file, self.dtype, "r", offset, (1,))[0])
        if step > _WINDOW_BYTES:
            rows = (self._gather(file, offset + row * step, shape[1:], selection[1:]) for row in range(shape[0]))
            return np.stack(list(rows))
        parts, count = [], _WINDOW_BYTES // step
        for row in range(0, shape[0], count):
            window = np.memmap(file, self.dtype, "r", offset + row * step, (min(count, shape[0] - row), *shape[1:]))
            parts.append(np.array(window[selection]))
        return np.concatenate(parts)


@dataclass(frozen=True)
class SplitArray(StoredArray):
    """An array in which one axis is read as two, the second one fastest."""

    stored: StoredArray
    axis: int
    shape: tuple[int, ...]

    def fetch(self, selection: Selection) -> np.ndarray:
        before, pair, after = selection[: self.axis], selection[self.axis :][:2], selection[self.axis + 2 :]
        values, at = self.stored.fetch((*before, slice(None), *after)), sum(isinstance(item, slice) for item in before)
        values = values.reshape(*values.shape[:at], *self.shape[self.axis :][:2], *values.shape[at + 1 :])
        return values[(*[slice(None)] * at, *pair)]


@dataclass(frozen=True)
class NamedArray:
    """A stored array with a name for each axis. Axes of size 1 may have the empty name."""

    stored: StoredArray
    names: tuple[str, ...]

    @classmethod
    def on_long_axes(cls, stored: StoredArray, names: Sequence[str]) -> Self:
        """Give `names` to the axes longer than 1."""
        remaining = iter(names)
        return cls(stored, tuple(next(remaining) if size > 1 else "" for size in stored.shape))

    @property
    def sizes(self) -> dict[str, int]:
        return {name: size for name, size in zip(self.names, self.stored.shape, strict=True) if name}

    def others(self, wanted: Sequence[str]) -> dict[str, int]:
        """The axes that `read` needs a position on, slowest first: slices count fastest."""
        found = {name: size for name, size in self.sizes.items() if name not in (*wanted, "complex") and size > 1}
        return dict(sorted(found.items(), key=lambda item: item[0] == "slice"))

    def read(self, wanted: Sequence[str], position: Mapping[str, int]) -> np.ndarray:
        """The axes `wanted`, in that order and of size 1 where absent, at `position` (or 0) on the other axes."""
        kept = [name for name in self.names if name in (*wanted, "complex")]
        sizes = self.sizes
        selection = tuple(
            slice(None) if name in kept else position.get(name, 0) if sizes.get(name, 1) > 1 else 0
            for name in self.names
        )
        values = self.stored.read(selection)
        if "complex" in kept:
            values = join_complex(*np.moveaxis(values, kept.index("complex"), 0))
            kept.remove("complex")
        values = values.transpose([kept.index(name) for name in wanted if name in kept])
        return values.reshape([sizes.get(name, 1) for name in wanted])


def position_of(index: int, counts: Mapping[str, int]) -> dict[str, int]:
    """Where scan number `index` lies on axes that were flattened, the last one fastest."""
    return dict(zip(counts, map(int, np.unravel_index(index, tuple(counts.values()))), strict=True)) if counts else {}


def flattening_notes(counts: Mapping[str, int]) -> list[str]:
    if set(counts) <= {"slice"}:
        return []
    axes = " × ".join(f"{name} ({size})" for name, size in counts.items())
    order = ", the last axis fastest." if len(counts) > 1 else "."
    keys = [f"dataset.{key}" for name in counts if (key := key_of(name))]
    return [f"Numbered {axes} as consecutive slices{order}" + (f" Choose with {' or '.join(keys)}." if keys else "")]
