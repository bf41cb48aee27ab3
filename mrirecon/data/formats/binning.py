"""Frames from a continuous scan: its readouts binned by their order, or by cardiac phase (retrospective gating)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.grouping import grouped
from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.scan import Measurement, Scan
from mrirecon.core.series import are_rising
from mrirecon.core.text import counted
from mrirecon.data.formats.guards import FileSource, check_count
from mrirecon.data.formats.raw.cartesian import RawCartesian
from mrirecon.data.formats.raw.radial import RawRadial
from mrirecon.data.formats.raw.readouts import occurrences
from mrirecon.data.formats.stored import flattening_notes
from mrirecon.data.layout import IN_TIME, Layout, of_planes
from mrirecon.data.source import SourceInfo
from mrirecon.physics.fourier import to_planes

_SAME_TRIGGER = 100  # milliseconds: the two clocks round differently, and no heart beats again this soon
_IRREGULAR = 0.3  # the share by which a beat may differ from the median one
_SAME_PLACE = 1e-3  # cycles per field of view


@dataclass(frozen=True)
class FrameOptions:
    """The settings that make frames of a scan, and give them times. `configs/dataset/file.yaml` explains each."""

    spokes_per_frame: Count | None = None
    cardiac_phases: Count | None = None
    frame_interval: Positive | None = None
    echo_times: list[Weight] | None = None

    def timed(self, info: SourceInfo) -> SourceInfo:
        """With the times that the user states."""
        layout = info.full_layout
        if self.frame_interval is not None:
            if (axis := next((axis for axis in IN_TIME if axis in layout.axes), None)) is None:
                raise ConfigError(f"{info.name} has no frames for dataset.frame_interval. Name them in dataset.axes.")
            layout = replace(layout, times=self.frame_interval * layout.places[:, layout.axes.index(axis)])
        if self.echo_times is not None:
            if len(self.echo_times) != (count := layout.sizes.get("echo", 1)) or not are_rising(self.echo_times):
                raise ConfigError(f"dataset.echo_times needs {counted(count, 'rising value')} for {info.name}, in ms.")
            echoes = layout.places[:, layout.axes.index("echo")] if count > 1 else np.zeros(info.count, int)
            layout = replace(layout, echo_times=np.array(self.echo_times)[echoes])
        return info if layout is info.full_layout else replace(info, layout=layout)


@dataclass(frozen=True)
class _Bin:
    """A frame's readouts: for each, its scan and its place in that. `plane` counts from the middle of a stack."""

    scans: np.ndarray
    rows: np.ndarray
    plane: int | None = None


@dataclass
class Binned(FileSource):
    info: SourceInfo
    source: FileSource
    bins: list[_Bin]
    _held: dict[int, Scan] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_held": {}}

    def load(self, index: int) -> Scan:
        chosen, source = self.bins[index], self.source
        parts = {int(scan): chosen.rows[chosen.scans == scan] for scan in np.unique(chosen.scans)}
        if isinstance(source, RawCartesian):
            return source.scan_of(
                np.concatenate([source.scans[n][rows] for n, rows in parts.items()]), f"frame {index}"
            )
        self._held = {number: self._held.get(number) or source.load(number) for number in parts}
        taken = [(self._held[number].acquired, torch.from_numpy(rows)) for number, rows in parts.items()]
        kspace = torch.cat([whole.kspace[:, rows] for whole, rows in taken], 1)
        points = torch.cat([whole.trajectory[rows] for whole, rows in taken])  # type: ignore[index]
        scan = next(iter(self._held.values()))
        measured = replace(scan.acquired, kspace=kspace, trajectory=points)
        if chosen.plane is None:
            return replace(scan, acquired=measured)
        return Scan(_plane_of(measured, chosen.plane), scan.output_shape and scan.output_shape[1:])


def binned(source: FileSource, options: FrameOptions) -> FileSource:
    """The source as frames, if the options ask for that. Its own frames and repetitions are taken as one stream."""
    if options.spokes_per_frame is None and options.cardiac_phases is None:
        return source
    if options.spokes_per_frame and options.cardiac_phases:
        raise ConfigError("dataset.spokes_per_frame and dataset.cardiac_phases are two ways to make frames. Keep one.")
    layout, example, notes = source.info.full_layout, source.load(0), list[str]()
    if options.spokes_per_frame and example.acquired.trajectory is None:
        raise ConfigError(
            "dataset.spokes_per_frame is for spokes or spirals, and this scan is Cartesian. Leave it out."
        )
    others = [column for column, axis in enumerate(layout.axes) if axis not in IN_TIME]
    depth = (example.output_shape or example.acquired.shape)[0] if _is_separable(example.acquired) else 0
    found: list[tuple[int, int, int, float, _Bin]] = []  # frame, first scan, plane, time
    for stream in grouped(range(source.info.count), lambda scan: tuple(layout.places[scan, others])):
        for frame, (time, chosen) in enumerate(_frames(source, stream, options, bool(depth), notes)):
            start = (example.acquired.shape[0] - depth) // 2 - example.acquired.shape[0] // 2
            planes = [replace(chosen, plane=start + plane) for plane in range(depth)] or [chosen]
            found += [(frame, stream[0], plane, time, item) for plane, item in enumerate(planes)]
    check_count(len(found))
    found.sort(key=lambda item: item[:3])
    frames, scans, planes_at, times = (np.array([item[column] for item in found]) for column in range(4))
    places = {layout.axes[column]: layout.places[scans, column] for column in others}
    affines = None if layout.affines is None else layout.affines[scans]
    if depth:
        places["slice"] = places["slice"] * depth + planes_at
        notes.append("Every kz has the same spokes, so the stack is transformed along z, and its planes are slices.")
        if affines is not None:
            affines = np.stack([of_planes(affine, depth)[at] for affine, at in zip(affines, planes_at, strict=True)])
    echo_times = None if layout.echo_times is None else layout.echo_times[scans]
    layout = Layout.of({"frame": frames} | places, affines, layout.space)
    layout = replace(layout, times=None if np.isnan(times).any() else times, echo_times=echo_times)
    counts = {name: size for name, size in layout.sizes.items() if size > 1}
    kept = [note for note in source.info.notes if not note.startswith(("Numbered ", "Averaged the lines"))]
    notes = [*kept, *dict.fromkeys(notes), *flattening_notes(counts)]
    return Binned(
        replace(source.info, count=len(found), layout=layout, notes=tuple(notes)), source, [x[4] for x in found]
    )


def _frames(
    source: FileSource, stream: list[int], options: FrameOptions, is_stack: bool, notes: list[str]
) -> list[tuple[float, _Bin]]:
    """Those of one slice and echo, each with its time, which may be NaN."""
    tables = [source.scans[scan] for scan in stream] if isinstance(source, RawCartesian | RawRadial) else []
    heights = [np.zeros(len(table)) for table in tables]
    if not isinstance(source, RawCartesian):
        heights = [_heights(source.load(scan).acquired) for scan in stream]
    scans = np.repeat(stream, list(map(len, heights)))
    rows, kz = np.concatenate([np.arange(len(item)) for item in heights]), np.concatenate(heights)
    table = np.concatenate(tables) if sum(map(len, tables)) == len(rows) else None  # empty readouts are left out
    order, turns = np.arange(len(kz)) if table is None else table["address"].argsort(kind="stable"), 0 * rows
    turns[order] = occurrences(kz[order].astype(int))  # how many of its partition came before each
    if options.cardiac_phases:
        numbers, times = _by_phase(table, options.cardiac_phases, (kz, turns) if is_stack else None, notes)
    else:
        assert options.spokes_per_frame is not None
        numbers, times = _in_order(turns, options.spokes_per_frame, table, notes)
    return [(time, _Bin(scans[numbers == n], rows[numbers == n])) for n, time in enumerate(times)]


def _in_order(
    turns: np.ndarray, size: int, table: np.ndarray | None, notes: list[str]
) -> tuple[np.ndarray, list[float]]:
    count, spare = divmod(int(turns.max()) + 1, size)
    if count < 2:
        raise ConfigError(
            f"dataset.spokes_per_frame={size} gives no two frames of its {turns.max() + 1} spokes. Lower it."
        )
    left = f", which leaves out the last {spare}" if spare else ""
    notes.append(f"Binned its readouts in their order, into {count} frames of {size}{left}.")
    numbers = turns // size
    if table is None or not np.ptp(table["time"]):
        return numbers, [np.nan] * count
    return numbers, [float(table["time"][numbers == frame].mean() - table["time"].min()) for frame in range(count)]


def _by_phase(
    table: np.ndarray | None, count: int, stack: tuple[np.ndarray, np.ndarray] | None, notes: list[str]
) -> tuple[np.ndarray, list[float]]:
    """Each beat is divided evenly. Those of unusual length, as after a missed trigger, are left out."""
    if table is None or not np.ptp(table["time"]) or not np.ptp(table["since_trigger"]):
        raise DataError(
            "dataset.cardiac_phases needs each readout's time and its time since the ECG trigger, as ISMRMRD and "
            "twix files can hold them. This one does not. Bin spokes by their order with dataset.spokes_per_frame."
        )
    triggers = table["time"] - table["since_trigger"]
    ordered = np.sort(triggers)
    starts = ordered[np.diff(ordered, prepend=-np.inf) > _SAME_TRIGGER]
    if len(starts) < 2:
        raise DataError("its time stamps show no whole heartbeat, so it has no cardiac phases. Was the ECG connected?")
    lengths = np.append(np.diff(starts), usual := float(np.median(np.diff(starts))))
    beats, regular = np.searchsorted(starts, triggers, "right") - 1, np.abs(lengths / usual - 1) <= _IRREGULAR
    numbers = np.where(regular[beats], np.minimum(count * table["since_trigger"] / lengths[beats], count - 1), -1)
    numbers = np.floor(numbers).astype(int)
    if stack is not None:  # a spoke stays with its other partitions
        kz, turns = stack
        _refuse_slow_stack(table, turns, usual / count)
        central = np.flatnonzero(kz == kz[np.abs(kz).argmin()])
        numbers = numbers[central[turns[central].argsort()]][turns]
    if (filled := len(np.unique(numbers[numbers >= 0]))) < count:
        raise ConfigError(f"its readouts fall into only {filled} of dataset.cardiac_phases={count}. Lower that.")
    left = f" Left out {counted(int((~regular).sum()), 'irregular beat')}." if not regular.all() else ""
    notes.append(f"Binned {len(starts)} beats of about {usual:.0f} ms into {count} cardiac phases.{left}")
    return numbers, [(phase + 0.5) * usual / count for phase in range(count)]


def _refuse_slow_stack(table: np.ndarray, turns: np.ndarray, phase_length: float) -> None:
    if np.ptp(table["time"][turns == 0]) > 2 * phase_length:
        raise ConfigError(
            "the partitions of one spoke take longer than two cardiac phases, so the stack cannot be binned. Lower "
            "dataset.cardiac_phases."
        )


def _heights(measured: Measurement) -> np.ndarray:
    """Each readout's kz in a stack, and else 0."""
    assert measured.trajectory is not None
    points = measured.trajectory.numpy()
    is_stack = points.shape[-1] == 3 and np.abs(points[..., 0] - points[:, :1, 0].round()).max() < _SAME_PLACE
    return points[:, 0, 0].round() if is_stack else np.zeros(len(points))


def _is_separable(measured: Measurement) -> bool:
    """Whether it is a stack without gaps, whose partitions have the same readouts in the same order."""
    if measured.trajectory is None or len(levels := np.unique(kz := _heights(measured))) < 2:
        return False
    first, *others = (measured.trajectory[torch.from_numpy(kz == level), :, 1:] for level in levels)
    alike = all(item.shape == first.shape and (item - first).abs().max() <= _SAME_PLACE for item in others)
    return alike and np.ptp(levels) + 1 == len(levels)


def _plane_of(stack: Measurement, plane: int) -> Measurement:
    assert stack.trajectory is not None
    levels = np.unique(kz := _heights(stack))
    rows = torch.from_numpy(np.stack([np.flatnonzero(kz == level) for level in levels]))
    (wave,) = to_planes(torch.tensor([plane]), torch.from_numpy(levels), stack.shape[0])
    kspace = torch.einsum("z,czrs->crs", wave, stack.kspace[:, rows])
    return replace(stack, kspace=kspace, shape=stack.shape[1:], trajectory=stack.trajectory[rows[0], :, 1:])
