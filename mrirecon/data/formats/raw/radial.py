"""Non-Cartesian raw data: a scanner's radial or spiral readouts, and their positions, gathered into scans."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.formats.dead_time import dead_time_notes, gap_warnings
from mrirecon.data.formats.drift import ALIGNED
from mrirecon.data.formats.guards import FileSource, check_size, to_tensor, voxel_size
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.raw.averages import Alignment
from mrirecon.data.formats.raw.echoes import settle_centres
from mrirecon.data.formats.raw.lines import SEQUENCE_HINT, size_holding
from mrirecon.data.formats.raw.noise_scan import noise_covariance
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role, first_sample, groups_of, lengths, occurrences
from mrirecon.data.formats.raw.series import example_scan, layout_of, split_into_scans
from mrirecon.data.formats.spoke_agreement import CLEARLY, agreement_gain, with_continued_angles
from mrirecon.data.formats.stored import flattening_notes
from mrirecon.data.formats.trajectory import Trajectory, check_centre, from_angles, from_file, with_partitions
from mrirecon.data.source import SourceInfo

Locator = Callable[[np.ndarray, int], Trajectory]
"""From the readout rows of a scan and its number to where their samples lie."""


@dataclass(frozen=True)
class Slab:
    """The slab that a header describes: its partitions across the plane.

    Attributes:
        partitions, kept: how many planes are encoded, and how many of them are not oversampling.
        thickness: of one plane in millimetres, or 0.
    """

    partitions: int
    kept: int
    thickness: float


@dataclass(frozen=True)
class StatedSpokes:
    """The user's trajectory, in which spoke n is the readout whose line counter is n.

    Attributes:
        partitions: above 1, the spokes lie in that many planes of kz.
        centre: the sample that the angles put at the centre of k-space, unless the trajectory is a file's.
        frames: the trajectory's frame for each scan, if they do not follow one another.
    """

    trajectory: Trajectory
    partitions: int
    centre: int | None
    frames: np.ndarray | None = None

    def __call__(self, rows: np.ndarray, index: int) -> Trajectory:
        frame = index % len(self.trajectory.points) if self.frames is None else self.frames[index]
        points = self.trajectory.points[frame][rows["view"]]
        if self.centre is not None:
            points = points + ((first_sample(rows) + self.centre)[:, None] * (points[:, 1] - points[:, 0]))[:, None]
        found = replace(self.trajectory, points=points[None])
        return with_partitions(found, rows["partition"], self.partitions) if self.partitions > 1 else found


def stated_spokes(
    info: SourceInfo, readouts: Readouts, options: ReadOptions, slab: Slab, findings: Findings
) -> StatedSpokes:
    if not options.radial:
        raise DataError(
            "it is not a Cartesian scan, and stores no trajectory. Give dataset.trajectory=FILE, or the angles of its "
            f"spokes as in dataset.angle_step=golden dataset.oversampling=2. {SEQUENCE_HINT}."
        )
    scans, table, imaging = split_into_scans(readouts), readouts.table, readouts.has(Role.IMAGE)
    stored = from_file(options, info.files[0]) if options.trajectory else None
    stack = bool(np.ptp(table["partition"][imaging])) and (stored is None or len(stored.shape) == 2)
    if not table["view"][imaging].any() or (np.ptp(table["partition"][imaging]) and not stack):
        for rows in scans:  # in the order of the file
            table["view"][np.isin(table["address"], rows["address"])] = occurrences(rows["partition"] * stack)
    if stored is None:
        settle_centres(readouts, scans, findings, cartesian=False)
    rows = table[imaging]
    spokes, samples, centre = int(rows["view"].max()) + 1, int(lengths(rows)[0]), -int(np.median(first_sample(rows)))
    check_size((spokes, samples))
    if options.delay and options.centre_sample is None:
        from_centre = samples // 2 + options.delay - centre  # if it counts from the middle sample
        options = replace(options, delay=min(options.delay, from_centre, key=abs))
    if stack and isinstance(options.image_size, list):
        options = replace(options, image_size=options.image_size[-2:])
    trajectory = stored or from_angles(options, spokes, samples, centre)
    if trajectory.counts != (spokes, samples) or len(trajectory.points) not in (1, len(scans)):
        raise DataError(
            f"the trajectory has {len(trajectory.points)} × {trajectory.counts[0]} spokes of {trajectory.counts[1]} "
            f"samples, but the data have {len(scans)} × {spokes} of {samples}."
        )
    if stack and not rows["partition"].min() < 0 <= rows["partition"].max():  # the header states no centre
        table["partition"] -= (rows["partition"].min() + rows["partition"].max() + 1) // 2
    table["place"][:, 2:] = 0  # the user's angles say nothing of how the image lies in the patient
    partitions = size_holding(slab.partitions, table["partition"][imaging]) if stack else 1
    return StatedSpokes(trajectory, partitions, None if stored or options.centre_sample is not None else centre)


@dataclass
class RawRadial(FileSource):
    info: SourceInfo
    readouts: Readouts
    scans: list[np.ndarray]
    locate: Locator
    noise: torch.Tensor | None
    kept: tuple[int, ...] | None = None

    def load(self, index: int) -> Scan:
        return Scan(self.gathered(self.scans[index], index, in_time=True), self.kept)

    def gathered(self, rows: np.ndarray, index: int, in_time: bool = False) -> Measurement:
        """`in_time` leaves reversed readouts as they ran, since delays and off-resonance follow that order."""
        trajectory = self.locate(rows, index)
        samples = self.alignment(rows, trajectory).applied(self.readouts.forwards(rows), rows)
        kspace = to_tensor(np.stack(samples, axis=1), f"slice {index}")
        if in_time and (back := rows["reversed"]).any():
            kspace[:, back.tolist()] = kspace[:, back.tolist()].flip(-1)
            points = np.where(back[:, None, None], trajectory.points[:, :, ::-1], trajectory.points)
            trajectory = replace(trajectory, points=points)
        return replace(trajectory.measurement(kspace, 0), noise_covariance=self.noise)

    def alignment(self, rows: np.ndarray, trajectory: Trajectory) -> Alignment:
        """Only counted averages: other readouts along one path may be the frames of a movie."""
        if not np.ptp(rows["average"]):
            return Alignment()
        marks = trajectory.points[0, :, :: max(trajectory.counts[1] // 4, 1)].reshape(len(rows), -1).round(2) + 0
        return Alignment.of(self.readouts, rows, groups_of(*marks.T))


def open_raw_radial(
    info: SourceInfo,
    readouts: Readouts,
    locate: Locator,
    options: ReadOptions,
    slab: Slab,
    field_of_view: tuple[float, float],
    findings: Findings,
    turned: bool = False,
) -> RawRadial:
    """Open a scanner's non-Cartesian readouts.

    Args:
        field_of_view: the millimetres that the trajectory's grid spans along y and x, or zeros.
        turned: whether the trajectory of a reversed readout should already run backwards.
    """
    table = readouts.table
    readouts.aligns &= options.align is not False
    flagged = table["reversed"] & readouts.has(Role.IMAGE)
    table["reversed"] &= not turned
    scans = split_into_scans(readouts)
    if len(found := np.unique(lengths(readouts.with_role(Role.IMAGE)))) > 1:
        raise DataError(f"its readouts differ in length: {found[:8].tolist()} samples.")
    source = RawRadial(info, readouts, scans, locate, noise_covariance(readouts, findings))
    _settle_directions(source, flagged, findings)
    if turned and flagged[readouts.has(Role.IMAGE)].all():
        findings.warnings.append("All its readouts are reversed. If their trajectory is not, the image is upside down.")
    if isinstance(locate, StatedSpokes):
        _settle_angles(source, locate, options)
    scans, locate = source.scans, source.locate
    trajectory = locate(scans[0], 0)
    rows = example_scan(scans)
    example = source.gathered(rows, index := next(n for n, item in enumerate(scans) if item is rows))
    if options.domain is None:
        check_centre(example)
    findings.notes += [ALIGNED] if source.alignment(rows, locate(rows, index)).drifts else []
    findings.notes += ["Its readouts for phase correction are not applied."] if readouts.has(Role.PHASE).any() else []
    findings.notes += dead_time_notes(example, int(found[0]))
    findings.warnings += gap_warnings(example)
    shape = trajectory.shape
    if len(shape) == 3 and shape[0] == slab.partitions > slab.kept:
        source.kept = (slab.kept, *shape[1:])
    voxel = voxel_size(slab.thickness, *(length / size for length, size in zip(field_of_view, shape[-2:], strict=True)))
    layout = layout_of(scans, voxel, grid=shape, kept=source.kept or shape, findings=findings)
    counts = {name: size for name, size in layout.sizes.items() if size > 1}
    findings.notes += [*flattening_notes(counts), *trajectory.notes]
    axes = {**counts, "spoke": len(scans[0]), "coil": int(scans[0]["coils"][0]), "sample": int(found[0])}
    files = tuple(dict.fromkeys(info.files + trajectory.files))
    info = replace(info, count=len(scans), files=files, axes=tuple(axes.items()), voxel_size=voxel, layout=layout)
    source.info = findings.added_to(info)
    return source


def _settle_directions(source: RawRadial, flagged: np.ndarray, findings: Findings) -> None:
    """Turn the readouts that are flagged as reversed, or else a later echo, if they show the object upside down."""
    table, imaging = source.readouts.table, source.readouts.has(Role.IMAGE)
    echoes = np.unique(table["echo"][imaging])[1:]
    for group in [flagged] if flagged.any() else [imaging & (table["echo"] == echo) for echo in echoes]:
        if (gain := _gain_of_turning(source, table["address"][group])) > CLEARLY:
            table["reversed"][group] ^= True
            source.scans = split_into_scans(source.readouts)
            findings.warnings.append("Some of its readouts showed the object turned by 180°, so they were turned back.")
        elif gain > 1 / CLEARLY and group is flagged:
            findings.warnings.append("It is unclear which way its reversed readouts run. Check the image for a ghost.")


def _gain_of_turning(source: RawRadial, addresses: np.ndarray) -> float:
    wanted, found = example_scan(source.scans)["slice"][0], list[tuple[np.ndarray, int]]()
    for backwards in (False, True):
        parts = ((rows[np.isin(rows["address"], addresses) == backwards], n) for n, rows in enumerate(source.scans))
        found += islice(((rows, index) for rows, index in parts if len(rows) > 1 and rows["slice"][0] == wanted), 1)
    if len(found) < 2:
        return 0
    known, usual = (source.gathered(*part) for part in found)
    return agreement_gain(
        replace(usual, kspace=usual.kspace.flip(-1)), usual, known, same_phase=found[0][1] == found[1][1]
    )


def _settle_angles(source: RawRadial, spokes: StatedSpokes, options: ReadOptions) -> None:
    """A line counter may start again in each frame while the angle runs on."""
    first = np.stack([rows[0] for rows in source.scans])
    frames = groups_of(first["repetition"], first["phase"])
    if options.angle_step is None or not frames.any():
        return
    onward = with_continued_angles(spokes.trajectory, options, int(frames.max()) + 1, spokes.centre)
    other = replace(source, locate=replace(spokes, trajectory=onward, frames=frames))
    later = int((frames == 1).argmax())
    if (
        agreement_gain(other.load(later).acquired, source.load(later).acquired, source.load(0).acquired, False)
        > CLEARLY
    ):
        source.locate = other.locate
