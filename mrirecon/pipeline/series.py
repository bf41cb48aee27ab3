"""Series in the pipeline: which scans are the frames of one, what they share, and the windows of a long one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from mrirecon.core.findings import Finding
from mrirecon.core.grouping import grouped
from mrirecon.core.scan import Sampled, Scan
from mrirecon.core.series import Axis, are_rising
from mrirecon.core.settings import SeriesSettings
from mrirecon.data.source import SourceInfo
from mrirecon.physics.preparation import Prepared
from mrirecon.physics.series.merging import merged
from mrirecon.pipeline.correcting import Corrections, Corrector, Problem
from mrirecon.pipeline.solving import Solver


@dataclass(frozen=True)
class Frames:
    """The frames or echoes of one slice, in order: their numbers among their input's scans, and their times."""

    indices: tuple[int, ...]
    axis: Axis = "frame"
    times: tuple[float, ...] | None = None

    def part(self, start: int, stop: int) -> Frames:
        return replace(self, indices=self.indices[start:stop], times=self.times and self.times[start:stop])


def series_in(info: SourceInfo, indices: Sequence[int]) -> list[Frames]:
    """The chosen scans as series, along the first axis on which they differ. None if that leaves each alone."""
    layout = info.full_layout
    if (axis := layout.series_axis(indices)) is None or info.maps_change:
        return []
    column, places = layout.axes.index(axis), layout.places.tolist()
    stamps, found = layout.echo_times if axis == "echo" else layout.times, []
    for scans in grouped(
        sorted(indices, key=places.__getitem__), lambda i: (*places[i][:column], *places[i][column + 1 :])
    ):
        times = None if stamps is None else tuple(stamps[scans].tolist())
        found.append(
            Frames(tuple(scans), "echo" if axis == "echo" else "frame", times if are_rising(times or ()) else None)
        )
    return found if len(found) < len(indices) else []


def numbered(read: Callable[[int], Scan], series: Sequence[Frames]) -> Callable[[int], Scan]:
    """Reads each scan with its place in its series, which its sampling pattern follows."""
    places = {index: place for frames in series for place, index in enumerate(frames.indices)}
    return partial(_in_place, read, places)


def _in_place(read: Callable[[int], Scan], places: dict[int, int], index: int) -> Scan:
    return replace(scan := read(index), acquired=scan.acquired.noted(frame=places[index]))


@dataclass(frozen=True)
class Window:
    """Frames that are solved together. The first `head` are the last window's too, and the last `tail` the next's."""

    frames: Frames
    head: int
    tail: int

    @property
    def own(self) -> tuple[int, ...]:
        """The frames that are finished once it is solved."""
        return self.frames.indices[: len(self.frames.indices) - self.tail]


def windows_of(frames: Frames, settings: SeriesSettings) -> list[Window]:
    """As few as will do, of equal length."""
    overlap, stride = settings.overlap, len(frames.indices) - settings.overlap
    if (count := math.ceil(stride / (settings.window - overlap))) <= 1:
        return [Window(frames, 0, 0)]
    starts = [round(number * stride / count) for number in range(count + 1)]
    return [
        Window(frames.part(start, stop + overlap), overlap * (start > 0), overlap * (stop < stride))
        for start, stop in pairwise(starts)
    ]


@dataclass(frozen=True)
class SeriesProblem:
    """A series for a method that solves one. `frame` gives the problem of the scan with that number."""

    windows: Sequence[Window]
    frame: Callable[[int], Problem]


class SeriesInput:
    """The series of one input. What the frames of one share is found once, and kept until another is asked for."""

    def __init__(
        self,
        read: Callable[[int], Scan],
        series: Sequence[Frames],
        corrector: Corrector,
        solver: Solver,
    ) -> None:
        self.read, self.corrector, self.solver = read, corrector, solver
        self._series = {index: frames for frames in series for index in frames.indices}
        self._last: tuple[Frames, Corrections | None, Prepared | None] | None = None
        # A series that is solved as one goes by the number of its last frame, which is stored last.
        self.tasks = [frames.indices[-1] for frames in series] if solver.joint else list(self._series)

    def problem(self, index: int) -> Problem | SeriesProblem:
        if self.solver.joint and len((frames := self._series[index]).indices) > 1:
            return SeriesProblem(windows_of(frames, self.solver.series), self._frame)
        return self._frame(index)

    def _frame(self, index: int) -> Problem:
        if self._last is None or self._last[0] is not self._series[index]:
            self._last = self._series[index], *self._shared(self._series[index])
        _, corrections, prepared = self._last
        return replace(self.corrector(self.read(index), corrections), shared=prepared)

    def _shared(self, frames: Frames) -> tuple[Corrections | None, Prepared | None]:
        """There is nothing to share for one frame, or for an empty slice at the end of a stack of images."""
        corrector, count = self.corrector, len(frames.indices)
        if count == 1:
            return None, None
        whole = merged((corrector.despiked(self.read(index)) for index in frames.indices), count, frames.axis)
        if not whole.kspace.any():
            return None, None
        corrections = corrector.of_series(whole, corrector.despiked(self.read(frames.indices[count // 2])))
        if corrector.settings.auto:
            source = "one echo" if frames.axis == "echo" else "their time-averaged k-space"
            text = f"The {count} {frames.axis.replace('echo', 'echoe')}s of a slice are calibrated once, from {source}."
            corrections.findings.append(Finding("series", text, setting="series.solve"))
        problem = Problem(Sampled(corrections.measured), whole.acceleration, whole.shape)
        return corrections, self.solver.calibrated(problem, averaged=frames.axis == "frame")
