"""BART's pair of files: a text .hdr with the dimensions, and a .cfl of column-major complex64 values."""

import re
from pathlib import Path

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.text import read_text
from mrirecon.data.formats.detect import sibling
from mrirecon.data.formats.guards import check_size, sizes
from mrirecon.data.formats.stored import RawArray
from mrirecon.data.layout import axis_name

LATER_AXES = (
    *("coil", "map", "echo", "coefficient", "coefficient2", "iteration", "shift"),
    *("time", "time2", "level", "slice", "average", "batch"),
)


def header_of(path: Path) -> Path:
    header = sibling(path.with_suffix(""), ".hdr")
    if header is None:
        raise DataError(f"its dimensions are in {path.with_suffix('.hdr').name}, which is missing. Copy that too.")
    return header


def open_cfl(path: Path) -> RawArray:
    header = header_of(path)
    array = RawArray(path, _dimensions(header), np.dtype("<c8"), column_major=True)
    check_size(array.shape[:4])
    if array.end != (length := path.stat().st_size):
        raise DataError(
            f"{header.name} declares {sizes(array.shape)} values, or {array.end} bytes, but there are {length}. "
            "The file is cut short, or the header belongs to another one."
        )
    return array


def _dimensions(header: Path) -> tuple[int, ...]:
    """The first row of numbers after `# Dimensions`, without trailing ones."""
    text = read_text(header, only_numbers_matter=True)
    section = re.split(r"(?i)#\s*dimensions\b:?", text, maxsplit=1)[-1]
    rows = (re.findall(r'[^\s,;|"]+', line.partition("#")[0]) for line in section.splitlines())
    words = next((row for row in rows if row), [])
    if not 1 <= len(words) <= 16 or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
        raise DataError(
            f"{header.name} must hold the line '# Dimensions' and then up to 16 whole numbers, such as "
            f"'256 256 1 8', not '{' '.join(words)[:60]}'."
        )
    shape = [int(word) for word in words]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return tuple(shape)


def bart_axes(shape: tuple[int, ...], radial: bool) -> tuple[str, ...]:
    """BART's meaning of each axis. The plane, or the samples and spokes, may lie on any two of the first three."""
    used = [axis for axis, size in enumerate(shape[:3]) if size > 1]
    names = ("sample", "spoke") if radial else ("z", "y", "x") if len(used) == 3 else ("y", "x")
    if len(used) != len(names):
        needed = "samples and spokes on two" if radial else "a grid on two or all"
        raise DataError(
            f"its dimensions are {sizes(shape)}, but a scan has {needed} of BART's first three axes. "
            "If it is laid out otherwise, name its axes with dataset.axes."
        )
    first = dict(zip(used, names, strict=True))
    every = (*(first.get(axis, "") for axis in range(3)), *LATER_AXES)
    return tuple(name if size > 1 else "" for name, size in zip(every, shape, strict=False))


def bart_dimensions(shape: tuple[int, ...], radial: bool) -> tuple[tuple[str, int], ...]:
    """Where BART would put the axes of this scan's images. A non-Cartesian image lies on the first dimensions."""
    named = [(3, "coils"), *enumerate(bart_axes(shape, radial))]
    return tuple((axis_name(name), number) for number, name in named if name not in ("", "coil", "sample", "spoke"))
