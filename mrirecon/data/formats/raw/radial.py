"""Gather a scanner's radial readouts into spokes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.guards import FileSource, check_size, to_tensor, voxel_size
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.raw.readouts import Readouts, Role, Whitening, split_into_scans
from mrirecon.data.formats.stored import flattening_notes
from mrirecon.data.formats.trajectory import Trajectory, check_centre, from_angles, from_file
from mrirecon.data.source import SourceInfo

Locator = Callable[[np.ndarray, int], Trajectory]
"""From the readout rows of a scan and its number to where their samples lie."""


@dataclass(frozen=True)
class StatedSpokes:
    """The user's trajectory, in which spoke n is the readout whose line counter is n."""

    trajectory: Trajectory
    in_file_order: bool

    def __call__(self, rows: np.ndarray, index: int) -> Trajectory:
        frame = self.trajectory.points[index % len(self.trajectory.points)]
        return replace(self.trajectory, points=frame[None, slice(len(rows)) if self.in_file_order else rows["view"]])


def stated_spokes(info: SourceInfo, readouts: Readouts, options: ReadOptions) -> StatedSpokes:
    if not options.radial:
        raise DataError(
            "it is not a Cartesian scan, and stores no trajectory. Give dataset.trajectory=FILE, or the angles of its "
            "spokes as in dataset.angle_step=golden dataset.oversampling=2"
        )
    scans, _, _ = split_into_scans(readouts)
    rows = readouts.with_role(Role.IMAGE)
    if np.ptp(rows["partition"]):
        raise DataError("it is a stack of radial partitions, which can be read only with a trajectory of its own.")
    unnumbered = not rows["view"].any()
    spokes = max(map(len, scans)) if unnumbered else int(rows["view"].max()) + 1
    samples = int(rows["samples"][0] - rows["discard"][0].sum())
    check_size((spokes, samples))
    trajectory = from_file(options, info.files[0]) if options.trajectory else from_angles(options, spokes, samples)
    if trajectory.counts != (spokes, samples) or len(trajectory.points) not in (1, len(scans)):
        raise DataError(
            f"the trajectory has {len(trajectory.points)} × {trajectory.counts[0]} spokes of {trajectory.counts[1]} "
            f"samples, but the data have {len(scans)} × {spokes} of {samples}."
        )
    return StatedSpokes(trajectory, unnumbered)


@dataclass
class RawRadial(FileSource):
    info: SourceInfo
    readouts: Readouts
    scans: list[np.ndarray]
    locate: Locator
    whitening: Whitening

    def load(self, index: int) -> Scan:
        rows = self.scans[index]
        kspace = to_tensor(self.whitening(np.stack(self.readouts.read(rows), axis=1)), f"slice {index}")
        return Scan(self.locate(rows, index).measurement(kspace, index))


def open_raw_radial(
    info: SourceInfo, readouts: Readouts, locate: Locator, whitening: Whitening, thickness: float, pixel: float
) -> RawRadial:
    scans, counts, notes = split_into_scans(readouts)
    rows = readouts.with_role(Role.IMAGE)
    lengths = np.unique(rows["samples"] - rows["discard"].sum(1))
    if len(lengths) > 1:
        raise DataError(f"its spokes differ in length: {lengths[:8].tolist()} samples.")
    source = RawRadial(info, readouts, scans, locate, whitening)
    trajectory = locate(scans[0], 0)
    if isinstance(locate, StatedSpokes):
        check_centre(source.load(0).acquired)
    source.info = replace(
        info,
        count=len(scans),
        files=tuple(dict.fromkeys(info.files + trajectory.files)),
        axes=(*counts.items(), ("spoke", len(scans[0])), ("coil", int(rows["coils"][0])), ("sample", int(lengths[0]))),
        notes=(*info.notes, *notes, *flattening_notes(counts), *whitening.notes, *trajectory.notes),
        voxel_size=voxel_size(thickness, pixel, pixel),
    )
    return source
