"""The tasks of a sweep: each cell gets its weights and its scans, and can then be done in any process."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, replace
from functools import cache

from mrirecon.config.tree import Config
from mrirecon.core.atomic import write_json
from mrirecon.core.errors import DataError, MriReconError
from mrirecon.experiments.cells import Cell, Plan
from mrirecon.experiments.checkpoints import Checkpoint, choose, find_checkpoints, unused_error
from mrirecon.reports.results import COST_FILE, FORMAT_VERSION
from mrirecon.runs.folder import Busy, locked
from mrirecon.runs.job import Job
from mrirecon.runs.monitor import logging_to
from mrirecon.training.splits import named_folders
from mrirecon.training.trainable import Trainable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CellTask:
    """A cell that is ready to be done.

    Attributes:
        quantities: what its experiment reports.
        problem: why its data cannot be opened, in which case its job has no name or folder.
    """

    cell: Cell
    job: Job
    checkpoint: Checkpoint | None = None
    quantities: tuple[str, ...] = ()
    problem: str | None = None

    @property
    def finished(self) -> bool:
        if self.problem is not None or not self.job.finished:
            return False
        return "giga_multiply_adds" not in self.quantities or (self.job.folder.path / COST_FILE).is_file()

    def portable(self, threads: int | None) -> CellTask:
        """The task for another process: without open data, and with a share of the cores unless the user chose one."""
        config, device = self.job.config, self.job.config.tree["device"]
        config = config.changed(device=device | {"threads": device["threads"] or threads})
        return replace(self, job=replace(self.job, config=config))

    def attempt(self, wait: bool) -> str | None:
        """Do what is left, and return why that failed, if it did. Raises `Busy` as `Job.execute` does."""
        try:
            self.job.execute(wait)
            if not self.finished:
                self._count_cost()
        except Busy:
            raise
        except MriReconError as error:
            return str(error)
        except Exception as error:  # a fault in one method must not end the others
            return f"{type(error).__name__}: {error} (the traceback is in {self.job.folder.path / 'run.log'})"
        return None

    def _count_cost(self) -> None:
        from mrirecon.experiments.cost import job_cost  # torch's counter is slow to import

        folder = self.job.folder.path
        with locked(folder, wait=True), logging_to(folder / "run.log"):
            write_json(folder / COST_FILE, {"format_version": FORMAT_VERSION, **job_cost(self.job)})


def make_tasks(plan: Plan, test_split: bool = False) -> list[CellTask]:
    """The plan's tasks. A setting that does not suit its data raises; an unreadable file fails only its own cells."""
    configs = [cell.config for cell in plan.cells]
    find = cache(find_checkpoints)
    checkpoints = [choose(find(text), config) if (text := config.run.checkpoint) else None for config in configs]
    for text in {text for config in configs if (text := config.run.checkpoint)}:
        if not set(find(text)) & set(checkpoints):
            raise unused_error(find(text), configs)
    test_split = test_split or _needs_test_split(configs, checkpoints, plan.experiment is not None)
    quantities = tuple(plan.experiment.quantities) if plan.experiment else ()
    tasks = []
    for cell, checkpoint in zip(plan.cells, checkpoints, strict=True):
        logger = cell.config.tree["logger"]
        config = cell.config.changed(
            checkpoint=checkpoint and str(checkpoint.path),
            output=None,
            logger=logger | {"group": logger.get("group") or os.environ.get("WANDB_RUN_GROUP") or plan.name},
        )
        job = Job(config, plan.folder, test_split and "path" in config.tree["dataset"]).as_begun()
        tasks.append(CellTask(cell, job, checkpoint, quantities, _problem(job)))
    return tasks


def _needs_test_split(configs: list[Config], checkpoints: list[Checkpoint | None], is_experiment: bool) -> bool:
    """Whether every cell keeps to the test split, so that no row is scored on scans that another was trained on.

    It does if one of them trains. It also does if the data has a test split of its own and either weights are given
    or this is an experiment, whose rows then see the same scans however it is narrowed.
    """
    trainable = [isinstance(config.build("method"), Trainable) for config in configs]
    learns = [able and config.tree["training"]["steps"] != 0 for able, config in zip(trainable, configs, strict=True)]
    if any(able and given is None for able, given in zip(learns, checkpoints, strict=True)):
        return True
    has_splits = any(
        config.tree["training"]["test_path"] or named_folders(config.tree["dataset"].get("path")) for config in configs
    )
    return has_splits and (any(trainable) or is_experiment)


def _problem(job: Job) -> str | None:
    job.config.build("sampling")
    log.debug(f"Further scores: {job.scores.wanted}")
    try:
        log.debug(f"Planned {job.name}.")  # naming a job opens its data
    except DataError as error:
        return str(error)
    if job.external is not None:
        log.debug(f"Images: {job.external.files}")  # a missing one is refused before any other row is computed
    return None
