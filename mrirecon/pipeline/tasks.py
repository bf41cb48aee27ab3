"""The pipeline's units of work, one slice, plane or series each, and the executor that does them."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.origin import Key
from mrirecon.core.progress import Progress, silent
from mrirecon.pipeline.correcting import Problem
from mrirecon.pipeline.result import Point, Record, Solved
from mrirecon.pipeline.series import SeriesProblem
from mrirecon.pipeline.solving import Solver
from mrirecon.pipeline.store import Store
from mrirecon.pipeline.watcher import Listener, Watcher
from mrirecon.pipeline.windows import solve_windows

_FEW = 8  # scans, which are all scored along the way; of more, each group's middle one and the slow ones are
_GRACE_SECONDS = 0.15  # that scoring along the way may add to any run, so that a quick fit has a curve too
_NOBODY = Listener()


@dataclass(frozen=True)
class Group:
    """The chosen scans of a file, or the planes of a volume.

    Attributes:
        key: what those of its scans begin with.
        adjacent: their numbers, in runs that lie side by side and have one contrast.
        bytes_each: the memory that solving one takes.
        axis: of a volume, the one across its planes.
        square: whether its scans are scored in their central square.
        of_frames: whether they are frames or echoes, or whole series of those.
    """

    key: Key
    problem: Callable[[int], Problem | SeriesProblem]
    adjacent: Sequence[Sequence[int]]
    bytes_each: float
    axis: int | None = None
    square: bool = False
    of_frames: bool = False

    def __len__(self) -> int:
        return sum(map(len, self.adjacent))

    @property
    def of_planes(self) -> bool:
        return len(self.key) > 1

    @property
    def middle(self) -> int:
        return sorted(index for scans in self.adjacent for index in scans)[len(self) // 2]

    def key_of(self, index: int) -> Key:
        return (*self.key, index)

    def named(self, index: int) -> str:
        kind = "plane" if self.of_planes else "slice"
        return f"{self.key[0]}, {kind} {index}" if len(self) > 1 else self.key[0]


@dataclass(frozen=True)
class Task:
    group: int
    index: int
    hints: tuple[object, ...] = ()


@dataclass(frozen=True)
class Done:
    task: Task
    record: Record
    losses: Sequence[float]
    curve: Sequence[Point]


@dataclass(frozen=True)
class Work:
    """The work on these groups: any of their tasks, in any process. They bring the count from `done` to `total`."""

    solver: Solver
    store: Store
    groups: Sequence[Group]
    done: int
    total: int

    def __call__(self, task: Task, progress: Progress = silent, listener: Listener = _NOBODY) -> Done:
        group, began = self.groups[task.group], time.perf_counter()
        key, problem = group.key_of(task.index), group.problem(task.index)
        grace = _GRACE_SECONDS / self.total if self.total <= _FEW or task.index == group.middle else 0

        def watch(slot: Key, progress: Progress, start: float, frames: range | None = None) -> Watcher:
            reference, fitted[:] = listener.reference, [slot]
            if reference is not None and group.axis is not None:
                reference = reference.select(group.axis, task.index)
            elif reference is not None and group.of_frames:
                reference = reference[task.index] if frames is None else reference[frames.start : frames.stop]
            own, slots = replace(listener, reference=reference), partial(self.store.fit_slot, slot)
            return Watcher(progress, own, slots, start, math.inf if listener.insists else grace, group.square)

        fitted = [key]
        try:
            if isinstance(problem, SeriesProblem):
                solved = solve_windows(problem, self.solver, self.store, group.key, progress, watch)
                return Done(task, solved.record, solved.losses, solved.curve)
            watcher = watch(key, progress, start := time.perf_counter() - problem.seconds)
            result = self.solver(problem, watcher, task.hints)
        except ReconstructionError as error:
            # They would fail again, and keep a run with better settings out of the folder.
            self.store.forget_fits(fitted[0])
            raise type(error)(f"{group.named(task.index)}: {error}") from None
        record = self.solver.record(problem, result, watcher.end(result.magnitude, result.reference))
        record, mask = replace(record, loading_seconds=start - began), problem.sampled.measured.mask
        self.store.put(key, Solved(result, record, mask, problem.trajectory, watcher.losses, watcher.curve))
        return Done(task, record, watcher.losses, watcher.curve)


class Executor(Protocol):
    def run(self, work: Work, rounds: Iterable[Sequence[Task]]) -> Iterator[Done]:
        """Do the tasks. A round is asked for only once all tasks of the one before have been given back."""
        ...


@dataclass(frozen=True)
class InProcess:
    """The serial executor: one task after the other, which `progress` sees as one long fit."""

    progress: Progress = silent
    listener: Listener = _NOBODY

    def run(self, work: Work, rounds: Iterable[Sequence[Task]]) -> Iterator[Done]:
        for before, task in enumerate((task for tasks in rounds for task in tasks), work.done):

            def report(done: int, total: int, loss: float | None, before: int = before) -> None:
                self.progress(before * total + done, work.total * total, loss)

            yield work(task, report, self.listener)
