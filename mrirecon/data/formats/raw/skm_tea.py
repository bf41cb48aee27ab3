"""SKM-TEA's raw-data files: `kspace` of (x, ky, kz, echo, coil) in hybrid space, as its readout is transformed."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.arrays.hdf5 import hdf5_arrays
from mrirecon.data.formats.coverage import cartesian_measurement
from mrirecon.data.formats.detect import stem
from mrirecon.data.formats.guards import FileSource, check_count, sizes, to_tensor
from mrirecon.data.formats.stored import NamedArray, StoredArray, flattening_notes
from mrirecon.data.layout import Layout
from mrirecon.data.source import SourceInfo

_VOLUME = ("slice", "y", "x")


def is_skm_tea(file: h5py.File) -> bool:
    return all(getattr(file.get(key), "ndim", 0) == 5 for key in ("kspace", "maps", "target"))


@dataclass(frozen=True)
class ScanWithMasks(Scan):
    """A scan with its file's own undersampling masks, by their R."""

    masks: dict[float, StoredArray] = field(default_factory=dict)


@dataclass
class SkmTeaFile(FileSource):
    info: SourceInfo
    kspace: NamedArray
    maps: NamedArray | None
    target: NamedArray | None
    echoes: list[int]
    masks: dict[float, StoredArray]

    def coils(self, index: int) -> int:
        return self.kspace.sizes["coil"]

    def load(self, index: int) -> Scan:
        echo, plane = divmod(index, self.kspace.sizes["slice"])
        position = {"echo": self.echoes[echo], "slice": plane}
        measured = cartesian_measurement(to_tensor(self.kspace.read(("coil", "y", "x"), position), f"slice {index}"))
        if self.maps is not None:
            maps = to_tensor(self.maps.read(("coil", "y", "x"), position), f"the maps of slice {index}")
            measured = replace(measured, maps=maps)
        if self.target is None:
            return ScanWithMasks(measured, masks=self.masks)
        target = np.abs(self.target.read(("y", "x"), position))
        reference = to_tensor(target, f"the target of slice {index}", np.float32)
        return ScanWithMasks(measured, reference=reference, masks=self.masks)


def open_skm_tea(path: Path, echo: int | None = None) -> SkmTeaFile:
    """Open a SKM-TEA file: one echo, or with `None` all of them, one after the other."""
    arrays = hdf5_arrays(path, flags=True)
    stored = arrays.get("kspace")
    if stored is None or len(stored.shape) != 5 or not stored.is_complex():
        raise DataError("it has no complex 'kspace' of (x, ky, kz, echo, coil) as SKM-TEA has. Try dataset=file.")
    kspace = NamedArray(stored, (*_VOLUME, "echo", "coil"))
    slices, echoes = stored.shape[0], stored.shape[3]
    check_count(slices * echoes)
    if echo is not None and echo >= echoes:
        raise ConfigError(f"dataset.echo={echo} does not exist: its echoes are 0 to {echoes - 1}.")
    chosen = list(range(echoes)) if echo is None else [echo]
    maps, target = _companion(arrays, "maps", "coil", kspace), _companion(arrays, "target", "echo", kspace)
    notes = ["Slices are taken along the readout, which the file holds in image space."]
    notes += flattening_notes({"echo": echoes, "slice": slices}) if len(chosen) > 1 else [f"Read echo {chosen[0]}."]
    notes += ["The coil maps are the file's own."] if maps else []
    notes += ["The file's target is a SENSE image, so it is the reference only with combine=sense."] if target else []
    info = SourceInfo(
        stem(path),
        "SKM-TEA",
        count=slices * len(chosen),
        files=(path,),
        axes=tuple(kspace.sizes.items()),
        notes=tuple(notes),
    )
    layout = Layout.regular({"echo": len(chosen), "slice": slices})
    rates = {key: re.fullmatch(r"masks/poisson_(\d+\.?\d*)x", key) for key in arrays}
    masks = {float(rate[1]): arrays[key] for key, rate in rates.items() if rate}
    return SkmTeaFile(replace(info, layout=layout, projected_reference=True), kspace, maps, target, chosen, masks)


def _companion(arrays: dict[str, StoredArray], key: str, fourth: str, kspace: NamedArray) -> NamedArray | None:
    if key not in arrays:
        return None
    names, shape = (*_VOLUME, fourth), arrays[key].shape
    if len(shape) != 5 or shape[:4] != tuple(kspace.sizes[name] for name in names):
        raise DataError(f"its '{key}' of {sizes(shape)} does not fit its k-space of {sizes(kspace.stored.shape)}.")
    return NamedArray(arrays[key], (*names, "map"))
