"""Dividing this machine's cores and GPUs among the cells that a local launcher runs at once."""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from filelock import BaseFileLock, FileLock, Timeout

from mrirecon.cli.plugins import HydraPlugins
from mrirecon.core.devices import cores
from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import DeviceSettings

log = logging.getLogger(__name__)

_VISIBLE = "CUDA_VISIBLE_DEVICES"

_seats: list[BaseFileLock] = []  # that of this process, which it holds until it ends


@dataclass(frozen=True)
class Sharing:
    """How a local launcher's processes share the machine.

    Attributes:
        processes: how many run at once.
        gpus: the names of those that the cells may use.
        spread: whether each process gets one of them, or sees all because the user chose `device.index`.
    """

    processes: int
    gpus: tuple[str, ...] = ()
    spread: bool = True

    @classmethod
    def of(cls, plugins: HydraPlugins, devices: Sequence[DeviceSettings]) -> Sharing:
        """The sharing: one process for each GPU, or without any for each core, unless joblib's `n_jobs` is set."""
        wanting = [device for device in devices if device.kind in ("auto", "cuda")]
        gpus, spread = _visible_gpus() if wanting else (), all(device.index is None for device in wanting)
        with plugins.built("launcher", Path(), print) as (_, settings):
            n_jobs, limit = settings.get("n_jobs", -1), settings.get("gpus_per_node")
        if gpus and limit == 0:
            if any(device.kind == "cuda" for device in wanting):
                raise ConfigError("hydra.launcher.gpus_per_node=0 hides the GPUs from device=cuda. Leave it out.")
            log.warning("hydra.launcher.gpus_per_node=0 hides the GPUs, so the cells run on the CPU.")
        gpus = gpus[:limit]
        processes = (len(gpus) if spread else len({device.index for device in wanting})) if gpus else cores()
        processes = 1 if any(device.kind == "mps" for device in devices) else processes
        if n_jobs != -1 or "hydra.launcher.n_jobs" in plugins.request.hydra:
            from joblib import effective_n_jobs

            processes = effective_n_jobs(n_jobs)
        return cls(processes, gpus, spread)

    def threads(self, cells: int) -> int:
        """Threads for each of these cells, so that all that run at once take no more than the cores there are."""
        return max(cores() // min(self.processes, cells), 1)

    def take_seat(self, folder: Path) -> None:
        """Show a launcher's process its GPU, before CUDA starts. submitit would have hidden them all.

        The first free seat is taken, so the processes stay evenly spread when one is replaced.
        """
        if not self.gpus or _seats:
            return
        folder.mkdir(parents=True, exist_ok=True)
        for number in itertools.count():
            with suppress(Timeout):
                seat = FileLock(folder / f"{number}.seat", thread_local=False)
                seat.acquire(blocking=False)
                _seats.append(seat)
                os.environ[_VISIBLE] = self.gpus[number % len(self.gpus)] if self.spread else ",".join(self.gpus)
                return


def _visible_gpus() -> tuple[str, ...]:
    count = torch.cuda.device_count()
    names = os.environ[_VISIBLE].split(",") if _VISIBLE in os.environ else map(str, range(count))
    return tuple(name.strip() for name in names)[:count]
