"""Data sets, and the sources that they are made of, which are read one slice at a time."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

from mrirecon.core.errors import ConfigError
from mrirecon.core.files import stamp
from mrirecon.core.kinds import Slices
from mrirecon.core.scan import Scan
from mrirecon.data.layout import Layout

log = logging.getLogger(__name__)

_MOST_NAMED = 5  # inputs that share a note


@dataclass(frozen=True)
class SourceInfo:
    """A source's metadata, known before its samples are read. It never holds a patient identifier.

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
        warnings: where the header and the samples disagree, or the image may be wrong.
        layout: where each scan belongs, unless they are plain slices of unknown position.
        kept: the scans that keys such as `dataset.echo` leave, if not all.
        centred: `dataset.centred` as it is read with, once or for each axis, if that key applies.
        projected_reference: whether its own reference is a projection on its maps, and no root sum of squares.
        maps_change: whether its frames or echoes come with coil maps of their own, and so can share none.
        bart_dimensions: of a BART file, the dimension of each axis of the image and of the layout.
        dwell_time: microseconds from sample to sample, if the file says.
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
    warnings: tuple[str, ...] = ()
    layout: Layout | None = None
    kept: tuple[int, ...] | None = None
    centred: tuple[str, ...] | None = None
    projected_reference: bool = False
    maps_change: bool = False
    bart_dimensions: tuple[tuple[str, int], ...] = ()
    dwell_time: float | None = None

    @cached_property
    def full_layout(self) -> Layout:
        return self.layout or Layout.regular({"slice": self.count})

    @property
    def scored_square(self) -> bool:
        """Whether scores keep to each slice's central square, as fastMRI does with its files."""
        return self.format.startswith("fastMRI")


class Source(ABC):
    """One input. It keeps no file open between calls, so it can be pickled for worker processes."""

    info: SourceInfo

    @abstractmethod
    def read(self, index: int) -> Scan:
        """Scan number `index`, as complex64 tensors on the CPU."""

    def read_varied(self, index: int, seed: int | None) -> Scan:
        """A scan for training: the same anatomy, with whatever is simulated about it drawn anew from `seed`."""
        return self.read(index)

    def coils(self, index: int) -> int:
        """The coil count of scan number `index`. A source that can tell without reading it does so."""
        return self.read(index).acquired.coils

    def chosen(self, slices: Slices) -> list[int]:
        """The scans that `dataset.slices` selects."""
        return select_slices(slices, self.info)


class Dataset(Protocol):
    """A data set: a frozen dataclass of the `dataset.*` settings."""

    @property
    def slices(self) -> Slices: ...

    def open(self) -> list[Source]:
        """Check every input and return them in a fixed order, or raise one error that names each bad one."""
        ...


Selection = list[tuple[Source, list[int]]]
"""Sources, each with the indices of its chosen scans."""

_remembered: dict[tuple[str, Path], tuple[Selection, object]] = {}


def select(dataset: Dataset, remember: bool = False) -> Selection:
    """Open a data set. With `remember`, the cells of a sweep have its files checked only once, unless they change."""

    def stamps(selection: Selection) -> object:
        return [stamp(file) for source, _ in selection for file in source.info.files]

    key = repr(dataset), Path.cwd()
    if remember and key in _remembered and stamps(_remembered[key][0]) == _remembered[key][1]:
        return _remembered[key][0]
    selection = [(source, source.chosen(dataset.slices)) for source in dataset.open()]
    if remember:
        _remembered[key] = selection, stamps(selection)
    return selection


def tell_findings(infos: Iterable[SourceInfo], notes: bool = True) -> None:
    """Log each warning, and with `notes` each note, once for all the inputs that have it."""
    found: dict[tuple[int, str], list[str]] = {}
    for info in infos:
        for level, texts in ((logging.INFO, info.notes if notes else ()), (logging.WARNING, info.warnings)):
            for text in texts:
                found.setdefault((level, text), []).append(info.name)
    for (level, text), names in found.items():
        log.log(level, f"{', '.join(names) if len(names) <= _MOST_NAMED else f'{len(names)} inputs'}: {text}")


def select_slices(slices: Slices, info: SourceInfo) -> list[int]:
    """The indices that `dataset.slices` asks for, in the order given, of those that the other keys keep."""
    if info.kept is not None and slices == "middle":
        return [info.kept[len(info.kept) // 2]]
    chosen = indices_within(slices, info.count, "dataset.slices")
    if not chosen:
        raise ConfigError(f"dataset.slices={slices} does not fit {info.name}, whose slices are 0 to {info.count - 1}.")
    kept = set(chosen if info.kept is None else info.kept)
    if kept.isdisjoint(chosen):
        raise ConfigError(
            f"dataset.slices={slices} numbers all scans of {info.name}, and names none that the other keys keep. To "
            "choose on the slice axis alone, use dataset.position."
        )
    return [index for index in chosen if index in kept]


def indices_within(wanted: Slices, size: int, key: str) -> list[int]:
    """What `key=wanted` names on an axis of this size. It is empty if that does not fit."""
    everything = range(size)
    if wanted is None or wanted == "all":
        return list(everything)
    if wanted == "middle":
        return [size // 2]
    if isinstance(wanted, str):
        return list(everything[_parse_range(wanted, key)])
    chosen = [wanted] if isinstance(wanted, int) else wanted
    fits = all(-size <= index < size for index in chosen)
    return list(dict.fromkeys(everything[index] for index in chosen)) if fits else []


def _parse_range(text: str, key: str) -> slice:
    try:
        bounds = [int(part) if part else None for part in text.split(":")]
    except ValueError:
        bounds = []
    if len(bounds) not in (2, 3) or bounds[2:] == [0]:
        raise ConfigError(f"{key}={text} is not one of: 7, [3,5,8], 10:20, 0:40:5, middle, all.")
    return slice(*bounds)
