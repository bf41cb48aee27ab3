"""All the scans of a run: in which order they are reconstructed, whole or by planes, and in how many processes.

What a scan's result depends on is settled by the run's settings alone, so it is the same however the work is divided,
and wherever it was interrupted.
"""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace

import torch

from mrirecon.core.errors import MriReconError
from mrirecon.core.memory import usable_bytes
from mrirecon.core.scan import Scan
from mrirecon.corrections.findings import Finding
from mrirecon.corrections.planes import Planes, separable_axis
from mrirecon.corrections.sources import CorrectedSource
from mrirecon.corrections.stage import with_spikes_predicted
from mrirecon.data.formats.guards import LARGE_BYTES, forget_large_scan
from mrirecon.data.layout import Layout
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.noise import bright_level
from mrirecon.physics.operators import DataTerm
from mrirecon.runs.joining import joined
from mrirecon.runs.memory_estimate import bytes_needed, require_room
from mrirecon.runs.monitor import Bar
from mrirecon.runs.pieces import Facts, Series, Work, store_piece
from mrirecon.runs.processes import Workers, can_have_workers
from mrirecon.runs.tracking import Tracker
from mrirecon.runs.volumes import Volume
from mrirecon.sampling.acquired import Acquired
from mrirecon.sampling.cartesian import Cartesian
from mrirecon.sampling.stored import Stored

log = logging.getLogger(__name__)

_LEAST_SPLIT_BYTES = 2**25  # of k-space; a smaller volume is solved whole
_SLICES_APART, _PLANES_APART = 5, 12  # the scans that go first, and that those between them can learn from
_BRIGHTNESS_PLANES = 9
_WAVE = 16  # scans for each process, after which the finished inputs are gathered
_MEMORY_SHARE = 0.7


@dataclass
class Exam:
    """`processes` is the user's setting, and `heavy` says that the method needs gigabytes whatever the scan."""

    work: Work
    inputs: Sequence[tuple[CorrectedSource, Volume]]
    tracker: Tracker
    processes: int | None
    heavy: bool
    most_processes: int = 1
    _told: set[tuple[str, str]] = field(default_factory=set)
    _done: int = 0

    def finished_volumes(self) -> Iterator[Volume]:
        """Each input's, in their order, as soon as all its scans are done."""
        wave: list[tuple[Volume, Series]] = []
        total = sum(len(volume.indices) for _, volume in self.inputs)
        self._done = total - sum(len(volume.missing()) for _, volume in self.inputs)
        for position, (source, volume) in enumerate(self.inputs, 1):
            for warning in source.warnings if volume.missing() else ():
                log.warning(f"{source.info.name}: {warning}")
            wave.append((volume, self._whole_scans(source, volume)))
            full = sum(len(item.paths) for _, item in wave) >= _WAVE * torch.get_num_threads()
            if full or position == len(self.inputs) or not volume.missing():
                if len(wave) > 1:
                    with suppress(MriReconError):  # it comes again below, once the inputs before it are finished
                        self._run([series for _, series in wave], total, _SLICES_APART)
                for finished, series in wave:
                    self._run([series], total, _SLICES_APART)
                    yield finished
                wave = []

    def _whole_scans(self, source: CorrectedSource, volume: Volume) -> Series:
        """Those that are left once the volumes that can be split have been done."""
        keeps = not (source.info.projected_reference and self.work.reconstructor.combine == "rss")
        series = Series(source.info.name, source.read, {}, source.findings if volume.missing() else (), keeps)
        for index in volume.missing():
            if (split := self._split(source, index, volume)) is None:
                paths = {index: volume.piece(index) for index in volume.indices}
                return replace(series, paths=paths, adjacent=_adjacent(source.info.full_layout, volume.indices))
            self._by_planes(split[0], replace(series, within=(index,), findings=[*series.findings, *split[1]]), volume)
        return series

    def _split(self, source: CorrectedSource, index: int, volume: Volume) -> tuple[Planes, list[Finding]] | None:
        scan = source.read(index)
        needs, wanted = self.work.reconstructor.method.needs, self.work.corrections.planes
        # A network of coordinates is meant to span the whole volume.
        pays = not needs.volumes or (scan.acquired.kspace.nbytes >= _LEAST_SPLIT_BYTES and not needs.field)
        splits = isinstance(self.work.sampling, Acquired | Cartesian | Stored) and separable_axis(scan) is not None
        splits = splits and (scan.acquired.maps is None or bool(scan.acquired.maps.numpy().any()))
        if splits and (wanted or (pays and self.work.corrections.wants("planes"))):
            axis, findings = separable_axis(scan) or 0, list[Finding]()
            forget_large_scan()
            if self.work.corrections.wants("spikes"):
                scan, findings = with_spikes_predicted(scan, in_place=scan.acquired.kspace.nbytes >= LARGE_BYTES)
            return Planes.of(scan, axis, volume.of_planes(index) / "samples"), findings
        require_room(scan, source.info.name, self.work.sampling, splits, self.work.reconstructor.device)
        return None

    def _by_planes(self, planes: Planes, series: Series, volume: Volume) -> None:
        (index,), count = series.within, len(planes.kept)
        text = f"It is solved as {count} planes across its readout, which runs along {'zyx'[planes.axis]}."
        paths = {plane: volume.of_planes(index) / f"{plane}.npz" for plane in range(count)}
        series = replace(series, read=planes.read, paths=paths, findings=[*series.findings, Finding("planes", text)])
        images = []
        for plane in range(count)[:: max(count // _BRIGHTNESS_PLANES, 1)]:
            measured = self.work.sampler(series, plane)(planes.read(plane)).measured
            images.append(root_sum_of_squares(DataTerm(measured).zero_filled_coils))
        done, self._done = self._done, sum(path.is_file() for path in paths.values())
        series = replace(series, brightness=bright_level(torch.stack(images)), adjacent=[range(count)])
        self._run([series], count, _PLANES_APART)
        stage = self.work.reconstructor.stage(self.work.corrections)
        arrays, facts = joined(
            planes, list(paths.values()), stage.completes and stage.settings.wants("partial_fourier")
        )
        store_piece(volume.piece(index), arrays, facts)
        self._note(replace(series, paths={}), index, facts)
        shutil.rmtree(volume.of_planes(index) / "samples")
        self._done = done + 1

    def _run(self, series: list[Series], total: int, apart: int) -> None:
        work, name = replace(self.work, series=series), self.work.reconstructor.name
        rounds = _rounds(series, apart if work.reconstructor.learns_from_neighbours else 1)
        if not any(rounds):
            return
        processes = self._process_count(series[rounds[-1][0][0] if rounds[-1] else rounds[0][0][0]], total)
        self.most_processes = max(self.most_processes, processes)
        with ExitStack() as stack:
            if processes > 1:
                workers = stack.enter_context(
                    closing(Workers(work, processes, work.reconstructor.device.type == "cpu"))
                )
                bar = stack.enter_context(Bar(f"{name}, {processes} scans at a time", Tracker()))
            for tasks in rounds:
                if processes > 1:
                    for number, index, facts, losses in workers.each(tasks):
                        self._note(series[number], index, facts)
                        bar(self._done, total, None)
                        for step, loss in enumerate(losses, 1):
                            self.tracker.log({"fit/step": step, "fit/loss": loss})
                    continue
                for task in tasks:
                    with Bar(f"{name}, scan {self._done + 1} of {total}", self.tracker) as own:
                        number, index, facts, _ = work(*task, progress=own)
                    self._note(series[number], index, facts)

    def _process_count(self, series: Series, total: int) -> int:
        """One for each thread, if there are scans enough. A single scan is quicker on all threads."""
        if total == 1 or not can_have_workers():
            return 1
        if self.processes is not None:
            return min(self.processes, total)
        threads = torch.get_num_threads()
        if self.work.reconstructor.device.type != "cpu" or threads == 1 or 2 * total < threads or self.heavy:
            return 1
        scan: Scan = series.read(next(iter(series.paths)))
        fitting = int(min(_MEMORY_SHARE * usable_bytes() / bytes_needed(scan, self.work.sampling), threads))
        return min(fitting, total) if 2 * fitting >= threads else 1

    def _note(self, series: Series, index: int, facts: Facts) -> None:
        """Each kind of finding is logged once for an input. All are recorded."""
        self._done += 1
        for text in facts["findings"]:
            if (kind := (series.name, text.rpartition("(")[2])) not in self._told:
                self._told.add(kind)
                log.info(f"{series.name if text in map(str, series.findings) else series.named(index)}: {text}")


def _adjacent(layout: Layout, indices: Sequence[int]) -> list[list[int]]:
    """Runs of consecutive slices of one echo, frame and so on."""
    runs: list[list[int]] = []
    last = None
    for *others, position, index in sorted([*layout.places[index].tolist(), index] for index in indices):
        if last != (others, position - 1):
            runs.append([])
        runs[-1].append(index)
        last = others, position
    return runs


def _rounds(series: Sequence[Series], apart: int) -> list[list[tuple[int, int, tuple[int, ...]]]]:
    """The scans that are left: first those that go alone, and then those that follow the two around them."""
    leading, following = [], []
    for number, scans in ((number, scans) for number, item in enumerate(series) for scans in item.adjacent):
        for position, index in enumerate(scans):
            before = position - position % apart
            if series[number].paths[index].is_file():
                continue
            if position in (before, len(scans) - 1):
                leading.append((number, index, tuple[int, ...]()))
            else:
                following.append((number, index, (scans[before], scans[min(before + apart, len(scans) - 1)])))
    return [leading, list(following)]
