"""Scan geometry: where each scan of a source belongs, on its named axes and in patient coordinates.

An affine takes the indices `(z, y, x, 1)` of a scan's output image to millimetres in DICOM's patient coordinates, which
run to the left, the back and the head. For a slice, z spans its thickness.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

_ALIASES = {"time": "frame", "phase": "frame"}  # a cardiac phase is a frame of its cine
IN_TIME = ("frame", "repetition")
SERIES_AXES = (*IN_TIME, "echo")
_TOLERANCE = 0.01  # of a voxel, or of a unit vector
FROM_NIFTI = np.diag([-1.0, -1, 1, 1])  # and back: its coordinates run to the right and the front
SCANNER = 1  # NIfTI's code for the scanner's own coordinates


@dataclass(frozen=True, eq=False)
class Layout:
    """The layout of a source's scans: their echoes, frames and slices, and their affines.

    Attributes:
        axes: what tells the scans apart, slowest first. The last is `slice`.
        places: `(scan, axis)`, each scan's index on those.
        affines: `(scan, 4, 4)`, if the file says where its scans lie.
        space: NIfTI's code for the kind of those coordinates.
        times, echo_times: `(scan,)` in milliseconds, if they are known. A cardiac phase counts from its trigger.
    """

    axes: tuple[str, ...]
    places: np.ndarray
    affines: np.ndarray | None = None
    space: int = SCANNER
    times: np.ndarray | None = None
    echo_times: np.ndarray | None = None

    @classmethod
    def of(cls, indices: Mapping[str, np.ndarray], affines: np.ndarray | None = None, space: int = SCANNER) -> Layout:
        """A layout from each scan's counters. They may have gaps, and those that never change are left out."""
        ranks = {axis_name(name): np.unique(values, return_inverse=True)[1] for name, values in indices.items()}
        kept = {name: rank for name, rank in ranks.items() if rank.any() and name != "slice"}
        kept["slice"] = ranks.get("slice", 0 * next(iter(ranks.values())))
        return cls(tuple(kept), np.stack(list(kept.values()), 1), affines, space)

    @classmethod
    def regular(cls, counts: Mapping[str, int], affines: np.ndarray | None = None, space: int = SCANNER) -> Layout:
        """The layout of every combination of these axes, the last one fastest."""
        counts = counts or {"slice": 1}
        indices = np.indices(tuple(counts.values())).reshape(len(counts), -1)
        return cls.of(dict(zip(counts, indices, strict=True)), affines, space)

    def as_volume(self, scans: Sequence[int]) -> Layout:
        """These slices as one 3D scan. It has a position only if they are evenly spaced."""
        affine = None if self.affines is None else volume_affine(self.affines[list(scans)])
        return Layout.regular({}, None if affine is None else affine[None], self.space)

    def series_axis(self, scans: Sequence[int] | None = None) -> str | None:
        """The axis along which these scans, or all, form series."""
        places = self.places if scans is None else self.places[list(scans)]
        return next(
            (axis for axis in SERIES_AXES if axis in self.axes and np.ptp(places[:, self.axes.index(axis)])), None
        )

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, (self.places.max(0) + 1).tolist(), strict=True))


def axis_name(name: str) -> str:
    return _ALIASES.get(name, name)


def centred_affine(centre: np.ndarray, steps: np.ndarray, grid: Sequence[int], kept: Sequence[int]) -> np.ndarray:
    """The affine of an image that is cropped from `grid` to `kept`, and whose Fourier origin lies at `centre`.

    `steps` holds a row for each of z, y and x: the way from one voxel to the next.
    """
    origin = [0] * (3 - len(grid)) + [full // 2 - (full - part) // 2 for full, part in zip(grid, kept, strict=True)]
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps.T, centre - origin @ steps
    return affine


def resampled(affines: np.ndarray, old: Sequence[int], new: Sequence[int]) -> np.ndarray:
    """The affines of images whose k-space is cropped or padded, which keeps index N // 2 in its place."""
    change = np.eye(4)
    for axis, before, after in zip(range(3 - len(old), 3), old, new, strict=True):
        change[axis, axis], change[axis, 3] = before / after, before // 2 - after // 2 * before / after
    return affines @ change


def of_planes(affine: np.ndarray, count: int) -> np.ndarray:
    """The affines `(plane, 4, 4)` of a volume's planes."""
    planes = np.tile(affine, (count, 1, 1))
    planes[:, :3, 3] += np.arange(count)[:, None] * affine[:3, 0]
    return planes


def volume_affine(planes: np.ndarray) -> np.ndarray | None:
    """The one affine of these slices as a volume, if they are parallel and evenly spaced."""
    affine = planes[0].copy()
    if len(planes) > 1:
        affine[:3, 0] = (planes[-1, :3, 3] - planes[0, :3, 3]) / (len(planes) - 1)
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    errors = np.abs(of_planes(affine, len(planes)) - planes)[:, :3, 1:]
    fits = (
        errors[..., :2].max() < _TOLERANCE**2 * 10 * sizes[1:].min() and errors[..., 2].max() < _TOLERANCE * sizes.max()
    )
    return affine if fits and abs(np.linalg.det(affine[:3, :3])) > _TOLERANCE * sizes.prod() else None


def is_orthonormal(directions: np.ndarray) -> bool:
    """Whether direction cosines `(..., direction, 3)` are orthonormal. A header that states none holds zeros."""
    products = directions @ directions.swapaxes(-1, -2)
    return bool(np.abs(products - np.eye(directions.shape[-2])).max() < _TOLERANCE)


def direction_names(affine: np.ndarray) -> list[str]:
    """The anatomical directions that z, y and x run to, roughly."""
    names = (("right", "left"), ("front", "back"), ("feet", "head"))
    return [names[axis := int(np.abs(step).argmax())][int(step[axis] > 0)] for step in affine[:3, :3].T]
