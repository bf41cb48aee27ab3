"""Write a finished reconstruction again as NIfTI, BART cfl or PNG, one slice at a time and with no header text."""

import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path

VoxelSize = tuple[float, float, float] | None
"""Millimetres along `(slice, y, x)`."""


def export(
    reconstruction_h5: Path, formats: Sequence[Literal["nifti", "cfl", "png"]], voxel_size: VoxelSize = None
) -> None:
    """Beside `NAME.h5`, write `NAME.nii.gz` (magnitude), `NAME.cfl` and `.hdr` (complex) or `NAME_png/`."""
    stem = reconstruction_h5.with_suffix("")
    with h5py.File(reconstruction_h5, "r") as file:
        if "nifti" in formats:
            _write_nifti(Path(f"{stem}.nii.gz"), file["reconstruction"], voxel_size)
        if "cfl" in formats:
            _write_cfl(stem, file["image"])
        if "png" in formats:
            _write_pngs(Path(f"{stem}_png"), file["reconstruction"])


def _write_nifti(path: Path, magnitude: h5py.Dataset, voxel_size: VoxelSize) -> None:
    """As `(y, x, slice)`. The header claims no orientation, because none is known."""
    from nibabel import Nifti1Header, Nifti2Header

    count, height, width = magnitude.shape
    header = Nifti1Header() if max(magnitude.shape) < 2**15 else Nifti2Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape((height, width, count))
    if voxel_size is not None:
        header.set_zooms((*voxel_size[1:], voxel_size[0]))
        header.set_xyzt_units("mm")
    with (
        atomic_path(path) as temporary,
        temporary.open("wb") as raw,
        gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=raw, mtime=0) as file,
    ):
        header.write_to(file)
        for plane in magnitude:
            file.write(plane.astype(np.float32).tobytes("F"))


def _write_cfl(stem: Path, image: h5py.Dataset) -> None:
    """`y`, `x` and the slices are BART's axes 0, 1 and 2."""
    count, height, width = image.shape
    with atomic_path(Path(f"{stem}.hdr")) as header, atomic_path(Path(f"{stem}.cfl")) as samples:
        header.write_text(f"# Dimensions\n{height} {width} {count} 1 1\n", encoding="ascii", newline="\n")
        with samples.open("wb") as file:
            for plane in image:
                file.write(plane.astype("<c8").tobytes("F"))


def _write_pngs(folder: Path, magnitude: h5py.Dataset) -> None:
    """8-bit pictures on one grey scale, on which the brightest slice's 99.9th percentile is white."""
    from PIL import Image

    white = max(float(np.percentile(plane, 99.9)) or float(plane.max()) for plane in magnitude) or 1.0
    digits = max(len(str(len(magnitude) - 1)), 3)
    for index, plane in enumerate(magnitude):
        grey = (np.clip(plane.astype(np.float64) / white, 0, 1) * 255).round().astype(np.uint8)
        with atomic_path(folder / f"{index:0{digits}}.png") as temporary:
            Image.fromarray(grey).save(temporary, format="PNG")
