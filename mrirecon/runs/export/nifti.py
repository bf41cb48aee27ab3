"""NIfTI: the magnitude as `(y, x, slice)`, with echoes, frames and the like on a fourth axis."""

import gzip
import logging
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path, write_json
from mrirecon.data.layout import FROM_NIFTI, is_orthonormal, volume_affine
from mrirecon.runs.export.plane_layout import PlaneLayout

log = logging.getLogger(__name__)

_SAME_PLACE = 0.01  # millimetres


def write_nifti(path: Path, magnitude: h5py.Dataset, planes: PlaneLayout) -> None:
    from nibabel import Nifti1Header, Nifti2Header

    grid = planes.grid()
    if grid is None:
        log.warning(f"{path.name} has no fourth axis, because its echoes or frames differ in their slices.")
    order = np.arange(len(magnitude))[None] if grid is None else grid.reshape(-1, grid.shape[-1])
    shape = (*magnitude.shape[1:], *order.shape[::-1])
    header = Nifti1Header() if max(shape) < 2**15 else Nifti2Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape if len(order) > 1 else shape[:3])
    _place(header, planes, order, path.name)
    _time(header, planes, order[:, 0], path.with_name(path.name.removesuffix(".nii.gz") + ".json"))
    with (
        atomic_path(path) as temporary,
        temporary.open("wb") as raw,
        gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=raw, mtime=0) as file,
    ):
        header.write_to(file)
        for plane in order.flat:
            file.write(magnitude[plane].astype(np.float32).tobytes("F"))


def _time(header: Any, planes: PlaneLayout, volumes: np.ndarray, sidecar: Path) -> None:
    """An even frame interval goes into the header, and all times into a sidecar, in seconds as BIDS has them."""
    if (interval := planes.interval(volumes.tolist())) is not None:
        header["pixdim"][4] = interval / 1000
        header.set_xyzt_units(header.get_xyzt_units()[0], "sec")
    known = {"VolumeTiming": planes.layout.times, "EchoTime": planes.layout.echo_times}
    times = {name: (values[volumes] / 1000).round(9).tolist() for name, values in known.items() if values is not None}
    if times and len(volumes) > 1:
        write_json(sidecar, times)


def _place(header: Any, planes: PlaneLayout, order: np.ndarray, name: str) -> None:
    """Without an affine, the header claims no orientation."""
    affines, affine = planes.layout.affines, None
    if affines is not None and np.ptp(affines[order], axis=0).max() < _SAME_PLACE:
        affine = volume_affine(affines[order[0]])
    if affine is not None:
        affine = FROM_NIFTI @ affine[:, [1, 2, 0, 3]]
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        header["pixdim"][1:4] = sizes
        header.set_sform(affine, planes.layout.space)
        if is_orthonormal(affine[:3, :3].T / sizes[:, None]):  # a qform cannot shear
            header.set_qform(affine, planes.layout.space)
    elif planes.voxel_size is not None:
        steps = np.unique(np.diff(planes.layout.places[order[0], -1]))
        stride = abs(steps[0]) if len(steps) == 1 else 1
        header["pixdim"][1:4] = *planes.voxel_size[1:], planes.voxel_size[0] * max(stride, 1)
    if affine is not None or planes.voxel_size is not None:
        header.set_xyzt_units("mm")
    if affine is None and affines is not None:
        log.warning(
            f"{name} has no orientation, because its slices are not parallel and evenly spaced. 'export=[dicom]' keeps "
            "the position of each."
        )
