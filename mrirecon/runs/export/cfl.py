"""BART's cfl: the complex image, with each axis on the dimension that BART gives it."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.runs.export.plane_layout import PlaneLayout

COIL, SLICE = 3, 13
_USUAL = {"echo": 5, "frame": 10, "repetition": 11, "slab": 13, "set": 15}
_FIRST_FREE = 6
_LEAST_LISTED = 5  # dimensions in the header


def image_dimensions(own: Mapping[str, int], volume: bool) -> dict[str, int]:
    """The dimensions of `z`, `y` and `x`. `own` holds a BART input's; otherwise `y` and `x` are 0 and 1."""
    usual = {"z": 0, "y": 1, "x": 2} if own and volume else {"y": 0, "x": 1, "z": 2}
    return {axis: own.get(axis, number) for axis, number in usual.items()}


def write_cfl(stem: Path, image: h5py.Dataset, planes: PlaneLayout, own: Mapping[str, int]) -> None:
    """Write BART's cfl, on the dimensions of the input if that was BART's."""
    order, dimensions = cfl_order(planes, own)
    spatial = image_dimensions(own, planes.depth > 1)
    # A volume whose z is BART's fastest dimension is written whole, and all else a plane at a time.
    at_once = planes.depth if own else 1
    parts = (image[first : first + at_once] for first in order[::at_once])
    write_cfl_parts(stem, [*dimensions, *zip((spatial["y"], spatial["x"]), image.shape[1:], strict=True)], parts)


def cfl_order(
    planes: PlaneLayout, own: Mapping[str, int], slices_apart: bool = False
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The planes in the order of the file, and the dimension and size of each axis that tells them apart.

    Slices lie on dimension 2, unless the input was BART's or they are `slices_apart`, as those of k-space must be.
    """
    grid, axes = planes.grid(), planes.layout.axes
    if grid is None:
        grid, axes, own = np.arange(len(planes.layout.places)), ("slice",), {}
    sizes = dict(zip(axes, grid.shape, strict=True))
    where = (
        _USUAL | image_dimensions(own, planes.depth > 1) | {"slice": SLICE if own or slices_apart else 2} | dict(own)
    )
    if own or slices_apart:
        sizes |= {"slice": sizes["slice"] // planes.depth, "z": planes.depth}
    free = (number for number in range(_FIRST_FREE, 16) if number not in where.values())
    where |= {name: next(free) for name in sizes if name not in where}
    slowest_first = sorted(range(len(sizes)), key=lambda axis: -where[list(sizes)[axis]])
    order = grid.reshape(tuple(sizes.values())).transpose(slowest_first).ravel()
    return order, [(where[name], size) for name, size in sizes.items()]


def write_cfl_parts(stem: Path, sizes: Sequence[tuple[int, int]], parts: Iterable[np.ndarray]) -> None:
    """Write arrays one after the other, each column-major. `sizes` pairs each dimension with its size."""
    shape = np.ones(16, int)
    for dimension, size in sizes:
        shape[dimension] *= size
    listed = shape[: max(np.flatnonzero(shape > 1).max(initial=0) + 1, _LEAST_LISTED)]
    with atomic_path(Path(f"{stem}.hdr")) as header, atomic_path(Path(f"{stem}.cfl")) as samples:
        header.write_text(f"# Dimensions\n{' '.join(map(str, listed))}\n", encoding="ascii", newline="\n")
        with samples.open("wb") as file:
            for part in parts:
                file.write(part.astype("<c8").tobytes("F"))
