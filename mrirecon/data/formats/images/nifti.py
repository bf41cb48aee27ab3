"""NIfTI-1 and NIfTI-2 images, plain or gzipped."""

import gzip
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.detect import GZIP_SIGNATURE, Format, stem
from mrirecon.data.formats.guards import check_count, check_size, sizes, voxel_size
from mrirecon.data.formats.images.stack import ImageStack
from mrirecon.data.formats.stored import NamedArray, RawArray, flattening_notes, position_of
from mrirecon.data.formats.unpacking import gunzip
from mrirecon.data.source import SourceInfo

_AXES = ("y", "x", "slice", "time", "component", "axis 6", "axis 7")
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the header's unit code: metres and microns


@dataclass
class NiftiStack(ImageStack):
    info: SourceInfo
    array: NamedArray
    slope: float
    intercept: float

    def load(self, index: int) -> np.ndarray:
        values = self.array.read(("y", "x"), position_of(index, self.array.others(("y", "x"))))
        with np.errstate(all="ignore"):
            return values * self.slope + self.intercept


def open_nifti(path: Path) -> NiftiStack:
    import nibabel

    with path.open("rb") as file:
        packed = file.read(2) == GZIP_SIGNATURE
    with gzip.open(path) if packed else path.open("rb") as file:
        start = file.read(540)
    kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if dtype.kind not in "iufc" or len(shape) < 2 or min(shape[:2]) < 2:
        raise DataError(f"it holds {sizes(shape)} values of type {dtype}, not grey-value slices on its first two axes.")
    check_size(shape[:3])
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    stored = RawArray(path, shape, dtype, offset, column_major=True, unpack=gunzip if packed else None)
    array = NamedArray(stored, _AXES[: len(shape)])
    others = array.others(("y", "x"))
    check_count(count := math.prod(others.values()))
    if not packed:
        stored.check_length(path.stat().st_size)
    scale = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    y, x, thickness = (abs(float(size)) * scale for size in header["pixdim"][1:4])
    info = SourceInfo(
        stem(path),
        str(Format.NIFTI),
        count,
        (path,),
        tuple(array.sizes.items()),
        tuple(flattening_notes(others)),
        voxel_size(thickness, y, x),
        simulated=True,
    )
    slope, intercept = header.get_slope_inter()
    return NiftiStack(info, array, slope or 1.0, intercept or 0.0)
