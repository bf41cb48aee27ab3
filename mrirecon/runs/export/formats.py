"""The `export` setting: results as NIfTI, BART's cfl, DICOM, PNG or GIF."""

from collections.abc import Collection, Mapping
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.evaluation.figures import grey
from mrirecon.runs.export.cfl import write_cfl
from mrirecon.runs.export.dicom import write_dicom
from mrirecon.runs.export.gif import write_gifs
from mrirecon.runs.export.nifti import write_nifti
from mrirecon.runs.export.plane_layout import PlaneLayout


def export(
    reconstruction_h5: Path,
    formats: Collection[str],
    bart_dimensions: Mapping[str, int] | None = None,
    from_dicom: bool = False,
) -> None:
    """Beside `NAME.h5`, write `NAME.nii.gz`, `NAME.cfl` and `.hdr`, `NAME.gif`, `NAME_dicom/` or `NAME_png/`.

    Args:
        bart_dimensions, from_dicom: of an input in one of these formats, whose export lies on the same axes.
    """
    stem = reconstruction_h5.with_suffix("")
    with h5py.File(reconstruction_h5, "r") as file:
        planes = PlaneLayout.of(file)
        if "nifti" in formats:
            write_nifti(Path(f"{stem}.nii.gz"), file["reconstruction"], planes)
        if "cfl" in formats:
            write_cfl(stem, file["image"], planes, bart_dimensions or {})
        if "dicom" in formats:
            write_dicom(Path(f"{stem}_dicom"), file["reconstruction"], planes, upright=not from_dicom)
        if "gif" in formats:
            write_gifs(stem, file, planes)
        if "png" in formats:
            _write_pngs(Path(f"{stem}_png"), file["reconstruction"])


def _write_pngs(folder: Path, magnitude: h5py.Dataset) -> None:
    """8-bit pictures on one grey scale, on which the brightest slice's 99.9th percentile is white."""
    white = max(float(np.percentile(plane, 99.9)) or float(plane.max()) for plane in magnitude) or 1.0
    digits = max(len(str(len(magnitude) - 1)), 3)
    for index, plane in enumerate(magnitude):
        with atomic_path(folder / f"{index:0{digits}}.png") as temporary:
            grey(plane.astype(np.float64), white).save(temporary, format="PNG")
