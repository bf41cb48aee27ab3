"""The trajectory that an ISMRMRD file stores. The format leaves open its units, and what a third component means."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.options import ANGLE_KEYS, ReadOptions, override
from mrirecon.data.formats.raw.ismrmrd_header import EncodingHeader
from mrirecon.data.formats.raw.ismrmrd_readouts import BLOCK, Acquisitions
from mrirecon.data.formats.raw.lines import size_holding
from mrirecon.data.formats.raw.readouts import Role, lengths
from mrirecon.data.formats.trajectory import EDGES, PER_METRE, Trajectory, from_points, with_partitions

_NEAR_EDGE = (0.85, 1.05)  # the reach, over the edge of k-space, from which units are inferred
_STILL = 1e-3  # of the reach: a component that changes by less does not change


@dataclass(frozen=True)
class StoredTrajectory:
    """An ISMRMRD file's own trajectory. Its coordinates, times `scale`, are in the units that `options` state.

    Attributes:
        depth: where kz comes from, if the scan is 3D.
        field_of_view: the millimetres that the grid spans along y and x, or zeros.
    """

    readouts: Acquisitions
    options: ReadOptions
    depth: Literal["none", "component", "partition"]
    partitions: int
    field_of_view: tuple[float, float]
    scale: float = 1.0
    notes: tuple[str, ...] = ()

    def __call__(self, rows: np.ndarray, index: int) -> Trajectory:
        stored = self.readouts.coordinates(rows) * self.scale
        found = from_points(stored[None, ..., [2, 0, 1] if self.depth == "component" else [0, 1]], self.options)
        found = with_partitions(found, rows["partition"], self.partitions) if self.depth == "partition" else found
        return replace(found, notes=self.notes + found.notes)


def sample_of_points(readouts: Acquisitions) -> np.ndarray:
    """The stored coordinates of some imaging readouts from all over the file."""
    rows = readouts.with_role(Role.IMAGE)
    rows = rows[lengths(rows) == lengths(rows)[0]]
    return readouts.coordinates(rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:BLOCK])])


def leaves_the_grid(points: np.ndarray) -> bool:
    """Whether stored readouts run along more than one axis, as Cartesian lines never do."""
    moves = np.ptp(points[..., :2], axis=1).max(0, initial=0)
    return len(moves) == 2 and bool(moves.min() > moves.max() / 4 > 0)


def stored_trajectory(
    readouts: Acquisitions, points: np.ndarray, header: EncodingHeader, options: ReadOptions
) -> StoredTrajectory:
    options.refuse(ANGLE_KEYS, "a file's own trajectory")
    if points.shape[-1] < 2:
        raise DataError("its trajectory has one component. Give dataset.trajectory=FILE, or dataset.angle_step.")
    offsets, encoded, recon = readouts.with_role(Role.IMAGE)["partition"], header.encoded, header.recon
    # ±0.5 is the edge of the encoded matrix. A finer recon matrix over the same field of view only interpolates.
    pixel = max(encoded.pixel[1], recon.pixel[1]) if min(encoded.pixel[1], *recon.pixel[1:]) > 0 else 0
    plane = [round(length / pixel) for length in recon.field_of_view[1:]] if pixel else list(recon.matrix[1:])
    stated = [options.image_size] * 2 if isinstance(options.image_size, int) else options.image_size or plane
    partitions = stated[0] if len(stated) == 3 else encoded.matrix[0]
    depth = _depth(points, bool(np.ptp(offsets)), partitions)
    partitions = size_holding(partitions, offsets) if depth == "partition" else partitions
    if depth == "component" and isinstance(options.image_size, int):
        partitions = options.image_size
    options = replace(options, image_size=[partitions, *stated[-2:]] if depth == "component" else stated[-2:])
    units, scale, notes = options.trajectory_units, 1.0, []
    reach = float(np.abs(points[..., :2]).max())
    for name in ("cycles_per_pixel", "radians_per_pixel", "cycles_per_fov") if units is None else ():
        if _NEAR_EDGE[0] < reach / EDGES.get(name, plane[0] / 2) < _NEAR_EDGE[1]:
            units = name
            notes = [f"Inferred {override('trajectory_units', name)}: the trajectory reaches ±{reach:.4g}."]
    if units is None and _NEAR_EDGE[0] < reach / (encoded.matrix[1] / 2) < _NEAR_EDGE[1]:
        units, scale = "cycles_per_fov", plane[0] / encoded.matrix[1]
        notes = [f"Inferred that the trajectory, which reaches ±{reach:.4g}, counts cycles per encoded field of view."]
    for metric in ("cycles_per_metre", "radians_per_metre") if units is None else ():
        if _NEAR_EDGE[0] < reach / PER_METRE[metric] * pixel / 500 < _NEAR_EDGE[1]:
            units = metric
            notes = [f"Inferred {override('trajectory_units', metric)}: the trajectory reaches ±{reach:.4g}."]
    spans = list(recon.field_of_view[0 if depth == "component" else 1 :])
    if units in PER_METRE and options.field_of_view is None and min(spans) > 0:
        options = replace(options, field_of_view=spans)
    y, x = (pixel * size for size in stated[-2:]) if units in EDGES else recon.field_of_view[1:]
    if units in PER_METRE and options.field_of_view is not None:
        y, x = options.millimetres(2 + (depth == "component"))[-2:]
    options = replace(options, trajectory_units=units)
    return StoredTrajectory(readouts, options, depth, partitions, field_of_view=(y, x), scale=scale, notes=tuple(notes))


def _depth(points: np.ndarray, counted: bool, partitions: int) -> Literal["none", "component", "partition"]:
    """A third component is kz or a density weight. A weight is never negative, and is alike in every readout."""
    third = points[..., 2] if points.shape[-1] > 2 else np.zeros(points.shape[:2])
    still = _STILL * np.abs(points[..., :2]).max()
    radii = np.linalg.norm(points[..., :2], axis=-1).max(1)
    tilted = np.ptp(third, axis=1).max() > still and np.ptp(third, axis=0).max() > still
    tilted = tilted and (third.min() < -still or np.ptp(radii) > radii.max() / 4)
    if tilted and partitions == 1:
        raise DataError(
            "its header declares one partition, but its trajectory runs in three dimensions. Give the grid, as in "
            f"{override('image_size', [128, 128, 128])}."
        )
    if tilted or (partitions > 1 and not counted and np.ptp(third, axis=0).max() > still):
        return "component"
    return "partition" if counted else "none"
