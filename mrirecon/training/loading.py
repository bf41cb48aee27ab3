"""Data loading for a training: worker processes prepare scans ahead of the steps that need them."""

import itertools
import logging
import math
import multiprocessing
import os
import shutil
import sys
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

from mrirecon.core.devices import cores
from mrirecon.core.errors import MriReconError, ReconstructionError
from mrirecon.core.workers import begin_worker
from mrirecon.training.distributed import ProcessGroup
from mrirecon.training.examples import Examples
from mrirecon.training.shared_buffers import Buffered, SharedBuffers
from mrirecon.training.trainable import Example

log = logging.getLogger(__name__)

_MOST_WORKERS = 8
_CORES_PER_WORKER = 4  # when the network needs the CPU too
_LEAST_AHEAD, _MOST_AHEAD = 2, 16  # scans: for each worker, and in all unless the workers are more
_SIZE_MARGIN = 1.25  # for scans that are larger than those of the validation
_SHARED_MEMORY = Path("/dev/shm")  # where Linux passes tensors between processes; Docker gives it 64 MB


class Feed(Iterator[Example]):
    """This process's examples from `step` on. `waited` counts the seconds spent on getting them.

    `like` are some examples of the data set, whose size tells how much memory the workers need.
    """

    def __init__(
        self, examples: Examples, world: ProcessGroup, step: int, device: torch.device, like: Sequence[Example]
    ) -> None:
        self.examples, self.waited = examples, 0.0
        first = step * examples.settings.batch_size + world.rank
        self._numbers, self._held = itertools.count(first, world.size), dict[int, tuple[int, Example]]()
        size = int(_SIZE_MARGIN * max(sum(tensor.nbytes for tensor in example.tensors) for example in like))
        workers = choose_workers(examples, world, device, size)
        draws = _new_draws(examples, itertools.count(first, world.size))
        self._scans = (
            _from_workers(
                examples,
                draws,
                workers,
                ahead=_ahead(examples, world, workers),
                size=size,
                pinned=device.type == "cuda",
            )
            if workers
            else (examples.drawn(draw) for draw in draws)
        )

    def __next__(self) -> Example:
        start, number = time.perf_counter(), next(self._numbers)
        draw, slot = self.examples.draw_of(number), number % self.examples.window
        if slot not in self._held or self._held[slot][0] != draw:
            self._held[slot] = draw, next(self._scans)
        example = self.examples.cut(self._held[slot][1], number)
        self.waited += time.perf_counter() - start
        return example

    def close(self) -> None:
        self._scans.close()


def choose_workers(examples: Examples, world: ProcessGroup, device: torch.device, size: int) -> int:
    """The number of loaders: `training.workers`, or one a spare core, as far as shared memory holds scans of `size`."""
    if sys.platform != "linux" and multiprocessing.get_start_method(allow_none=True) == "loky":
        return 0  # a process of joblib's can fork, but it cannot spawn
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    # A launcher gives each cell its share of the cores as threads. torchrun gives each process one thread.
    own = max(cores() // processes, 1) if processes > 1 else min(cores(), torch.get_num_threads())
    wanted = examples.settings.workers
    if wanted is None:
        wanted = min(own // _CORES_PER_WORKER if device.type == "cpu" else own, _MOST_WORKERS)
    free = shutil.disk_usage(_SHARED_MEMORY).free if _SHARED_MEMORY.is_dir() else math.inf

    def fits(workers: int) -> bool:
        return (workers * _ahead(examples, world, workers) + 1) * size * processes <= free

    workers = next(filter(fits, range(wanted, 0, -1)), 0)
    if workers < wanted:
        log.warning(f"{_SHARED_MEMORY} has room for {workers} of {wanted} processes that load examples. Enlarge it.")
    return workers


def _ahead(examples: Examples, world: ProcessGroup, workers: int) -> int:
    """Scans that each worker makes in advance: enough that a whole batch, or window, is ready when it is asked for."""
    at_once = max(examples.settings.batch_size // world.size, examples.window)
    return max(math.ceil(min(at_once, _MOST_AHEAD) / workers), _LEAST_AHEAD)


@dataclass(frozen=True)
class _DrawnScans(torch.utils.data.Dataset):
    examples: Examples
    buffers: SharedBuffers

    def __getitem__(self, task: tuple[int, int]) -> Buffered | Example | MriReconError:
        """An error is returned, not raised: from a worker it would arrive wrapped in a traceback."""
        turn, draw = task
        try:
            return self.buffers.put(self.examples.drawn(draw), turn)
        except MriReconError as error:
            return error


def _from_workers(
    examples: Examples, draws: Iterator[int], workers: int, ahead: int, size: int, pinned: bool
) -> Generator[Example, None, None]:
    buffers = SharedBuffers(workers * ahead + 1, size)  # the loader asks for another scan just before it returns one
    with warnings.catch_warnings(action="ignore"):  # torch's advice on the number of workers
        scans = iter(
            torch.utils.data.DataLoader(
                _DrawnScans(examples, buffers),
                batch_size=None,
                sampler=enumerate(draws),
                num_workers=workers,
                prefetch_factor=ahead,
                worker_init_fn=begin_worker,
                generator=torch.Generator(),
                # Within joblib the default is its own kind of process, which torch cannot use.
                multiprocessing_context="fork" if sys.platform == "linux" else "spawn",
            )
        )
    try:
        for scan in scans:
            if isinstance(scan, MriReconError):
                raise scan
            yield buffers.take(scan, pinned) if isinstance(scan, Buffered) else scan
    finally:
        scans._shutdown_workers()  # type: ignore[attr-defined]  # an error's traceback would keep them alive


@contextmanager
def explaining_dead_workers() -> Iterator[None]:
    """Explain a loader's death, for which torch raises its error wherever the program happens to be."""
    try:
        yield
    except RuntimeError as error:
        if not any(text in str(error) for text in ("DataLoader worker", "shared memory")):
            raise
        raise ReconstructionError(
            "A process that loads examples died, probably for lack of memory. Lower training.workers, even to 0."
        ) from None


def _new_draws(examples: Examples, numbers: Iterator[int]) -> Iterator[int]:
    """The scans behind these examples, each when it is first needed."""
    held: dict[int, int] = {}
    for number in numbers:
        draw, slot = examples.draw_of(number), number % examples.window
        if held.get(slot) != draw:
            held[slot] = draw
            yield draw
