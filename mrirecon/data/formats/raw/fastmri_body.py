"""fastMRI's prostate and breast files, whose `kspace` has five axes."""

from dataclasses import dataclass, replace

import h5py
import numpy as np
import torch

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.arrays.scans import open_stack
from mrirecon.data.formats.coverage import cartesian_measurement
from mrirecon.data.formats.guards import FileSource, check_count, check_size, to_tensor, voxel_size
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.raw.ismrmrd_header import EncodingHeader
from mrirecon.data.formats.raw.oversampling import crop_readout
from mrirecon.data.formats.raw.readouts import EPI
from mrirecon.data.formats.stored import NamedArray, StoredArray
from mrirecon.data.source import SourceInfo
from mrirecon.physics.fourier import resize

_PLANE = ("coil", "y", "x")
# As published with the breast data.
_SPOKES_AND_SAMPLES, _PARTITIONS, _PLANES = (288, 640), 83, 192


@dataclass
class ProstateFile(FileSource):
    """A fastMRI prostate file. `lines` is the size of the phase axis once it is padded to square pixels."""

    info: SourceInfo
    kspace: NamedArray
    calibration: NamedArray | None
    lines: int
    crop: tuple[int, int]

    def coils(self, index: int) -> int:
        return self.kspace.sizes["coil"]

    def load(self, index: int) -> Scan:
        averages = to_tensor(self.kspace.read(("average", *_PLANE), {"slice": index}), f"slice {index}", copy=False)
        hits = torch.from_numpy(averages.numpy().any(axis=(1, 2)).sum(0))
        measured = cartesian_measurement(*self._on_grid(averages.sum(0) / hits.clamp_min(1)))
        if self.calibration is not None and not measured.fully_sampled:
            lines = to_tensor(self.calibration.read(_PLANE, {"slice": index}), f"the calibration of slice {index}")
            measured = replace(measured, calibration=self._on_grid(lines)[0])
        return Scan(measured, self.crop)

    def _on_grid(self, kspace: torch.Tensor) -> tuple[torch.Tensor, np.ndarray]:
        kspace = resize(kspace, (rows := self.kspace.sizes["y"], self.lines))
        return crop_readout(kspace, np.tile(kspace.numpy().any(axis=(0, 1)), (rows, 1)), self.crop[0])


def open_prostate(info: SourceInfo, arrays: dict[str, StoredArray], header: EncodingHeader | None) -> ProstateFile:
    if "coil_sens_maps" in arrays or (header and header.trajectory == "epi"):
        raise DataError(f"{EPI} Of fastMRI's prostate files, the T2-weighted ones (AXT2) can be read.")
    kspace = NamedArray(arrays["kspace"], ("average", "slice", *_PLANE))
    averages, count, coils, rows, lines = kspace.stored.shape
    check_count(count)
    check_size((averages, coils, rows, lines))
    published, stored = arrays.get("reconstruction_rss"), arrays.get("calibration_data")
    height, width = published.shape[-2:] if published else header.recon.matrix[1:] if header else (rows, lines)
    padded = lines if (height, width) == (rows, lines) else max(rows, lines)
    fits = stored is not None and len(stored.shape) == 4 and stored.shape[:2] == (count, coils)
    calibration = NamedArray(stored, ("slice", *_PLANE)) if stored and fits else None
    note = (
        f"Merged its {averages} averages, which hold alternate lines. The reference is their image, and not the file's "
        "reconstruction_rss, which is a mean of GRAPPA images, stored upside down."
    )
    voxel = voxel_size(header.recon.pixel[0], *[header.encoded.pixel[1]] * 2) if header else None
    info = replace(info, count=count, axes=tuple(kspace.sizes.items()), notes=(note,), voxel_size=voxel)
    return ProstateFile(info, kspace, calibration, lines=padded, crop=(min(height, rows), min(width, padded)))


def is_breast(file: h5py.File) -> bool:
    """Whether this is a fastMRI breast file. These have no header."""
    kspace = file.get("kspace")
    if not isinstance(kspace, h5py.Dataset) or kspace.ndim != 5 or len(kspace) != 2 or kspace.dtype.kind != "f":
        return False
    return "temptv" in file or kspace.shape[1:3] == _SPOKES_AND_SAMPLES or "fastmri_breast" in file.filename.lower()


def open_breast(info: SourceInfo, stored: StoredArray) -> FileSource:
    array = NamedArray(stored, ("complex", "spoke", "sample", "coil", "z"))
    info = replace(info, notes=("All spokes make one image, so it is a mean over the passage of the contrast agent.",))
    options = ReadOptions(angle_step="golden", oversampling=2)
    return open_stack(info, array, options, _PLANES if array.sizes["z"] == _PARTITIONS else None)
