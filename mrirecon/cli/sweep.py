"""Running a plan: do its cells, write its report and close with a summary."""

import logging
import re
from collections.abc import Sequence
from typing import Any

from mrirecon.cli.idle_keys import check_plan, check_results
from mrirecon.cli.launchers import Tally, run_tasks
from mrirecon.cli.plugins import HydraPlugins
from mrirecon.cli.report import print_tables
from mrirecon.compat.run_folders import spare_earlier_runs
from mrirecon.core.atomic import writing
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.grouping import grouped
from mrirecon.core.text import counted
from mrirecon.experiments.cells import Plan
from mrirecon.experiments.tasks import CellTask, make_tasks
from mrirecon.reports.results import Place, Study
from mrirecon.reports.tables import Table, build_tables
from mrirecon.reports.writing import run_records, write_report
from mrirecon.runs.job import Job
from mrirecon.runs.privacy import is_private
from mrirecon.runs.tracking import track
from mrirecon.training.distributed import ProcessGroup

log = logging.getLogger(__name__)


def run_plan(plan: Plan, plugins: HydraPlugins, dry_run: bool) -> int:
    tasks = checked_tasks(plan, dry_run)
    distinct, in_use = without_repeats(tasks), check_plan(plugins.request, plan, tasks)
    if dry_run:
        _list_cells(plan, distinct)
        return 0
    with writing(plan.folder):
        plan.folder.mkdir(parents=True, exist_ok=True)
    study = make_study(plan, tasks if plan.experiment else distinct)
    if plan.experiment is not None:
        study.save(plan.experiment.name.replace("/", "_"))
    log.info(f"{_count(distinct)}. Folder: {plan.folder}")
    tally = Tally(len(distinct))
    run_tasks(distinct, plugins, plan.folder, tally)
    publish(study, tasks[0].job)
    check_results(in_use, tasks)
    return summarise(tally)


def checked_tasks(plan: Plan, dry_run: bool = False) -> list[CellTask]:
    if ProcessGroup.from_environment().size > 1:
        raise ConfigError("torchrun starts one run. For a sweep, leave it out and use hydra/launcher=joblib.")
    tasks = make_tasks(plan)
    if all(task.problem for task in tasks):
        raise DataError(tasks[0].problem)
    spare_earlier_runs(plan.folder, [task.job for task in tasks if task.problem is None], dry_run)
    return tasks


def without_repeats(tasks: Sequence[CellTask]) -> list[CellTask]:
    """The distinct tasks. Cells whose settings differ only in what their method ignores are one run."""
    return [alike[0] for alike in grouped(tasks, lambda task: task.cell.label if task.problem else task.job.name)]


def make_study(plan: Plan, tasks: Sequence[CellTask]) -> Study:
    tasks, experiment = [task for task in tasks if task.problem is None], plan.experiment
    places = [
        Place(
            task.job.folder.path.relative_to(plan.folder).as_posix(),
            *((task.cell.row, task.cell.column) if experiment else ("", ())),
            training_seconds=task.checkpoint.training_seconds if task.checkpoint else None,
        )
        for task in tasks
    ]
    notes = list(dict.fromkeys(_weights_note(task) for task in tasks if task.checkpoint))
    if any(_may_score_training_scans(task) for task in tasks):
        notes.append(
            "All of dataset.path is scored. The scores flatter given weights if they were trained on any of it."
        )
    if experiment is None:
        return Study(plan.folder, plan.name, places, notes=notes)
    if plan.changes:
        notes.append(f"Set on top of experiment={experiment.name}: {' '.join(plan.changes)}.")
    if experiment.published:
        notes.append("Published figures are copied from the paper, and come from its own data and scoring.")
    notes += [f"Against the paper: {difference}" for difference in experiment.differences]
    layout = {key: getattr(experiment, key) for key in ("quantities", "base", "plot", "published")}
    return Study(plan.folder, experiment.title, places, notes=notes, **layout)


def publish(study: Study, job: Job) -> None:
    """Write and print the tables of what is finished. `job` is any of the cells, for its W&B settings."""
    tables, folder = build_tables(study), study.folder / "report"
    if tables:
        if write_report(folder, tables, only_if_changed=True):
            settings = job.config.build("logger")
            with track(settings, folder, "summary", {}) as tracker:
                tracker.table("summary", _shared_records(tables, settings.share_data))
        print_tables(folder, tables)


def summarise(tally: Tally) -> int:
    print(f"{tally.computed} computed, {tally.found} already finished, {len(tally.failures)} failed.")
    for label, reason in tally.failures:
        print(f"  {label}: {reason}")
    return int(bool(tally.failures))


def _shared_records(tables: Sequence[Table], share_data: bool) -> list[dict[str, Any]]:
    """A label that could name a file is sent only with `logger.share_data`."""

    def shown(value: Any) -> Any:
        keys = re.findall(r"([\w.]+)=", value) if isinstance(value, str) and not share_data else []
        return "" if any(map(is_private, keys)) else value

    records = run_records(tables)
    columns = dict.fromkeys(key for record in records for key in record)
    return [{key: shown(record.get(key)) for key in columns} for record in records]


def _weights_note(task: CellTask) -> str:
    assert task.checkpoint is not None
    differing = " ".join(task.checkpoint.other_sampling(task.job.config))
    if differing:
        return f"{task.cell.label} uses given weights that were trained on other samples: {differing}."
    return f"{task.cell.row} uses given weights."


def _may_score_training_scans(task: CellTask) -> bool:
    return task.checkpoint is not None and not task.job.test_split and "path" in task.job.config.tree["dataset"]


def _list_cells(plan: Plan, tasks: Sequence[CellTask]) -> None:
    width = max(len(task.cell.label) for task in tasks)
    for task in tasks:
        state = "fails" if task.problem else "done" if task.finished else "to do"
        trains = "  trains" if task.job.weights.trains else ""
        weights = f"  weights: {task.checkpoint.path}" if task.checkpoint else trains
        print(f"{state:5}  {task.cell.label:{width}}  {task.problem or task.job.name}{weights}")
    print(f"{_count(tasks)}. Folder: {plan.folder}")


def _count(tasks: Sequence[CellTask]) -> str:
    return f"{counted(len(tasks), 'cell')}, {sum(task.finished for task in tasks)} done"
