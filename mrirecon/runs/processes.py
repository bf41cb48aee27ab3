"""Doing a run's pieces of work side by side, each in a process with one thread."""

from __future__ import annotations

import logging
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from logging.handlers import BufferingHandler
from multiprocessing.connection import wait as wait_for_end
from typing import Any

import torch

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.memory import note_workers

_SAMPLING_SECONDS = 0.5  # between two measurements of the memory, each of which takes some 20 ms
_work: list[Callable[..., Any]] = []


class Workers:
    """Processes that each hold `work`. What it logs is logged here, once a piece is done."""

    def __init__(self, work: Callable[..., Any], count: int, may_fork: bool) -> None:
        context = multiprocessing.get_context("fork" if may_fork and sys.platform == "linux" else "spawn")
        level = logging.getLogger("mrirecon").getEffectiveLevel()
        self._pool = ProcessPoolExecutor(count, context, _begin, (work, level))
        self._measured = -math.inf

    def each(self, tasks: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """What `work` returns for each set of arguments, in the order in which they end."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of forking beside threads, which workers never touch
                pending = {self._pool.submit(_do, *task) for task in tasks}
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


def can_have_workers() -> bool:
    """A launcher's own workers may not."""
    return multiprocessing.parent_process() is None


def _begin(work: Callable[..., Any], level: int) -> None:
    """Signals are for the first process, which ends the others. If it is killed, they follow."""

    def follow(sentinel: int) -> None:
        wait_for_end([sentinel])
        os._exit(1)

    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=follow, args=(parent.sentinel,), daemon=True).start()
    torch.set_num_threads(1)
    logger = logging.getLogger("mrirecon")
    logger.handlers, logger.propagate = [], False
    logger.setLevel(level)
    _work.append(work)


def _do(*arguments: Any) -> tuple[Any, list[tuple[str, int, str]]]:
    logging.getLogger("mrirecon").handlers = [kept := BufferingHandler(sys.maxsize)]
    return _work[0](*arguments), [(record.name, record.levelno, record.getMessage()) for record in kept.buffer]
