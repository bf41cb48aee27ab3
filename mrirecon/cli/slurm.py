"""Waiting for Slurm's jobs, also on a cluster without accounting."""

import logging
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import submitit
from submitit.slurm.slurm import SlurmInfoWatcher

from mrirecon.core.errors import ConfigError, ReconstructionError

log = logging.getLogger(__name__)

_LONGEST_PAUSE, _COMMAND_SECONDS = 60, 60


class QueueWatcher(SlurmInfoWatcher):
    """A job watcher that asks `squeue`. submitit's asks `sacct` alone, and takes its silence for a running job."""

    def update(self) -> None:
        super().update()
        if self._output:  # that of a `squeue` that answered, which has a header line even for an empty queue
            listed = self.read_info(self._output)
            for job in self._registered - self._finished - listed.keys():
                self._info_dict[job] = {"State": "ENDED"}
                self._finished.add(job)
        self._output = b""

    def _make_command(self) -> list[str] | None:
        return ["squeue", "--me", "--all", "--array", "--format=%i"] if self._registered - self._finished else None

    def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
        """The jobs' states. Whatever is in the queue has not ended, be it suspended, held or requeued."""
        text = string if isinstance(string, str) else string.decode()
        return {job: {"State": "RUNNING"} for job in text.split()}


@contextmanager
def watching_slurm() -> Iterator[None]:
    if not shutil.which("sbatch"):
        raise ConfigError("hydra/launcher=submitit_slurm needs Slurm's sbatch. Run it on a cluster's login node.")
    usual = submitit.SlurmJob.watcher
    if not _has_accounting():
        submitit.SlurmJob.watcher = QueueWatcher(_LONGEST_PAUSE)
    try:
        yield
    finally:
        submitit.SlurmJob.watcher = usual


def wait_for_the_rest(pattern: str, crash: str) -> None:
    """Wait for the other Slurm jobs, as the launcher gives up at the first that is cancelled or killed."""
    folder = Path(pattern.partition("%")[0])
    names = [path.name.removesuffix("_submitted.pkl") for path in folder.rglob("*_submitted.pkl")]
    if not names:
        raise ReconstructionError(f"Slurm did not take the jobs: {crash}. Check the hydra.launcher.* settings.")
    log.warning(f"A Slurm job ended early, and the others go on. {crash}.")
    for name in names:
        submitit.SlurmJob(pattern, name).wait()


def _has_accounting() -> bool:
    try:
        return subprocess.run(["sacct", "--noheader"], capture_output=True, timeout=_COMMAND_SECONDS).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False
