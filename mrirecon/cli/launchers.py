"""Launching a sweep's unfinished cells, in this process or through a Hydra launcher, and telling how each ends."""

import inspect
import json
import logging
import os
import signal
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr
from dataclasses import dataclass, field
from pathlib import Path

from omegaconf import DictConfig

from mrirecon.cli.lifeline import end_with, hold_lifeline
from mrirecon.cli.plugins import HydraPlugins
from mrirecon.cli.process import tune_process
from mrirecon.cli.sharing import Sharing
from mrirecon.cli.single import describe_scores
from mrirecon.core.atomic import write_json
from mrirecon.core.errors import Stopped
from mrirecon.core.text import counted
from mrirecon.experiments.exports import add_exports
from mrirecon.experiments.tasks import CellTask
from mrirecon.runs.folder import Busy

log = logging.getLogger(__name__)


@dataclass
class Tally:
    """The outcomes of one command's cells, which it tells as they end. `failures` holds labels and reasons."""

    total: int
    computed: int = 0
    found: int = 0
    failures: list[tuple[str, str]] = field(default_factory=list)

    def record(self, task: CellTask, failure: str | None, computed: bool = True) -> None:
        if failure is not None:
            self.failures.append((task.cell.label, failure))
            log.error(f"{self._position} {task.cell.label} failed: {failure}")
        elif computed:
            self.computed += 1
            log.info(f"{self._position} {task.cell.label}: {describe_scores(task.job.folder.metrics())}")
        else:
            self.found += 1

    @property
    def _position(self) -> str:
        return f"[{self.computed + self.found + len(self.failures)}/{self.total}]"


def run_tasks(tasks: Sequence[CellTask], plugins: HydraPlugins, folder: Path, tally: Tally) -> None:
    left = []
    for task in tasks:
        if task.problem is not None or task.finished:
            tally.record(task, task.problem or add_exports(task), computed=False)
        else:
            left.append(task)
    if plugins.launcher == "basic":
        _run_here(left, tally)
        return
    if left and plugins.launcher == "submitit_slurm":
        from mrirecon.cli.slurm import watching_slurm

        with watching_slurm():
            _launch(left, plugins, sharing=None, folder=folder, tally=tally)
    elif left and plugins.launcher in ("joblib", "submitit_local"):
        sharing = Sharing.of(plugins, [task.job.config.build("device") for task in left])
        if sharing.gpus:
            log.info(f"{min(sharing.processes, len(left))} at a time, with CUDA's devices {', '.join(sharing.gpus)}.")
        size = len(left) if plugins.launcher == "joblib" else sharing.processes  # submitit starts all its jobs at once
        for start in range(0, len(left), size):
            _launch(left[start : start + size], plugins, sharing, folder, tally)
    elif left:
        _launch(left, plugins, sharing=None, folder=folder, tally=tally)


def _run_here(tasks: Sequence[CellTask], tally: Tally) -> None:
    """A cell that another process is doing is put off, so that two processes share a sweep between them."""
    queue = [(task, False) for task in tasks]
    for task, wait in queue:
        if task.finished:
            tally.record(task, add_exports(task), computed=False)
            continue
        if wait:
            log.info(f"Waiting for another process to end {task.cell.label}.")
        try:
            tally.record(task, task.attempt(wait))
        except Busy:
            queue.append((task, True))


@dataclass
class _Worker:
    """A launcher's task function, for any process. It leaves each cell's outcome in `folder`, for the parent."""

    folder: Path
    launcher: str
    sharing: Sharing | None = None
    lifeline: Path | None = None
    tasks: list[CellTask] = field(default_factory=list)
    parent: int = field(default_factory=os.getpid)

    def __call__(self, config: DictConfig) -> None:
        logging.getLogger("mrirecon").setLevel(logging.INFO)
        if os.getpid() != self.parent:
            tune_process()
            if self.lifeline is not None:
                end_with(self.lifeline)
            if self.sharing is not None:
                self.sharing.take_seat(self.folder.parent / f"seats_{self.parent}")
        with ExitStack() as stack:
            if self.launcher == "joblib" and os.getpid() != self.parent:  # several bars would share one terminal
                stack.enter_context(redirect_stderr(stack.enter_context(Path(os.devnull).open("w"))))
            failure = self._attempt(self.tasks[config.cell])
        write_json(self.outcome(config.cell), failure)

    def outcome(self, index: int) -> Path:
        return self.folder / f"{index}.outcome"

    def _attempt(self, task: CellTask) -> str | None:
        while True:
            try:
                return task.attempt(wait=True)
            except Stopped as stop:
                # Training saves and stops on SIGTERM. A job that ended there would not be requeued, so it goes on.
                if stop.signal != signal.SIGTERM or not self.launcher.startswith("submitit"):
                    raise


def _launch(
    tasks: Sequence[CellTask], plugins: HydraPlugins, sharing: Sharing | None, folder: Path, tally: Tally
) -> None:
    own = folder / "launches" / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}"
    lifeline = None if sharing is None else hold_lifeline(own.parent)  # a cluster's jobs go on without their sweep
    worker, left, crash = _Worker(own, plugins.launcher, sharing, lifeline), dict(enumerate(tasks)), "It left no result"
    log.info(f"Launching {counted(len(tasks), 'cell')} with {plugins.launcher}.")
    with plugins.built("launcher", own, worker) as (launcher, settings), _watching(worker, left, tally):
        threads = settings.get("cpus_per_task") or (sharing.threads(len(tasks)) if sharing else None)
        worker.tasks += [task.portable(threads) for task in tasks]
        if sharing is not None and plugins.launcher == "joblib":
            from joblib import Parallel

            launcher.joblib["n_jobs"] = sharing.processes
            if "backend_kwargs" in inspect.signature(Parallel).parameters:  # since 1.5; for workers that get no cell
                launcher.joblib.update(initializer=end_with, initargs=(lifeline,))
        try:
            for result in launcher.launch([[f"+cell={index}"] for index in left], initial_job_idx=0):
                log.debug(result.return_value)  # this raises what the worker raised
        except Exception as error:
            crash = " ".join(str(error).splitlines()[:2]).strip().rstrip(".") or type(error).__name__
            if plugins.launcher == "submitit_slurm":
                from mrirecon.cli.slurm import wait_for_the_rest

                wait_for_the_rest(str(settings.submitit_folder), crash)
    wanting = [task for task in tasks if task.job.config.build("device").kind == "auto" and task.finished]
    if sharing is not None and sharing.gpus and any(task.job.folder.metrics()["device"] == "cpu" for task in wanting):
        log.warning("Cells ran on the CPU, as their GPU was full or is not supported. mrirecon doctor says which.")
    for task in left.values():
        if len(tasks) > 1 and plugins.launcher != "submitit_slurm" and not task.finished:
            # A process that dies takes others along, and which it was is not known.
            _launch([task], plugins, sharing, folder, tally)
        else:
            tally.record(task, None if task.finished else f"Its process ended early. {crash}. See {own}.")


@contextmanager
def _watching(worker: _Worker, left: dict[int, CellTask], tally: Tally) -> Iterator[None]:
    """Tell each outcome as it appears, and take its cell out of `left`."""
    over = threading.Event()

    def collect() -> None:
        for index in [int(path.stem) for path in worker.folder.glob("[0-9]*.outcome")]:
            if index in left:
                tally.record(left.pop(index), json.loads(worker.outcome(index).read_bytes()))

    def watch() -> None:
        while not over.wait(1):
            collect()

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        collect()
