"""Images that come from outside, such as another tool's results or a region's mask: found by name, in any format.

Each format has its axes as our export writes them. NumPy and HDF5 end in `(y, x)`; MATLAB, NIfTI and BART begin so.
"""

from __future__ import annotations

import glob
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.text import abridged
from mrirecon.data.formats.arrays.cfl import open_cfl
from mrirecon.data.formats.arrays.variables import list_arrays
from mrirecon.data.formats.detect import Format, detect, extension, stem
from mrirecon.data.formats.guards import import_extra, reading, sizes
from mrirecon.data.formats.images.dicom import group_series, read_frames
from mrirecon.data.formats.images.nifti import open_nifti
from mrirecon.data.formats.paths import find_file, find_inputs
from mrirecon.runs.export.cfl import SLICE, cfl_order, image_dimensions
from mrirecon.runs.export.dicom import SCALED_BY
from mrirecon.runs.export.plane_layout import PlaneLayout

_PARALLEL = 0.99  # the cosine from which two directions are the same


@dataclass(frozen=True)
class ImageFiles:
    """The image files, and folders of DICOM files, that a setting names. `lone` is the one that it spells out."""

    setting: str
    by_name: Mapping[str, Sequence[Path]]
    lone: Path | None

    @classmethod
    def of(cls, key: str, text: str) -> ImageFiles:
        root, lone = Path(text).expanduser(), find_file(text)
        paths = [lone] if lone else list(root.iterdir() if root.is_dir() else map(Path, glob.glob(str(root))))  # noqa: PTH207
        if not paths and not root.is_dir():
            raise DataError(f"{key}={text} names no file or folder (relative to {Path.cwd()}). Check the path.")
        by_name: dict[str, list[Path]] = {}
        for path in sorted({find_file(path) or path for path in paths if extension(path) or path.is_dir()}):
            name = path.name.removesuffix("_dicom") if path.is_dir() else stem(path)
            by_name.setdefault(name, []).append(path)
        is_series = any(extension(path) == ".dcm" and "_slice" not in path.name for path in paths) and root.is_dir()
        return cls(f"{key}={text}", by_name, root if is_series else lone)

    def find(self, name: str) -> Path | None:
        """Among a run's exports, its own results file is taken."""
        found = self.by_name.get(name, ())
        found = [path for path in found if path.suffix == ".h5" and path.parent.name == "reconstructions"] or found
        if len(found) > 1:
            raise DataError(
                f"{self.setting} holds several images for {name}: {', '.join(path.name for path in found)}. Choose "
                f"with a glob, such as '{found[0].parent / '*'}{extension(found[0])}'."
            )
        return next(iter(found), None)

    def missing(self, names: Sequence[str], other: str = "") -> DataError:
        held = f"only for {abridged(list(self.by_name), 4)}" if self.by_name else "nor any other"
        return DataError(
            f"{self.setting} has no image for {abridged(names, 4)}, {held}. Name it {names[0]}.nii.gz, .cfl, .mat "
            f"or .npy{other}."
        )


@dataclass(frozen=True)
class GivenImages:
    """A file's planes `(plane, y, x)` in its own order, with their affines if it states them."""

    path: Path
    format: Format
    values: np.ndarray
    affines: np.ndarray | None = None
    slices_apart: bool = False

    @classmethod
    def read(cls, path: Path, variable: str | None, bart: Mapping[str, int], volume: bool) -> GivenImages:
        """`bart` holds the dimensions of an input in BART's format."""
        with reading(path):
            kind, affines = Format.DICOM if path.is_dir() else detect(path), None
            if kind is Format.DICOM:
                values, affines = _dicom(path)
            elif kind is Format.NIFTI:
                stack = open_nifti(path)
                values = np.stack([stack.load(index) for index in range(stack.info.count)])
                affines = stack.info.full_layout.affines
            else:
                values = _array(path, kind, variable, image_dimensions(bart, volume))
            if not np.isfinite(values).all():
                raise DataError("it has NaN or infinite values. Set those to 0, or make it again.")
            slices_apart = kind is Format.CFL and len(open_cfl(path).shape) > SLICE
        return cls(path, kind, values, affines, slices_apart)

    def on(self, planes: PlaneLayout, shape: Sequence[int], bart: Mapping[str, int]) -> np.ndarray:
        """In the order of these planes, which are as many. If both lie in one place, they are turned alike too."""
        order = np.arange(len(self.values))
        if self.format is Format.CFL:
            order = cfl_order(planes, bart, self.slices_apart)[0]
        elif self.format is Format.DICOM:
            order = np.concatenate(planes.stacks())
        elif self.format is Format.NIFTI and (grid := planes.grid()) is not None:
            order = grid.ravel()
        backwards = np.empty_like(source := order.argsort())
        for stack in planes.stacks():
            backwards[stack] = source[stack[::-1]]
        for chosen in (source, backwards) if self.affines is not None and planes.layout.affines is not None else ():
            assert self.affines is not None and planes.layout.affines is not None
            pairs = zip(self.values[chosen], self.affines[chosen], planes.layout.affines, strict=True)
            turned = [plane for pair in pairs if (plane := _turned(*pair, shape)) is not None]
            if len(turned) == len(chosen):
                return np.stack(turned)
        return self.values[source]


def _turned(plane: np.ndarray, own: np.ndarray, wanted: np.ndarray, shape: Sequence[int]) -> np.ndarray | None:
    """None unless it covers the same pixels. Many programs write an affine that means nothing."""
    centres = [affine @ [0, *(np.array(size) - 1) / 2, 1] for affine, size in ((own, plane.shape), (wanted, shape))]
    steps = [affine[:3, 1:3] for affine in (wanted, own)]
    cosines = steps[0].T @ steps[1] / np.outer(*(np.linalg.norm(item, axis=0) for item in steps))
    if np.linalg.norm(centres[0] - centres[1]) > np.abs(steps[0]).max() / 2 or np.abs(cosines).max(1).min() < _PARALLEL:
        return None
    plane, cosines = (plane, cosines) if abs(cosines[0, 0]) > _PARALLEL else (plane.T, cosines[:, ::-1])
    return np.flip(plane, tuple(np.flatnonzero(cosines.diagonal() < 0).tolist()))


def _array(path: Path, kind: Format, variable: str | None, bart: Mapping[str, int]) -> np.ndarray:
    arrays = {
        name: array for name, array in list_arrays(path, flags=True).items() if np.greater(array.shape, 1).sum() > 1
    }
    name = variable if variable and "" not in arrays else next(iter(arrays)) if len(arrays) == 1 else "reconstruction"
    if name not in arrays:
        held = ", ".join(f"{name} ({sizes(array.shape)})" for name, array in list(arrays.items())[:20])
        raise DataError(f"it holds {held or 'no image'}. Save one image in it, or name that with method.key.")
    values = arrays[name].read()
    if kind is Format.CFL and np.greater(values.shape[:3], 1).sum() == 3:
        values = np.moveaxis(values, (bart["y"], bart["x"]), (0, 1))
    values = values.squeeze()
    if kind in (Format.CFL, Format.MATLAB, Format.MATLAB_HDF5):
        values = values.T.swapaxes(-1, -2)
    return values.reshape(-1, *values.shape[-2:])


def _dicom(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """By series and instance number. Our own export states the factor that it was scaled by."""
    frames = [frame for file in find_inputs(str(path)) for frame in read_frames(file)]
    frames.sort(key=lambda frame: (frame.series_number, frame.instance, frame.index))
    if len({frame.shape for frame in frames}) != 1:
        raise DataError("it must hold grey-value images of one size.")
    stacks = [group_series([frame])[0] for frame in frames]
    header = import_extra("pydicom", "dicom").dcmread(frames[0].path, stop_before_pixels=True)
    ours = header.get("ManufacturerModelName") == "mrirecon"
    factor = float(header.DerivationDescription.removeprefix(SCALED_BY)) if ours else 1
    affines = [affines[0] for stack in stacks if (affines := stack.info.full_layout.affines) is not None]
    return np.stack([stack.load(0) for stack in stacks]) / factor, np.stack(affines) if len(affines) == len(
        frames
    ) else None
