"""`export=[kspace]`: an input's undersampled problem, for BART, MATLAB and Python. It holds no unsampled value."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.core.scan import Measurement
from mrirecon.data.source import SourceInfo
from mrirecon.runs.export.cfl import COIL, cfl_order, image_dimensions, write_cfl_parts
from mrirecon.runs.export.plane_layout import PlaneLayout

log = logging.getLogger(__name__)

_MATLAB_BYTES = 2**31  # the most that a variable of a version 5 file can hold
_MATLAB_ORDER = ("axis", "sample", "readout", "y", "x", "z", "coil", "scan")
Named = dict[str, tuple[np.ndarray, tuple[str, ...]]]
"""Arrays with the names of their axes, of which the first is `scan`."""


def is_written(stem: Path) -> bool:
    return Path(f"{stem}.npz").is_file()


def write_problem(stem: Path, info: SourceInfo, indices: Sequence[int], scans: Sequence[Measurement]) -> None:
    """Write `STEM.cfl` with `STEM_trajectory.cfl` and the like, `STEM.mat`, and last `STEM.npz`."""
    first, arrays = scans[0], _arrays(scans)
    grid = "zyx"[-len(first.shape) :]
    sizes = {"shape": np.array(first.shape), "crop": np.array(first.crop or first.shape)}
    noise = {} if first.noise_covariance is None else {"noise_covariance": first.noise_covariance.numpy(force=True)}
    _write_bart(stem, arrays, grid, PlaneLayout.of_scans(info.full_layout, indices, 1), dict(info.bart_dimensions))
    _write_matlab(Path(f"{stem}.mat"), arrays, grid, sizes, noise)
    layout = {"series": info.full_layout.places[list(indices)], "series_axes": np.array(info.full_layout.axes)}
    contents: dict[str, Any] = {name: array for name, (array, _) in arrays.items()} | sizes | noise | layout
    with atomic_path(Path(f"{stem}.npz")) as temporary:
        np.savez_compressed(temporary, **contents)


def _arrays(scans: Sequence[Measurement]) -> Named:
    """A scan with fewer readouts than others is filled up with empty ones."""
    grid = tuple("zyx"[-len(scans[0].shape) :])
    samples = ("readout", "sample") if scans[0].mask is None else grid
    axes = {"kspace": ("coil", *samples), "mask": grid, "trajectory": (*samples, "axis")}
    axes |= {"field_map": grid, "sample_times": samples}
    found: Named = {}
    for name, names in (axes | dict.fromkeys(("maps", "calibration"), ("coil", *grid))).items():
        given = {
            at: item.numpy(force=True) for at, scan in enumerate(scans) if (item := getattr(scan, name)) is not None
        }
        if given:
            full = np.max([item.shape for item in given.values()], 0)
            found[name] = np.zeros((len(scans), *full), next(iter(given.values())).dtype), ("scan", *names)
        for at, item in given.items():
            found[name][0][at][tuple(map(slice, item.shape))] = item
    return found


def _write_bart(stem: Path, arrays: Named, grid: str, scans: PlaneLayout, own: Mapping[str, int]) -> None:
    spatial = image_dimensions(own, volume=len(grid) == 3)
    where = spatial | {"axis": 0, "sample": 1, "readout": 2, "coil": COIL}
    order, outer = cfl_order(scans, own, slices_apart=True)
    for name, (array, axes) in arrays.items():
        if name == "trajectory":
            components = np.zeros((*array.shape[:-1], 3), array.dtype)
            components[..., [spatial[axis] for axis in grid]] = array
            array = components
        inner = [where[axis] for axis in axes[1:]]
        parts = (scan.transpose(np.argsort(inner)) for scan in map(array.__getitem__, order))
        sizes = [*zip(inner, array.shape[1:], strict=True), *outer]
        write_cfl_parts(stem if name == "kspace" else Path(f"{stem}_{name}"), sizes, parts)


def _write_matlab(
    path: Path, arrays: Named, grid: str, sizes: Mapping[str, np.ndarray], noise: Mapping[str, np.ndarray]
) -> None:
    from scipy.io import savemat

    if max(array.nbytes for array, _ in arrays.values()) >= _MATLAB_BYTES:
        log.warning(f"{path.stem} is too large for a .mat file. Read its .cfl files with BART's readcfl.")
        return
    components = sorted(range(len(grid)), key=lambda axis: _MATLAB_ORDER.index(grid[axis]))
    variables = {name: values[components].astype(float) for name, values in sizes.items()} | dict(noise)
    for name, (array, axes) in arrays.items():
        array = array[..., components] if name == "trajectory" else array
        variables[name] = array.transpose([axes.index(axis) for axis in _MATLAB_ORDER if axis in axes])
    with atomic_path(path) as temporary:
        savemat(temporary, variables, do_compression=True)
