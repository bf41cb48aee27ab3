"""The pipeline: which scans are solved whole, by planes or as a series, in what order, and with which hints.

What a scan's result depends on is settled by the settings alone, so it is the same for every store and executor, and
wherever the work was interrupted.
"""

from __future__ import annotations

import bisect
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from mrirecon.core.errors import MriReconError
from mrirecon.core.origin import Key
from mrirecon.core.scan import Scan
from mrirecon.corrections.air import AIR
from mrirecon.corrections.stacks import Stack
from mrirecon.data.formats.guards import LARGE_BYTES, forget_last_scan
from mrirecon.data.layout import Layout
from mrirecon.pipeline.correcting import Corrector, Problem, is_simulated
from mrirecon.pipeline.joining import joined, stacked
from mrirecon.pipeline.memory_estimate import bytes_needed, require_room, series_bytes
from mrirecon.pipeline.reading import Reader
from mrirecon.pipeline.result import Details, Record, Result
from mrirecon.pipeline.series import Frames, SeriesInput, numbered, series_in
from mrirecon.pipeline.solving import Solver
from mrirecon.pipeline.splitting import CartesianSplit, StackSplit, separable_axis
from mrirecon.pipeline.store import Store
from mrirecon.pipeline.tasks import Executor, Group, Task, Work
from mrirecon.sampling.acquired import Acquired
from mrirecon.sampling.cartesian import Cartesian
from mrirecon.sampling.stored import Stored

log = logging.getLogger(__name__)

_LEAST_SPLIT_BYTES = 2**25  # of k-space; a smaller volume is solved whole
_WAVE = 16  # scans for each thread, after which the finished inputs are handed back


@dataclass
class Pipeline:
    corrector: Corrector
    solver: Solver
    store: Store
    executor: Executor
    _told: set[tuple[str, str]] = field(default_factory=set)

    def reconstruct(self, read: Callable[[], Scan], name: str) -> Result:
        """One scan. It may be changed in place, and is let go once it is split."""
        if not self._solved_by_planes(read, key := (name, 0)):
            scan = read()
            self._solve([self._group((name,), lambda _: self.corrector(scan), [[0]], scan)])
        return self.store.get(key).result

    def reconstruct_series(self, frames: Sequence[Scan], series: Frames, name: str) -> Result:
        """The frames of one series, as one result."""
        maps = [scan.acquired.maps for scan in frames if scan.acquired.maps is not None]
        if self.solver.series.solve == "separate" or not all(item is maps[0] or item.equal(maps[0]) for item in maps):
            group = self._group((name,), lambda i: self.corrector(frames[i]), [[i] for i in series.indices], frames[0])
        else:
            group = self._series_group(name, frames.__getitem__, [series], frames[0])
        self._solve([replace(group, of_frames=True)])
        return stacked([self.store.get((name, index)).result for index in series.indices], series.times)

    def run(self, inputs: Sequence[tuple[Reader, Sequence[int]]]) -> Iterator[int]:
        """Solve the chosen scans that the store lacks. Yields each input's position as soon as all of its are there."""
        counts = [len(indices) for _, indices in inputs]
        if self.solver.joint:  # a series is one task
            counts = [len(series_in(reader.info, indices) or indices) for reader, indices in inputs]
        wave: list[tuple[int, list[Group]]] = []
        for position, (reader, indices) in enumerate(inputs):
            wave.append((position, groups := self._whole_scans(reader, indices)))
            full = sum(counts[number] for number, _ in wave) >= _WAVE * torch.get_num_threads()
            if full or position + 1 == len(inputs) or not groups:
                if len(wave) > 1:
                    together = [group for _, groups in wave for group in groups]
                    with suppress(MriReconError):  # it comes again below, once the inputs before it are handed back
                        self._solve(together, sum(counts[: wave[0][0]]), sum(counts))
                for number, groups in wave:
                    self._solve(groups, sum(counts[:number]), sum(counts))
                    yield number
                wave = []

    def _whole_scans(self, reader: Reader, indices: Sequence[int]) -> list[Group]:
        """The group, if any, that is left once the volumes that can be split have been solved."""
        name = reader.info.name
        if not (missing := [index for index in indices if not self.store.has((name, index))]):
            return []
        for warning in reader.warnings:
            log.warning(f"{name}: {warning}")
        series = series_in(reader.info, indices) if self.solver.series.solve != "separate" else []
        if series and len((like := reader.read_frame(missing[len(missing) // 2])).acquired.shape) == 2:
            group = self._series_group(name, numbered(reader.read_frame, series), series, like)
            return [replace(group, square=reader.info.scored_square)]
        while missing:
            read = partial(reader.read, missing.pop(len(missing) // 2))  # the one that was just read, if it can be
            if not self._solved_by_planes(read, (name, *read.args)):
                problem = partial(_problem, self.corrector, reader)
                group = self._group((name,), problem, _adjacent(reader.info.full_layout, indices), read())
                return [replace(group, square=reader.info.scored_square)]
        return []

    def _solved_by_planes(self, read: Callable[[], Scan], key: Key) -> bool:
        """The scan is read here, so that it is let go before its planes are solved."""
        if (split := self._split(read(), key)) is None:
            return False
        forget_last_scan()
        planes = range(len(split.kept))
        # Held-out spokes are too few for one plane of a stack to speak for the next.
        adjacent = [planes] if isinstance(split, CartesianSplit) else [[plane] for plane in planes]
        group = replace(self._group(key, split.problem, adjacent, split.like), axis=split.axis)
        self._solve([group])
        solved = joined(
            split, lambda plane: self.store.get(group.key_of(plane)), (AIR, *self.solver.method.needs.flags)
        )
        self.store.put(key, solved)
        self._tell(key[0], key[0], solved.record)
        return True

    def _split(self, scan: Scan, key: Key) -> CartesianSplit | StackSplit | None:
        corrector, whole, scratch = self.corrector, scan.acquired, partial(self.store.scratch, key)
        if len(whole.shape) < 3:
            return None
        settings, needs = corrector.settings, corrector.needs
        axis = separable_axis(scan) if isinstance(corrector.sampling, Acquired | Cartesian | Stored) else None
        axis = axis if whole.maps is None or whole.maps.numpy().any() else None
        # A network of coordinates is meant to span the whole volume.
        pays = not needs.volumes or (whole.kspace.nbytes >= _LEAST_SPLIT_BYTES and not needs.field)
        if axis is not None and (settings.planes or (pays and settings.wants("planes"))):
            scan = corrector.before_transform(scan, in_place=whole.kspace.nbytes >= LARGE_BYTES)
            return CartesianSplit.of(scan, axis, corrector, scratch)
        if settings.wants("planes") and not is_simulated(whole) and Stack.of(whole):
            problem = corrector(scan)
            if (stack := Stack.of(problem.sampled.measured)) and stack.separable:
                return StackSplit.of(problem, stack, scratch)
        require_room(scan, key[0], corrector.sampling, axis is not None, self.solver.device)
        return None

    def _group(
        self, key: Key, problem: Callable[[int], Problem], adjacent: Sequence[Sequence[int]], like: Scan
    ) -> Group:
        return Group(key, problem, adjacent, bytes_needed(like, self.corrector.sampling))

    def _series_group(self, name: str, read: Callable[[int], Scan], series: Sequence[Frames], like: Scan) -> Group:
        given, needed = (
            SeriesInput(read, series, self.corrector, self.solver),
            bytes_needed(like, self.corrector.sampling),
        )
        if self.solver.joint:
            needed = series_bytes(like, min(max(len(item.indices) for item in series), self.solver.series.window))
        return Group((name,), given.problem, [[index] for index in given.tasks], needed, of_frames=True)

    def _solve(self, groups: Sequence[Group], before: int = 0, total: int | None = None) -> None:
        """First the scans that go alone, and then those that take hints from the nearest of them."""
        leading, following = self._rounds(groups)
        if not leading and not following:
            return
        count, details = sum(map(len, groups)), dict[Key, Details]()

        def with_hints(task: Task, neighbours: Sequence[int]) -> Task:
            keys = map(groups[task.group].key_of, neighbours)
            found = [details[key] if key in details else self.store.record(key).details for key in keys]
            return Task(task.group, task.index, self.solver.hints(found))

        def rounds() -> Iterator[list[Task]]:
            yield leading
            yield [with_hints(*pair) for pair in following]

        work = Work(
            self.solver, self.store, groups, before + count - len(leading) - len(following), max(total or 0, count)
        )
        for done in self.executor.run(work, rounds()):
            group, index = groups[done.task.group], done.task.index
            details[group.key_of(index)] = done.record.details
            self._tell(group.key[0], group.named(index), done.record)

    def _rounds(self, groups: Sequence[Group]) -> tuple[list[Task], list[tuple[Task, list[int]]]]:
        leading, following = [], []
        for number, group, scans in ((*pair, scans) for pair in enumerate(groups) for scans in pair[1].adjacent):
            leaders = self.solver.leaders(len(scans), of_planes=group.of_planes)
            for position, index in enumerate(scans):
                if self.store.has(group.key_of(index)):
                    continue
                if position in leaders:
                    leading.append(Task(number, index))
                else:
                    after = bisect.bisect(leaders, position)
                    following.append(
                        (Task(number, index), [scans[at] for at in leaders[max(after - 1, 0) : after + 1]])
                    )
        return leading, following

    def _tell(self, name: str, where: str, record: Record) -> None:
        """Each kind of finding is logged once for an input. All are recorded."""
        for text in record.findings:
            if (kind := (name, text.rpartition("(")[2])) not in self._told:
                self._told.add(kind)
                log.info(f"{where}: {text}")


def _problem(corrector: Corrector, reader: Reader, index: int) -> Problem:
    return corrector(reader.read(index))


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
