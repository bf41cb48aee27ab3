"""NIfTI-1, NIfTI-2 and Analyze images, plain or gzipped, in one file or a pair."""

import contextlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.detect import GZIP_SIGNATURE, Format, header_bytes, pair_header, stem
from mrirecon.data.formats.guards import check_count, check_size, sizes, voxel_size
from mrirecon.data.formats.images.stack import ImageStack
from mrirecon.data.formats.stored import NamedArray, RawArray, flattening_notes, position_of
from mrirecon.data.formats.unpacking import gunzip
from mrirecon.data.layout import FROM_NIFTI, Layout, of_planes
from mrirecon.data.source import SourceInfo

_AXES = ("y", "x", "slice", "time", "component", "axis 6", "axis 7")
_SPACES = range(1, 6)  # the scanner's coordinates, another image's, and three kinds of template
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the header's unit code: metres and microns
_MILLISECONDS = {8: 1000.0, 16: 1.0, 24: 0.001}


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
    apart = pair_header(path)
    with path.open("rb") as file:
        packed = path.suffix.lower() == ".gz" if apart else file.read(2) == GZIP_SIGNATURE
    header = _parsed(header_bytes(apart or path))
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if dtype.kind not in "iufc" or len(shape) < 2 or min(shape[:2]) < 2:
        raise DataError(f"it holds {sizes(shape)} values of type {dtype}, not grey-value slices on its first two axes.")
    check_size(shape[:3])
    offset = max(header.get_data_offset(), 0 if apart else header.single_vox_offset)
    stored = RawArray(path, shape, dtype, offset, column_major=True, unpack=gunzip if packed else None)
    array = NamedArray(stored, _AXES[: len(shape)])
    others = array.others(("y", "x"))
    check_count(count := math.prod(others.values()))
    if not packed:
        stored.check_length(path.stat().st_size)
    scale = _MILLIMETRES.get(int(header.get("xyzt_units", 0)) % 8, 1.0)
    y, x, thickness = (abs(float(size)) * scale for size in header["pixdim"][1:4])
    info = SourceInfo(
        name=stem(path),
        format=str(Format.NIFTI) if "sform_code" in header.keys() else "Analyze",  # noqa: SIM118
        count=count,
        files=(path, apart) if apart else (path,),
        axes=tuple(array.sizes.items()),
        notes=tuple(flattening_notes(others)),
        voxel_size=voxel_size(thickness, y, x),
        simulated=True,
        layout=_timed(_layout(header, others, scale), header),
    )
    slope, intercept = header.get_slope_inter()
    return NiftiStack(info, array, slope or 1.0, intercept or 0.0)


def _timed(layout: Layout, header: Any) -> Layout:
    step = float(header["pixdim"][4]) * _MILLISECONDS.get(int(header.get("xyzt_units", 0)) & 0x38, 0)
    if "frame" not in layout.axes or not 0 < step < math.inf:
        return layout
    return replace(layout, times=round(step, 4) * layout.places[:, layout.axes.index("frame")])


def _parsed(start: bytes) -> Any:
    import nibabel

    kind: Any = nibabel.Spm2AnalyzeHeader
    if start[4:7] in (b"n+2", b"ni2") or start[344:347] in (b"n+1", b"ni1"):
        kind = nibabel.Nifti2Header if start[4:7] in (b"n+2", b"ni2") else nibabel.Nifti1Header
    return kind(start[: kind.sizeof_hdr], check=False)


def _layout(header: Any, counts: dict[str, int], scale: float) -> Layout:
    """The sform goes before the qform. Analyze's orientation codes are too often wrong to be used."""
    from nibabel.spatialimages import HeaderDataError

    layout = Layout.regular(counts)
    for name in ("sform", "qform"):
        if (space := int(header.get(f"{name}_code", 0))) in _SPACES:
            header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
            with contextlib.suppress(ValueError, HeaderDataError):
                affine = np.diag([scale] * 3 + [1]) @ FROM_NIFTI @ getattr(header, f"get_{name}")()[:, [2, 0, 1, 3]]
                if np.isfinite(affine).all() and np.linalg.det(affine):
                    return Layout.regular(counts, of_planes(affine, layout.sizes["slice"])[layout.places[:, -1]], space)
    return layout
