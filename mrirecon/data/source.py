"""What a data set is made of: sources that are read one slice at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Slices
from mrirecon.core.scan import Scan


@dataclass(frozen=True)
class SourceInfo:
    """What is known of a source before its samples are read. It never holds a patient identifier.

    Attributes:
        name: the input's stem, unique within a data set. Outputs are named after it.
        format: for people, such as `BART cfl`.
        count: how many scans (slices, or 3D volumes) `read` can return.
        files: every file that the scans are read from. The first is the one that the user named.
        axes: the stored array's named axes and their sizes, in the file's order.
        notes: what was inferred or done to the data, a sentence each. They are shown to the user.
        voxel_size: millimetres along `(slice, y, x)` of the output, if the file says.
        subject: an opaque key that is equal for sources from one person, if the file says.
        simulated: whether k-space was computed from images.
    """

    name: str
    format: str
    count: int
    files: tuple[Path, ...] = ()
    axes: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()
    voxel_size: tuple[float, float, float] | None = None
    subject: str | None = None
    simulated: bool = False


class Source(ABC):
    """One input. It keeps no file open between calls, so it can be pickled for worker processes."""

    info: SourceInfo

    @abstractmethod
    def read(self, index: int) -> Scan:
        """Scan number `index`, as complex64 tensors on the CPU."""

    def read_varied(self, index: int, seed: int | None) -> Scan:
        """For training: the same anatomy, with whatever is simulated about it drawn anew from `seed`."""
        return self.read(index)

    def coils(self, index: int) -> int:
        """The coil count of scan number `index`. A source that can tell without reading it does so."""
        return self.read(index).acquired.coils

    def chosen(self, slices: Slices) -> list[int]:
        """The scans that `dataset.slices` selects."""
        return select_slices(slices, self.info)


class Dataset(Protocol):
    """A frozen dataclass of the `dataset.*` settings."""

    @property
    def slices(self) -> Slices: ...

    def open(self) -> list[Source]:
        """Check every input and return them in a fixed order, or raise one error that names each bad one."""
        ...


Selection = list[tuple[Source, list[int]]]
"""Sources, each with the indices of its chosen scans."""

_remembered: dict[tuple[str, Path], Selection] = {}


def select(dataset: Dataset, remember: bool = False) -> Selection:
    """Open a data set. With `remember`, the cells of a sweep have its files checked only once."""
    key = repr(dataset), Path.cwd()
    if remember and key in _remembered:
        return _remembered[key]
    selection = [(source, source.chosen(dataset.slices)) for source in dataset.open()]
    if remember:
        _remembered[key] = selection
    return selection


def select_slices(slices: Slices, info: SourceInfo) -> list[int]:
    """The indices that `dataset.slices` asks for, in the order given."""
    everything = range(info.count)
    if slices is None or slices == "all":
        return list(everything)
    if slices == "middle":
        return [info.count // 2]
    if isinstance(slices, str):
        chosen = list(everything[_parse_range(slices)])
    else:
        chosen = [slices] if isinstance(slices, int) else slices
    if not chosen or not all(-info.count <= index < info.count for index in chosen):
        raise ConfigError(f"dataset.slices={slices} does not fit {info.name}, whose slices are 0 to {info.count - 1}.")
    return list(dict.fromkeys(everything[index] for index in chosen))


def _parse_range(text: str) -> slice:
    try:
        bounds = [int(part) if part else None for part in text.split(":")]
    except ValueError:
        bounds = []
    if len(bounds) not in (2, 3) or bounds[2:] == [0]:
        raise ConfigError(f"dataset.slices={text} is not one of: 7, [3,5,8], 10:20, 0:40:5, middle, all.")
    return slice(*bounds)
