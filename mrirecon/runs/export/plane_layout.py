"""The geometry of a results file: where its planes belong, on its named axes and in patient coordinates."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from mrirecon.core.grouping import grouped
from mrirecon.data.layout import SCANNER, Layout, of_planes
from mrirecon.data.source import SourceInfo

_EVEN = 0.2
TIMES = {"time_ms": "times", "echo_time_ms": "echo_times"}
"""A layout's times, by their stored names."""


def store_layout(file: h5py.File, info: SourceInfo, scans: list[int]) -> None:
    layout = info.full_layout
    file["series"] = layout.places[scans]
    file.attrs["series_axes"] = ",".join(layout.axes)
    if layout.affines is not None:
        file["affine"] = layout.affines[scans]
        file.attrs["space"] = layout.space
    for stored, name in TIMES.items():
        if (times := getattr(layout, name)) is not None:
            file[stored] = times[scans]
    if info.bart_dimensions:
        file.attrs["bart_dimensions"] = json.dumps(dict(info.bart_dimensions))
    if info.voxel_size is not None:
        file.attrs["voxel_size"] = info.voxel_size


@dataclass(frozen=True)
class PlaneLayout:
    """The layout of a results file, plane by plane.

    Attributes:
        layout: with a place for each plane.
        depth: the planes of each scan.
        voxel_size: millimetres along `(slice, y, x)`.
    """

    layout: Layout
    depth: int
    voxel_size: np.ndarray | None

    @classmethod
    def of(cls, file: h5py.File) -> PlaneLayout:
        """Read it from a results file. One of the first release has only the numbers of its slices."""
        count = len(file["reconstruction"])
        scans = file["series"][()] if "series" in file else np.reshape(file.get("slices", range(count)), (-1, 1))
        axes, space = tuple(file.attrs.get("series_axes", "slice").split(",")), int(file.attrs.get("space", SCANNER))
        times = {name: file[stored][()] for stored, name in TIMES.items() if stored in file}
        layout = Layout(axes, scans, file["affine"][()] if "affine" in file else None, space, **times)
        return cls.of_scans(layout, range(len(scans)), count // len(scans), file.attrs.get("voxel_size"))

    @classmethod
    def of_scans(
        cls, layout: Layout, scans: Sequence[int], depth: int, voxel_size: np.ndarray | None = None
    ) -> PlaneLayout:
        """That of some of a source's scans."""
        chosen = list(scans)
        places = np.repeat(layout.places[chosen], depth, 0)
        places[:, -1] = places[:, -1] * depth + np.arange(len(places)) % depth
        affines = layout.affines
        affines = None if affines is None else np.concatenate([of_planes(affines[scan], depth) for scan in chosen])
        known = {name: getattr(layout, name) for name in TIMES.values()}
        times = {name: np.repeat(values[chosen], depth) for name, values in known.items() if values is not None}
        return cls(Layout(layout.axes, places, affines, layout.space, **times), depth, voxel_size)

    def stacks(self) -> list[list[int]]:
        """The planes of each echo, frame and so on, in the order in which they were chosen."""
        places = self.layout.places.tolist()
        return grouped(range(len(places)), lambda plane: tuple(places[plane][:-1]))

    def movies(self) -> list[list[int]]:
        """The planes of each slice's series, in order. There are none if each slice has one frame."""
        axis, places = self.layout.series_axis(), self.layout.places.tolist()
        if axis is None:
            return []
        column, ordered = self.layout.axes.index(axis), sorted(range(len(places)), key=places.__getitem__)
        found = grouped(ordered, lambda plane: (*places[plane][:column], *places[plane][column + 1 :]))
        return [planes for planes in found if len(planes) > 1]

    def interval(self, planes: Sequence[int]) -> float | None:
        """The milliseconds from each of these frames to the next, if that is known and about even."""
        steps = np.diff(self.layout.times[list(planes)]) if self.layout.times is not None else np.zeros(0)
        return float(steps.mean()) if len(steps) and np.ptp(steps) < _EVEN * steps.mean() else None

    def grid(self) -> np.ndarray | None:
        """Each plane's number on an array with the layout's axes, if every combination of them is there."""
        ranks = [_ranks_by_first(column) for column in self.layout.places.T]
        shape = [rank.max() + 1 for rank in ranks]
        if np.prod(shape) != len(self.layout.places):
            return None
        grid = np.full(shape, -1)
        grid[tuple(ranks)] = np.arange(grid.size)
        return grid if grid.min() >= 0 else None


def _ranks_by_first(values: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]
