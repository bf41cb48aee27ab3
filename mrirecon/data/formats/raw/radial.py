"""Gather a scanner's non-Cartesian readouts, and their positions, into scans."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.formats.guards import FileSource, check_size, to_tensor, voxel_size
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.raw.echoes import settle_centres
from mrirecon.data.formats.raw.lines import SEQUENCE_HINT, size_holding
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role, first_sample, lengths, occurrences
from mrirecon.data.formats.raw.series import example_scan, layout_of, split_into_scans
from mrirecon.data.formats.raw.whitening import Whitening, whitening_from_noise
from mrirecon.data.formats.stored import flattening_notes
from mrirecon.data.formats.trajectory import Trajectory, check_centre, from_angles, from_file, with_partitions
from mrirecon.data.source import SourceInfo
from mrirecon.physics.operators import DataTerm

# Chosen by trial.
_COARSE = 8  # cycles per field of view
_LEAST_MISMATCH, _TURNING_GAIN = 0.005, 3

Locator = Callable[[np.ndarray, int], Trajectory]
"""From the readout rows of a scan and its number to where their samples lie."""


@dataclass(frozen=True)
class Slab:
    """What a header says across the plane.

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
    """

    trajectory: Trajectory
    partitions: int
    centre: int | None

    def __call__(self, rows: np.ndarray, index: int) -> Trajectory:
        points = self.trajectory.points[index % len(self.trajectory.points)][rows["view"]]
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
    if options.delay and abs(samples // 2 + options.delay - centre) < abs(options.delay):
        options = replace(options, delay=samples // 2 + options.delay - centre)  # it counts from the middle sample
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
    return StatedSpokes(trajectory, partitions, None if stored else centre)


@dataclass
class RawRadial(FileSource):
    info: SourceInfo
    readouts: Readouts
    scans: list[np.ndarray]
    locate: Locator
    whitening: Whitening
    kept: tuple[int, ...] | None = None

    def load(self, index: int) -> Scan:
        return Scan(self.gathered(self.scans[index], index), self.kept)

    def gathered(self, rows: np.ndarray, index: int) -> Measurement:
        kspace = to_tensor(self.whitening(np.stack(self.readouts.forwards(rows), axis=1)), f"slice {index}")
        return self.locate(rows, index).measurement(kspace, 0)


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
    """
    Args:
        field_of_view: the millimetres that the trajectory's grid spans along y and x, or zeros.
        turned: whether the trajectory of a reversed readout should already run backwards.
    """
    table = readouts.table
    flagged = table["reversed"] & readouts.has(Role.IMAGE)
    table["reversed"] &= not turned
    scans, whitening = split_into_scans(readouts), whitening_from_noise(readouts, options)
    if len(found := np.unique(lengths(readouts.with_role(Role.IMAGE)))) > 1:
        raise DataError(f"its readouts differ in length: {found[:8].tolist()} samples.")
    source = RawRadial(info, readouts, scans, locate, whitening)
    if flagged.any() and _is_turned_wrongly(source, table["address"][flagged]):
        table["reversed"][flagged] ^= True
        source.scans = scans = split_into_scans(readouts)
        findings.warnings.append("Its reversed readouts showed the object turned by 180°, so they were turned back.")
    trajectory = locate(scans[0], 0)
    if options.domain is None:
        check_centre(
            source.gathered(rows := example_scan(scans), next(n for n, item in enumerate(scans) if item is rows))
        )
    shape = trajectory.shape
    if len(shape) == 3 and shape[0] == slab.partitions > slab.kept:
        source.kept = (slab.kept, *shape[1:])
    voxel = voxel_size(slab.thickness, *(length / size for length, size in zip(field_of_view, shape[-2:], strict=True)))
    layout = layout_of(scans, voxel, shape, source.kept or shape, findings)
    counts = {name: size for name, size in layout.sizes.items() if size > 1}
    findings.notes += [*flattening_notes(counts), *whitening.notes, *trajectory.notes]
    axes = {**counts, "spoke": len(scans[0]), "coil": int(scans[0]["coils"][0]), "sample": int(found[0])}
    files = tuple(dict.fromkeys(info.files + trajectory.files))
    info = replace(info, count=len(scans), files=files, axes=tuple(axes.items()), voxel_size=voxel, layout=layout)
    source.info = findings.added_to(info)
    return source


def _is_turned_wrongly(source: RawRadial, flagged: np.ndarray) -> bool:
    """Whether the readouts at these addresses agree far better with the others of their slice when turned around."""
    wanted, found = example_scan(source.scans)["slice"][0], []
    for backwards in (False, True):
        parts = [(rows[np.isin(rows["address"], flagged) == backwards], n) for n, rows in enumerate(source.scans)]
        found += [(rows, index) for rows, index in parts if len(rows) > 1 and rows["slice"][0] == wanted][:1]
    if len(found) < 2:
        return False
    others, marked = (source.gathered(*part) for part in found)
    if not (others.kspace.any() and marked.kspace.any()):
        return False
    images = [_coarse_images(item) for item in (others, marked, replace(marked, kspace=marked.kspace.flip(-1)))]
    if found[0][1] != found[1][1]:  # echoes differ in phase
        images = [image.abs() + 0j for image in images]
    as_it_is, turned = (1 - float(torch.vdot(images[0], image).abs()) for image in images[1:])
    return as_it_is > max(_LEAST_MISMATCH, _TURNING_GAIN * turned)


def _coarse_images(measured: Measurement) -> torch.Tensor:
    """Flat, with a norm of 1, and too blurred to have streaks."""
    assert measured.trajectory is not None
    window = torch.exp(-(measured.trajectory / _COARSE).square().sum(-1))
    kspace = window * measured.kspace / measured.kspace.abs().max()
    images = DataTerm(replace(measured, kspace=kspace)).zero_filled_coils.flatten()
    return images / images.norm()
