"""Solving a series window by window, so that memory does not grow with its length, and cross-fading the joins."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from mrirecon.core.origin import Key
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.series import Series
from mrirecon.pipeline.combination import Finish, SeriesFinish
from mrirecon.pipeline.correcting import Problem
from mrirecon.pipeline.result import IMAGES, Result, Solved
from mrirecon.pipeline.series import SeriesProblem, Window
from mrirecon.pipeline.solving import Solver
from mrirecon.pipeline.store import Store
from mrirecon.pipeline.watcher import Watcher

Watch = Callable[[Key, Progress, float, range], Watcher]
"""Makes the watcher of a window: from the key of its checkpoints, its progress, its start and its frames' positions."""


def solve_windows(
    problem: SeriesProblem, solver: Solver, store: Store, name: Key, progress: Progress, watch: Watch
) -> Solved:
    """Solve and store the frames that the store lacks. Returns the first one of the last window, with its curve."""
    count, start = len(problem.windows), 0
    for number, window in enumerate(problem.windows):

        def report(done: int, total: int, loss: float | None, before: int = number) -> None:
            progress(before * total + done, count * total, loss)

        indices, last = window.frames.indices, (*name, window.own[-1])
        if not store.has(last):
            watcher = watch(last, report, time.perf_counter(), range(start, start + len(indices)))
            for position, solved in _solved(window, problem.frame, solver, watcher):
                key = (*name, indices[position])
                if position < window.head:
                    solved = _faded(store.get((*key, 0)), solved, (position + 1) / (window.head + 1))
                store.put(key if position < len(window.own) else (*key, 0), solved)
                if not position:
                    first = solved
        start += len(window.own)
    return first


def _solved(
    window: Window, frame: Callable[[int], Problem], solver: Solver, watcher: Watcher
) -> Iterator[tuple[int, Solved]]:
    """Each frame with its position. The last of the window's own comes last, as it marks the window as done."""
    frames, own = window.frames, len(window.own)
    order = [*range(own, len(frames.indices)), *range(own)]
    problems, finishes = list[Problem](), list[Finish]()
    for index in frames.indices:
        problems.append(problem := frame(index))
        if problem.shared is not None:
            finishes.append(solver.finish(problem).lightened())
            problems[-1] = problem.without_samples()
    result: Callable[[int], Result]
    if finishes:
        finish = SeriesFinish(finishes)
        found = solver.run(
            Series([item.prepared.measured for item in finishes], frames.times, frames.axis), finish, watcher
        )
        seconds = watcher.end(finish.shown(found), finish.reference)
        result = partial(_of_frame, solver, found, finish, frames.times)
    else:  # an empty slice
        result, seconds = lambda position: solver(problems[position], watcher), 0
    for position in order:
        problem, solved = problems[position], result(position)
        solved = replace(solved, details=problem.details | solved.details)
        record = replace(solver.record(problem, solved, seconds / own), series=frames.indices[0])
        history = (watcher.losses, watcher.curve) if not position else ((), ())
        yield position, Solved(solved, record, problem.sampled.measured.mask, problem.trajectory, *history)


def _of_frame(
    solver: Solver, found: Reconstruction, finish: SeriesFinish, times: tuple[float, ...] | None, position: int
) -> Result:
    result = solver.finished(found.frame(position), finish.frame(position))
    return result if position else replace(result, field=finish.frames[0].field(found, times, len(finish.frames)))


def _faded(earlier: Solved, later: Solved, share: float) -> Solved:
    """A frame that two windows hold, with this share of the later one."""
    pairs = {name: (getattr(earlier.result, name), getattr(later.result, name)) for name in IMAGES}
    mixed: dict[str, Any] = {
        name: torch.lerp(*pair, share) for name, pair in pairs.items() if all(x is not None for x in pair)
    }
    return replace(later, result=replace(later.result, **mixed))
