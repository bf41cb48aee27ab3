"""The pipeline's executor for a run: slices side by side, each in a process with one thread, under a progress bar."""

from __future__ import annotations

import logging
import math
import multiprocessing
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from multiprocessing.connection import wait as wait_for_end

import torch

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.memory import note_workers, usable_bytes
from mrirecon.core.workers import begin_worker
from mrirecon.pipeline.tasks import Done, Task, Work
from mrirecon.pipeline.watcher import Listener
from mrirecon.runs.monitor import Bar
from mrirecon.runs.tracking import Tracker

_SAMPLING_SECONDS = 0.5  # between two measurements of the memory, each of which takes some 20 ms
_MEMORY_SHARE = 0.7
_work: list[Work] = []


@dataclass
class Processes:
    """`wanted` is the user's setting, `heavy` says that the method needs gigabytes whatever the scan."""

    tracker: Tracker
    wanted: int | None
    heavy: bool
    most_used: int = 1

    def run(self, work: Work, rounds: Iterable[Sequence[Task]]) -> Iterator[Done]:
        count, name = self._count(work), work.solver.name
        self.most_used = max(self.most_used, count)
        if count == 1:
            for number, task in enumerate((task for tasks in rounds for task in tasks), work.done + 1):
                with Bar(f"{name}, scan {number} of {work.total}", self.tracker) as bar:
                    done = work(task, bar, Listener(bar.show, pictures=self.tracker.takes_pictures))
                yield done
            return
        with closing(_Workers(work, count)) as workers, Bar(f"{name}, {count} scans at a time", Tracker()) as bar:
            for number, done in enumerate((done for tasks in rounds for done in workers.each(tasks)), work.done + 1):
                yield done
                bar(number, work.total, None)
                self._track(done)

    def _track(self, done: Done) -> None:
        """The history of a fit in another process, once it has ended."""
        rows: dict[int, dict[str, float | None]] = {n: {"fit/loss": loss} for n, loss in enumerate(done.losses, 1)}
        for point in (point for point in done.curve if point.psnr is not None):
            rows.setdefault(point.step, {}).update({"fit/psnr": point.psnr, "fit/ssim": point.ssim})
        for step in sorted(rows):
            self.tracker.log({"fit/step": step} | rows[step])

    def _count(self, work: Work) -> int:
        """One for each thread, if there are scans enough. A single scan is quicker on all threads."""
        if work.total == 1 or multiprocessing.parent_process() is not None:  # a launcher's own workers may have none
            return 1
        if self.wanted is not None:
            return min(self.wanted, work.total)
        threads = torch.get_num_threads()
        if work.solver.device.type != "cpu" or 2 * work.total < threads or self.heavy:
            return 1
        fitting = int(min(_MEMORY_SHARE * usable_bytes() / max(group.bytes_each for group in work.groups), threads))
        return min(fitting, work.total) if 2 * fitting >= threads else 1


class _Workers:
    """Processes that each hold `work`. What it logs is logged here, once a task is done."""

    def __init__(self, work: Work, count: int) -> None:
        # Where an accelerator is visible, the first backward pass starts threads that autograd misses after a fork.
        accelerated = work.solver.device.type != "cpu" or torch.cuda.is_available() or torch.accelerator.is_available()
        forks = sys.platform == "linux" and not accelerated
        given = work if forks else pickle.dumps(work)  # as bytes, so that its tensors need no shared memory
        context, level = (
            multiprocessing.get_context("fork" if forks else "spawn"),
            logging.getLogger("mrirecon").getEffectiveLevel(),
        )
        self._pool = ProcessPoolExecutor(count, context, _begin, (given, level))
        self._measured = -math.inf

    def each(self, tasks: Sequence[Task]) -> Iterator[Done]:
        """In the order in which they end."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of forking beside threads, which workers never touch
                pending = {self._pool.submit(_do, task) for task in tasks}
            while pending:
                ended, pending = wait(pending, _SAMPLING_SECONDS, FIRST_COMPLETED)
                if time.monotonic() > self._measured + _SAMPLING_SECONDS or not pending:
                    note_workers(self._pool._processes or ())
                    self._measured = time.monotonic()
                for result, records in (future.result() for future in ended):
                    for name, level, text in records:
                        logging.getLogger(name).log(level, text)
                    yield result
        except BrokenProcessPool:
            raise ReconstructionError(
                "A process that reconstructs slices died, probably for lack of memory. Set device.processes=1; the "
                "finished slices are kept."
            ) from None

    def close(self) -> None:
        for process in (self._pool._processes or {}).values():
            process.kill()
        self._pool.shutdown(cancel_futures=True)


def _begin(work: Work | bytes, level: int) -> None:
    """If the first process is killed, the others follow."""

    def follow(sentinel: int) -> None:
        wait_for_end([sentinel])
        os._exit(1)

    begin_worker()
    if parent := multiprocessing.parent_process():
        threading.Thread(target=follow, args=(parent.sentinel,), daemon=True).start()
    torch.set_num_threads(1)
    logger = logging.getLogger("mrirecon")
    logger.handlers, logger.propagate = [], False
    logger.setLevel(level)
    _work.append(pickle.loads(work) if isinstance(work, bytes) else work)


def _do(task: Task) -> tuple[Done, list[tuple[str, int, str]]]:
    logging.getLogger("mrirecon").handlers = [kept := BufferingHandler(sys.maxsize)]
    return _work[0](task), [(record.name, record.levelno, record.getMessage()) for record in kept.buffer]
