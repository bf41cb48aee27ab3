"""Cartesian raw data: a scanner's readouts, sorted into k-space."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.coverage import cartesian_measurement, coverage_notes
from mrirecon.data.formats.drift import ALIGNED
from mrirecon.data.formats.guards import FileSource, check_size, sizes, to_tensor, voxel_size
from mrirecon.data.formats.options import RADIAL_KEYS, ReadOptions
from mrirecon.data.formats.raw import echoes, lines
from mrirecon.data.formats.raw.averages import Alignment
from mrirecon.data.formats.raw.echo_train import EchoPhase, echo_phases
from mrirecon.data.formats.raw.noise_scan import noise_covariance
from mrirecon.data.formats.raw.oversampling import crop_readout
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role, first_sample, lengths, nearest_to
from mrirecon.data.formats.raw.series import example_scan, layout_of, split_into_scans
from mrirecon.data.formats.stored import flattening_notes
from mrirecon.data.source import SourceInfo

_SPARSEST = 200  # grid points for each sample, beyond which the header cannot be describing these data
_LONGER = 1.2  # readouts whose grid exceeds the header's by this are oversampled, if they are longer too
_MOST_OUTSIDE = 0.1  # of the signal, in what is cropped for that


@dataclass(frozen=True)
class Encoding:
    """The encoded matrix and field of view of a header, each along (partition, readout, phase).

    Attributes:
        matrix: the size of the encoded grid.
        kept: the share of the encoded field of view that is not oversampling.
        field_of_view: the millimetres that are kept, or zeros.
        acceleration: that along the phase axis, if the header states one.
    """

    matrix: tuple[int, ...]
    kept: tuple[float, ...]
    field_of_view: tuple[float, ...]
    acceleration: int = 1

    @property
    def output(self) -> tuple[int, ...]:
        return tuple(max(round(size * share), 1) for size, share in zip(self.matrix, self.kept, strict=True))

    def holding(self, rows: np.ndarray) -> "Encoding":
        """The matrix widened to hold every readout: with partial Fourier, some headers count only what was measured."""
        first, length = first_sample(rows), lengths(rows)
        offsets = (rows["partition"], np.concatenate([first, first + length - 1]), rows["line"])
        matrix = tuple(map(lines.size_holding, self.matrix, offsets))
        too_small = any(new > 2 * old for new, old in zip(matrix, self.matrix, strict=True))
        if too_small or math.prod(matrix) > _SPARSEST * int(length.sum()):
            spans = [int(np.ptp(found)) + 1 for found in offsets]
            raise DataError(
                f"its header declares a grid of {sizes(self.matrix)} (partition, readout, phase), which does not fit "
                f"its {len(rows)} readouts that span {sizes(spans)}. The header is wrong or the file is damaged. "
                f"{lines.SEQUENCE_HINT}."
            )
        return replace(self, matrix=matrix)


@dataclass
class RawCartesian(FileSource):
    info: SourceInfo
    readouts: Readouts
    scans: list[np.ndarray]
    encoding: Encoding
    noise: Tensor | None

    def load(self, index: int) -> Scan:
        return self.scan_of(self.scans[index], f"slice {index}")

    def scan_of(self, imaging: np.ndarray, what: str) -> Scan:
        kspace, mask = self._grid(imaging, what)
        measured = replace(cartesian_measurement(kspace, mask), noise_covariance=self.noise)
        if len(rows := self._calibration_rows(imaging[0])):
            measured = replace(measured, calibration=self._grid(rows, f"the calibration of {what}")[0])
        output = self.encoding.output[-mask.ndim :]
        return Scan(measured, output_shape=None if output == mask.shape else output)

    def _calibration_rows(self, first: np.void) -> np.ndarray:
        """The scan's own calibration lines, or those of its slice that were acquired once for all repetitions."""
        rows = self.readouts.with_role(Role.CALIBRATION)
        own = rows[(rows["slice"] == first["slice"]) & (rows["coils"] == first["coils"])]
        return own[:0] if (own["role"] & Role.IMAGE).all() else nearest_to(own, first)

    def _grid(self, rows: np.ndarray, what: str) -> tuple[Tensor, np.ndarray]:
        """Averaged k-space `(coil, [partition,] readout, phase)` without oversampling, and its mask."""
        partitions, samples, count = self.encoding.matrix
        kspace = torch.zeros(
            rows["coils"][0], partitions, min(self.encoding.output[1], samples), count, dtype=torch.complex64
        )
        mask, heights = np.zeros(kspace.shape[1:], bool), rows["partition"] + partitions // 2
        alignment, phases = Alignment.of(self.readouts, rows), self.echo_phases(rows)
        for z in np.intersect1d(heights, range(partitions)).tolist():  # calibration may reach further
            part = rows[heights == z]
            lines = zip(alignment.applied(self.readouts.forwards(part), part), part["segment"], strict=True)
            values = [phases[segment].removed_from(line) if phases else line for line, segment in lines]
            kspace[:, z], mask[z] = self._partition(part, values, what)
        return (kspace[:, 0], mask[0]) if partitions == 1 else (kspace, mask)

    def echo_phases(self, rows: np.ndarray) -> dict[int, EchoPhase]:
        """A separate reference scan is no part of the echo train."""
        return echo_phases(self.readouts, rows) if self.readouts.aligns and (rows["role"] & Role.IMAGE).all() else {}

    def _partition(self, rows: np.ndarray, read: list[np.ndarray], what: str) -> tuple[Tensor, np.ndarray]:
        _, samples, count = self.encoding.matrix
        total, hits = np.zeros((rows["coils"][0], samples, count), np.complex64), np.zeros((samples, count), np.float32)
        corners = zip(first_sample(rows) + samples // 2, rows["line"] + count // 2, strict=True)
        with np.errstate(all="ignore"):
            for values, (y, x) in zip(read, corners, strict=True):
                start, stop = max(y, 0), min(y + values.shape[1], samples)
                if 0 <= x < count and start < stop:
                    total[:, start:stop, x] += values[:, start - y : stop - y]
                    hits[start:stop, x] += 1
            total /= np.maximum(hits, 1)
        return crop_readout(to_tensor(total, what, copy=False), hits > 0, self.encoding.output[1])


def open_raw_cartesian(
    info: SourceInfo, readouts: Readouts, encoding: Encoding, options: ReadOptions, findings: Findings
) -> RawCartesian:
    options.refuse(RADIAL_KEYS, "a Cartesian scan")
    readouts.aligns &= options.align is not False
    encoding = _checked(readouts, _without_single_partition(readouts, encoding, findings), options, findings)
    scans = split_into_scans(readouts)
    coils, (partitions, samples, count) = int(scans[0]["coils"][0]), encoding.matrix
    check_size((coils, *encoding.matrix))
    source = RawCartesian(info, readouts, scans, encoding, noise_covariance(readouts, findings))
    example = source.load(len(scans) // 2).acquired
    voxel = voxel_size(*(length / size for length, size in zip(encoding.field_of_view, encoding.output, strict=True)))
    layout = layout_of(scans, voxel, grid=example.shape, kept=encoding.output[-len(example.shape) :], findings=findings)
    counts = {name: size for name, size in layout.sizes.items() if size > 1}
    findings.notes += [*flattening_notes(counts), *coverage_notes(example)]
    if encoding.output[1] < samples:
        findings.notes.append(f"Removed readout oversampling: {samples} samples to {encoding.output[1]}.")
    if len(np.unique(scans[0][["partition", "line"]])) < len(scans[0]):
        findings.notes.append("Averaged the lines that were measured more than once.")
    if Alignment.of(readouts, middle := scans[len(scans) // 2]).drifts:
        findings.notes.append(ALIGNED)
    if source.echo_phases(middle):
        findings.notes.append("Applied the phase correction of its echo train. dataset.align=false leaves that out.")
    elif readouts.has(Role.PHASE).any():
        findings.notes.append("Its readouts for phase correction are not applied.")
    if example.calibration is not None:
        findings.notes.append("Kept the separate calibration lines out of the image.")
    axes = {**counts, "coil": coils, **({"z": partitions} if partitions > 1 else {}), "y": samples, "x": count}
    info = replace(info, count=len(scans), axes=tuple(axes.items()), voxel_size=voxel, layout=layout)
    source.info = findings.added_to(info)
    return source


def _without_single_partition(readouts: Readouts, encoding: Encoding, findings: Findings) -> Encoding:
    """A 2D scan's header may give any centre partition, and Pulseq's declares two partitions."""
    if len(np.unique(readouts.with_role(Role.IMAGE)["partition"])) != 1:
        return encoding
    readouts.table["partition"] = 0
    if encoding.matrix[0] > 2:
        findings.warnings.append(f"Its header declares {encoding.matrix[0]} partitions, but it holds one. Read as 2D.")
    return replace(encoding, matrix=(1, *encoding.matrix[1:]), kept=(1, *encoding.kept[1:]))


def _checked(readouts: Readouts, encoding: Encoding, options: ReadOptions, findings: Findings) -> Encoding:
    """Hold the header against the samples of one scan, and mend the table where those leave no doubt."""
    table = readouts.table
    lines.refuse_epi(readouts)
    rows = example_scan(split_into_scans(readouts))
    if len(rows) > 1 and not np.ptp(readouts.with_role(Role.IMAGE)["line"]) and not np.ptp(rows["partition"]):
        lines.number_in_order(readouts)
        lines.require_plain_order(readouts, max(encoding.matrix[2], int(lengths(rows).max())))
        findings.warnings.append("Its readouts have no line counters, so they were taken in the order of the file.")
        table["stray"], table["place"], rows = False, 0, example_scan(split_into_scans(readouts))
    energies = readouts.energies(rows)
    if options.domain is None:
        lines.refuse_spokes(readouts, rows, energies)
    lines.settle_strays(readouts, rows, energies, encoding.matrix, findings)
    imaging = readouts.has(Role.IMAGE)
    kept = np.isin(rows["address"], table["address"][imaging])
    lines.check_agreement(readouts, rows[kept], energies[kept], findings)
    separate = table["role"] == Role.CALIBRATION
    reference = table[separate & (table["slice"] == rows["slice"][0])]
    for moved, part, strengths in (
        (imaging, rows[kept], energies[kept]),
        (separate, reference, readouts.energies(reference)),
    ):
        for axis, name in ((0, "partition"), (2, "line")) if len(part) else ():
            lines.settle_centre(table, moved, part, strengths, name, size=encoding.matrix[axis], findings=findings)
    echoes.settle_directions(readouts, split_into_scans(readouts), findings)
    echoes.settle_centres(readouts, split_into_scans(readouts), findings, cartesian=True)
    found = np.unique(rows["line"][kept])
    if encoding.acceleration > 1 and len(found) == np.ptp(found) + 1 <= encoding.matrix[2] / encoding.acceleration + 1:
        findings.warnings.append(
            f"Its header states an acceleration of {encoding.acceleration}, but its lines are numbered without gaps. "
            "If they should be spread out, the image is folded."
        )
    widened = encoding.holding(readouts.with_role(Role.IMAGE))
    if lengths(rows).max() > _LONGER**0.5 * encoding.matrix[1] and widened.matrix[1] > _LONGER * encoding.matrix[1]:
        return _with_oversampling(readouts, rows[kept], widened, encoding.matrix[1], findings)
    if widened != encoding:
        findings.notes.append(f"Widened the header's grid of {sizes(encoding.matrix)} to hold every readout.")
    return widened


def _with_oversampling(
    readouts: Readouts, rows: np.ndarray, encoding: Encoding, declared: int, findings: Findings
) -> Encoding:
    """Readout oversampling that the header leaves out. Its pixel size holds, and nothing of the object is cropped."""
    share = declared / encoding.matrix[1]
    energy = np.square(echoes.projections(readouts, echoes.strongest(readouts, rows))).sum((0, 1))
    fits = energy[np.abs(np.fft.fftfreq(len(energy))) > share / 2].sum() < _MOST_OUTSIDE * energy.sum()
    findings.warnings.append(
        f"Its readouts have {lengths(rows).max()} samples, but its header declares {declared}. They are taken to be "
        "oversampled, " + ("and the image is cropped." if fits else "and the image covers their wider field of view.")
    )
    kept, lengths_kept = list(encoding.kept), list(encoding.field_of_view)
    kept[1], lengths_kept[1] = kept[1] * (share if fits else 1), lengths_kept[1] / (1 if fits else share)
    return replace(encoding, kept=tuple(kept), field_of_view=tuple(lengths_kept))
