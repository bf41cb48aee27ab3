"""BART's cfl: the complex image, with each axis on the dimension that BART gives it."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.runs.export.plane_layout import PlaneLayout

_USUAL = {"echo": 5, "frame": 10, "repetition": 11, "slab": 13, "set": 15}
_FIRST_FREE = 6
_LEAST_LISTED = 5  # dimensions in the header


def write_cfl(stem: Path, image: h5py.Dataset, planes: PlaneLayout, own: Mapping[str, int]) -> None:
    """Write BART's cfl. `own` holds a BART input's dimensions; otherwise `y`, `x` and the slices are 0, 1 and 2."""
    grid, axes = planes.grid(), planes.layout.axes
    if grid is None:
        grid, axes, own = np.arange(len(image)), ("slice",), {}
    sizes = dict(zip(axes, grid.shape, strict=True))
    where = _USUAL | {"y": 0, "x": 1, "slice": 2}
    if own:
        volumes = planes.depth > 1
        sizes |= {"slice": sizes["slice"] // planes.depth, "z": planes.depth}
        where = _USUAL | ({"z": 0, "y": 1, "x": 2} if volumes else {"y": 0, "x": 1, "z": 2}) | {"slice": 13} | dict(own)
    grid = grid.reshape(tuple(sizes.values()))
    sizes |= dict(zip("yx", image.shape[1:], strict=True))
    free = (number for number in range(_FIRST_FREE, 16) if number not in where.values())
    where |= {name: next(free) for name in sizes if name not in where}
    shape = np.ones(16, int)
    for name, size in sizes.items():
        shape[where[name]] *= size
    # A volume whose z is BART's fastest dimension is written whole, and all else a plane at a time.
    at_once = planes.depth if own else 1
    slowest_first = sorted(range(grid.ndim), key=lambda axis: -where[list(sizes)[axis]])
    listed = shape[: max(np.flatnonzero(shape > 1).max(initial=0) + 1, _LEAST_LISTED)]
    with atomic_path(Path(f"{stem}.hdr")) as header, atomic_path(Path(f"{stem}.cfl")) as samples:
        header.write_text(f"# Dimensions\n{' '.join(map(str, listed))}\n", encoding="ascii", newline="\n")
        with samples.open("wb") as file:
            for first in grid.transpose(slowest_first).ravel()[::at_once]:
                file.write(image[first : first + at_once].astype("<c8").tobytes("F"))
