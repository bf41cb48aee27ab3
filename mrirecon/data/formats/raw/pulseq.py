"""Scans of Pulseq sequences, whose own headers are a stock protocol that means nothing."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.formats.detect import sibling, stem
from mrirecon.data.formats.guards import FileSource, check_size, sizes
from mrirecon.data.formats.options import RADIAL_KEYS, ReadOptions, override
from mrirecon.data.formats.paths import find_file
from mrirecon.data.formats.raw import lines
from mrirecon.data.formats.raw.cartesian import Encoding, open_raw_cartesian
from mrirecon.data.formats.raw.radial import Slab, open_raw_radial
from mrirecon.data.formats.raw.readouts import (
    EPI,
    MULTIBAND,
    Findings,
    Readouts,
    Role,
    first_sample,
    groups_of,
    lengths,
)
from mrirecon.data.formats.raw.sequence import PulseqSequence, read_sequence
from mrirecon.data.formats.raw.sequence_counters import count_images
from mrirecon.data.formats.raw.sequence_geometry import place_in_patient, untilted
from mrirecon.data.formats.raw.sequence_matching import Match, matched, with_pulse_uses
from mrirecon.data.formats.raw.series import split_into_scans
from mrirecon.data.formats.trajectory import Trajectory
from mrirecon.data.source import SourceInfo

NO_SEQUENCE = "none"
_OFF_GRID = 0.05  # of a step; a sample that lies further from the grid is not on it
_FOLDED = 0.9


def find_sequence(scan: Path, options: ReadOptions) -> Path | None:
    """The `.seq` file that `dataset.sequence` names, or else the scan's namesake, unless a trajectory is described."""
    if options.sequence is None:
        return None if options.radial else sibling(scan.with_name(stem(scan)), ".seq")
    if options.sequence == NO_SEQUENCE:
        return None
    if (path := find_file(options.sequence)) is None:
        raise DataError(f"dataset.sequence={options.sequence} is no file (relative to {Path.cwd()}).")
    return path


def open_by_readouts(info: SourceInfo, readouts: Readouts, options: ReadOptions, findings: Findings) -> FileSource:
    """Open a Pulseq scan without its sequence, as a plain Cartesian one whose grid is that of its readouts."""
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    lines.refuse_epi(readouts)
    split_into_scans(readouts)
    if not np.ptp(table["view"][imaging]):
        lines.number_in_order(readouts)
    lines.require_plain_order(readouts, int(lengths(table[imaging]).max()))
    table["stray"], table["role"][table["role"] == Role.CALIBRATION] = False, 0
    table["partition"] -= (table["partition"][imaging].min() + table["partition"][imaging].max() + 1) // 2
    rows = table[imaging]
    offsets = (rows["partition"], np.append(first_sample(rows), first_sample(rows) + lengths(rows) - 1), rows["line"])
    matrix = tuple(lines.size_holding(int(np.ptp(found)) + 1, found) for found in offsets)
    findings.notes.append(
        "Its protocol is Pulseq's stock one, so the readouts are taken as lines in order, on a grid of unknown size "
        "and place. dataset.sequence=FILE.seq gives those."
    )
    return open_raw_cartesian(info, readouts, Encoding(matrix, (1, 1, 1), (0, 0, 0)), options, findings)


def open_by_sequence(
    info: SourceInfo,
    readouts: Readouts,
    own: np.ndarray,
    path: Path,
    options: ReadOptions,
    findings: Findings,
    signature: str | None = None,
) -> FileSource:
    """Open a Pulseq scan. `own` are the rows that the measurement made, and `signature` is of the sequence that ran."""
    options.refuse([key for key in RADIAL_KEYS if key not in ("image_size", "delay")], "a scan with a sequence")
    table = readouts.table
    sequence = read_sequence(path, int(table["samples"][own].sum()))
    advice = f"Name its own with dataset.sequence, or read it without one: {override('sequence', NO_SEQUENCE)}"
    if signature and sequence.signature and signature != sequence.signature:
        raise DataError(f"it was not acquired with {path}: their signatures differ. {advice}")
    if (match := matched(table, own, sequence)) is None:
        raise DataError(
            f"it has {len(own)} readouts of {table['samples'][own].sum()} samples in all, but {path} has "
            f"{len(sequence.lengths)} of {sequence.lengths.sum()}. {advice}"
        )
    sequence = with_pulse_uses(sequence, readouts, match, findings)
    paths = match.paths(sequence, table)
    _set_roles(table, match.rows, sequence, match.events, paths)
    _drop_dummies(table, match, sequence, findings)
    used = table["role"][match.rows] & (Role.IMAGE | Role.CALIBRATION) != 0
    split_into_scans(readouts)
    match, paths = match[used], [points for points, is_used in zip(paths, used, strict=True) if is_used]
    if (upright := untilted(sequence, match.events)) is not sequence:
        sequence, paths = upright, match.paths(upright, table)
    _note_features(readouts, sequence, match, path, findings)
    dwell = 1e6 * float(sequence.timeline.readouts["dwell"][match.events[0]])
    info = replace(info, files=(*info.files, path), dwell_time=dwell)
    if (found := _on_grid(table, match.rows, paths, sequence.field_of_view)) is None:
        return _off_grid(info, readouts, match, sequence, paths, options, findings)
    encoding, order = found
    options.refuse(["delay"], "a Cartesian scan")
    if min(encoding.field_of_view[1:]) < _FOLDED * 1000 * sequence.field_of_view[order[1:]].min():
        findings.warnings.append("Its lines lie too far apart for the FOV that it defines. The image may be folded.")
    if thickness := place_in_patient(readouts, match, sequence, order, encoding.matrix[0] > 1, findings):
        encoding = replace(encoding, field_of_view=(thickness, *encoding.field_of_view[1:]))
    count_images(table, match, sequence, groups_of(table["partition"][match.rows], table["line"][match.rows]), None)
    _join_references(table, match.rows)
    return open_raw_cartesian(info, readouts, encoding, options, findings)


def _note_features(readouts: Readouts, sequence: PulseqSequence, match: Match, path: Path, findings: Findings) -> None:
    findings.notes.append(f"Took the trajectory, labels and field of view from {path.name}.")
    if unknown := sequence.extensions.unknown:
        findings.warnings.append(f"Its sequence has the unknown extension {', '.join(unknown)}, which is ignored.")
    if sequence.second_half[match.events].any():
        readouts.in_halves, readouts.aligns = True, False
        findings.notes.append("It is excited by half pulses, whose two slice gradients are averaged into one slice.")


def _set_roles(
    table: np.ndarray, own: np.ndarray, sequence: PulseqSequence, events: np.ndarray, paths: list[np.ndarray]
) -> None:
    """The labels decide. Without any, a readout that stays in one place is no part of an image."""
    noise, navigator, reference, also_image = (
        sequence.label(name)[events] != 0 for name in ("NOISE", "NAV", "REF", "IMA")
    )
    if sequence.label("SMS").any():
        raise DataError(MULTIBAND)
    travel = np.array([np.ptp(points, axis=0).max() for points in paths])
    cases = (
        (noise | (table["role"][own] == Role.NOISE), Role.NOISE),
        (navigator | (travel <= 1e-4 * travel.max()), 0),
        (reference & also_image, Role.IMAGE | Role.CALIBRATION),
        (reference, Role.CALIBRATION),
    )
    table["role"][own] = np.select([case for case, _ in cases], [int(role) for _, role in cases], int(Role.IMAGE))
    table["stray"], table["reversed"], table["other_centre"] = False, False, 0


def _drop_dummies(table: np.ndarray, match: Match, sequence: PulseqSequence, findings: Findings) -> None:
    """Readouts that run `ONCE`, and only repeat a part of the others, prepare the steady state."""
    imaging, once = table["role"][match.rows] == Role.IMAGE, sequence.label("ONCE")[match.events] != 0
    ends = sequence.starts + sequence.timeline.paths[sequence.lengths.cumsum() - 1]
    places = groups_of(*np.round(np.hstack([sequence.starts, ends])[match.events], 1).T + 0)
    early, body = set(places[imaging & once]), set(places[imaging & ~once])
    if early and early < body:
        table["role"][match.rows[imaging & once]] = 0
        findings.notes.append(f"Left out {(imaging & once).sum()} readouts with ONCE, as dummy scans.")


def _join_references(table: np.ndarray, own: np.ndarray) -> None:
    """Reference lines that fill gaps of the image, and repeat none of its lines, are part of it."""
    rows = table[own]
    places = groups_of(*(rows[name] for name in ("slice", "echo", "partition", "line")))
    separate = rows["role"] == Role.CALIBRATION
    if not np.isin(places[separate], places[~separate]).any():
        table["role"][own[separate]] = Role.IMAGE | Role.CALIBRATION


def _on_grid(
    table: np.ndarray, own: np.ndarray, paths: list[np.ndarray], field_of_view: np.ndarray
) -> tuple[Encoding, list[int]] | None:
    """If the readouts are evenly sampled lines of one grid, set their counters. Returns that grid and its axes."""
    firsts, lasts = (np.stack([points[end] for points in paths]).astype(np.float64) for end in (0, -1))
    steps = (lasts - firsts) / np.maximum([len(points) - 1 for points in paths], 1)[:, None]
    along = int(np.abs(steps[0]).argmax())
    step = abs(steps[0, along])
    across = [axis for axis in (2, 1, 0) if axis != along]
    if not step or max(np.ptp(points[:, across], axis=0).max() for points in paths) > _OFF_GRID * step * 4:
        return None
    bends = (
        np.abs(points[:, along] - np.linspace(points[0, along], points[-1, along], len(points))).max()
        for points in paths
    )
    if max(bends) > _OFF_GRID * step * 2 or np.ptp(np.abs(steps[:, along])) * len(paths[0]) > _OFF_GRID * step * 4:
        return None
    grids = [_grid(firsts[:, axis], field_of_view[axis], step) for axis in across]
    if grids[0] is None or grids[1] is None:
        return None
    (partition, deep), (line, wide) = grids[0], grids[1]
    if not np.ptp(line):
        (partition, deep), (line, wide), across = grids[1], grids[0], across[::-1]
    partition, line = partition - _overhang(partition), line - _overhang(line)
    table["partition"][own], table["line"][own], table["view"][own] = partition, line, line - line.min()
    table["reversed"][own] = steps[:, along] < 0
    table["centre"][own] = np.ceil(-np.minimum(firsts, lasts)[:, along] / step - 0.25)
    order = [across[0], along, across[1]]
    rows = table[own]
    samples = np.arange(first_sample(rows).min(), (first_sample(rows) + lengths(rows)).max())
    table["centre"][own] += (shift := _overhang(samples))
    matrix = tuple(lines.size_holding(int(np.ptp(found)) + 1, found) for found in (partition, samples - shift, line))
    encoded = np.array([1 / deep if deep else field_of_view[across[0]], 1 / step, 1 / wide if wide else 0])
    shown = np.where(field_of_view[order] > 0, np.minimum(field_of_view[order], encoded), encoded)
    kept = np.divide(shown, encoded, out=np.ones(3), where=encoded > 0)
    return Encoding(matrix, tuple(kept.tolist()), tuple((1000 * shown).round(2).tolist())), order


def _overhang(offsets: np.ndarray) -> int:
    """1 for offsets that end at +N/2 and not at -N/2. Moved by it they fit a grid of N, and only a phase changes."""
    return int(0 < offsets.min() + offsets.max() <= lines.usual_step(offsets))


def _grid(values: np.ndarray, field_of_view: float, scale: float) -> tuple[np.ndarray, float] | None:
    """The whole numbers that these positions are, and their step, which is 0 if they are all one."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > _OFF_GRID * (1 / field_of_view if field_of_view else scale)]
    if not len(gaps):
        return np.zeros(len(values), int), 0.0
    for rough in [1 / field_of_view, gaps.min()] if field_of_view else [gaps.min()]:
        step = gaps.sum() / max(np.round(gaps / rough).sum(), 1)
        numbers = (values - values.min()) / step
        if abs(step / rough - 1) < _OFF_GRID and np.abs(numbers - numbers.round()).max() < _OFF_GRID * 2:
            return (numbers.round() - np.ceil(-values.min() / step - 0.25)).astype(int), float(step)
    return None


@dataclass(frozen=True)
class SequenceTrajectory:
    """The trajectory of a Pulseq sequence. A readout's `view` is its place among the distinct ones."""

    distinct: np.ndarray
    shape: tuple[int, ...]
    delay: float | None

    def __call__(self, rows: np.ndarray, index: int) -> Trajectory:
        start, stop = rows["discard"][0]
        found = Trajectory(self.distinct[None, rows["view"]], self.shape).delayed(self.delay)
        return replace(found, points=found.points[:, :, start : self.distinct.shape[1] - stop])


def _off_grid(
    info: SourceInfo,
    readouts: Readouts,
    match: Match,
    sequence: PulseqSequence,
    paths: list[np.ndarray],
    options: ReadOptions,
    findings: Findings,
) -> FileSource:
    table, own = readouts.table, match.rows
    if len(found := {len(points) for points in paths}) > 1:
        raise DataError(f"its readouts differ in length: {sorted(found)[:8]} samples.")
    points = np.stack(paths)
    moves = np.ptp(points, axis=1).max(0)
    if np.sort(moves)[1] < _OFF_GRID * moves.max() and np.ptp(np.sign(points[:, -1] - points[:, 0])[:, moves.argmax()]):
        raise DataError(EPI)
    reach = np.abs(points).max((0, 1))
    field_of_view = sequence.field_of_view.copy()
    if options.image_size is not None and not field_of_view.any():
        field_of_view[: 2 + (reach[2] > _OFF_GRID * reach.max())] = np.max(options.image_size) / (2 * reach.max())
    if not field_of_view[:2].all():
        size = 2 * round(reach.max() / np.median(np.linalg.norm(np.diff(points, axis=1), axis=-1)))
        raise ConfigError(
            f"its sequence defines no FOV. Give the grid. Without oversampling, that is {override('image_size', size)}."
        )
    points *= np.where(field_of_view > 0, field_of_view, field_of_view.max()).astype(np.float32)
    axes = [axis for axis in (2, 0, 1) if np.ptp(points[..., axis]) > 0.5]
    if len(axes) < 2:
        raise DataError("its sequence encodes one direction only, so it makes no image.")
    points = points[..., axes]
    shape = tuple(2 * int(np.ceil(side - 0.25)) for side in np.abs(points).max((0, 1)))
    if len(axes) == 3 and np.ptp(points[..., 0], axis=1).max() < _OFF_GRID:  # a stack may have an odd count
        shape = (max(shape[0], round(float(np.ptp(points[..., 0]))) + 1), *shape[1:])
    if np.isclose(*field_of_view[axes[-2:]]):  # few spokes may miss an axis
        shape = (*shape[:-2], *[max(shape[-2:])] * 2)
    if (wanted := options.image_size) is not None:
        stated = (*shape[:-2], wanted, wanted) if isinstance(wanted, int) else tuple(wanted)
        if len(stated) != len(shape) or any(new < old - 2 for new, old in zip(stated, shape, strict=True)):
            raise ConfigError(f"dataset.image_size={wanted} cannot hold its trajectory, which spans {sizes(shape)}.")
        shape = stated
    check_size(shape)
    rounded = np.round(points[:, :: max(points.shape[1] // 8, 1)] * 64).reshape(len(points), -1)
    _, first, views = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    table["view"][own], table["line"], table["partition"] = views.ravel(), 0, 0
    table["role"][own] = Role.IMAGE
    order = axes if len(axes) == 3 else [*{0, 1, 2} - set(axes), *axes]
    depth, y, x = (1000 * field_of_view[order]).tolist()
    depth = place_in_patient(readouts, match, sequence, order, len(shape) == 3, findings) or depth
    count_images(table, match, sequence, views.ravel(), points)
    planes = shape[0] if len(shape) == 3 else 1
    locate, slab = SequenceTrajectory(points[first], shape, options.delay), Slab(planes, planes, depth / planes)
    return open_raw_radial(info, readouts, locate, options, slab, field_of_view=(y, x), findings=findings)
