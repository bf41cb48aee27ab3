"""The pipeline's units of work, one slice or plane each, and the executor that does them."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.origin import Key
from mrirecon.core.progress import Progress, silent
from mrirecon.pipeline.correcting import Problem
from mrirecon.pipeline.result import Record, Solved
from mrirecon.pipeline.solving import Solver
from mrirecon.pipeline.store import Store


@dataclass(frozen=True)
class Group:
    """The chosen scans of a file, or the planes of a volume.

    Attributes:
        key: what those of its scans begin with.
        adjacent: their numbers, in runs that lie side by side and have one contrast.
        bytes_each: the memory that solving one takes.
    """

    key: Key
    problem: Callable[[int], Problem]
    adjacent: Sequence[Sequence[int]]
    bytes_each: float

    def __len__(self) -> int:
        return sum(map(len, self.adjacent))

    @property
    def of_planes(self) -> bool:
        return len(self.key) > 1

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


@dataclass(frozen=True)
class Work:
    """The work on these groups: any of their tasks, in any process. They bring the count from `done` to `total`."""

    solver: Solver
    store: Store
    groups: Sequence[Group]
    done: int
    total: int

    def __call__(self, task: Task, progress: Progress = silent) -> Done:
        group, began, losses = self.groups[task.group], time.perf_counter(), list[float]()

        def report(done: int, total: int, loss: float | None) -> None:
            if done == 1:  # another fit of the same scan
                losses.clear()
            losses.extend([] if loss is None else [loss])
            progress(done, total, loss)

        problem = group.problem(task.index)
        measured, start = problem.sampled.measured, time.perf_counter() - problem.seconds
        try:
            result = self.solver(problem, report, task.hints)
        except ReconstructionError as error:
            raise type(error)(f"{group.named(task.index)}: {error}") from None
        record = Record(
            method=self.solver.name,
            seconds=time.perf_counter() - start,
            loading_seconds=start - began,
            achieved_R=problem.acceleration,
            grid=problem.grid,
            cartesian=measured.mask is not None,
            scored=result.reference is not None,
            details=result.details,
            findings=list(map(str, measured.origin.findings)),
        )
        self.store.put(group.key_of(task.index), Solved(result, record, measured.mask, problem.trajectory, losses))
        return Done(task, record, losses)


class Executor(Protocol):
    def run(self, work: Work, rounds: Iterable[Sequence[Task]]) -> Iterator[Done]:
        """Do the tasks. A round is asked for only once all tasks of the one before have been given back."""
        ...


@dataclass(frozen=True)
class InProcess:
    """The serial executor: one task after the other, which `progress` sees as one long fit."""

    progress: Progress = silent

    def run(self, work: Work, rounds: Iterable[Sequence[Task]]) -> Iterator[Done]:
        for before, task in enumerate((task for tasks in rounds for task in tasks), work.done):

            def report(done: int, total: int, loss: float | None, before: int = before) -> None:
                self.progress(before * total + done, work.total * total, loss)

            yield work(task, report)
