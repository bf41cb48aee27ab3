"""Idle keys: warnings of the keys that a user set and that have no effect."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from mrirecon.cli.composition import compose_groups
from mrirecon.cli.request import Request
from mrirecon.config.labels import show
from mrirecon.config.options import DEFAULT, GROUPS, shipped_options
from mrirecon.config.own import is_own
from mrirecon.config.traits import Settings, switched_off_by
from mrirecon.config.tree import flatten, resolve
from mrirecon.core.errors import ConfigError
from mrirecon.core.grouping import grouped
from mrirecon.experiments.cells import Plan
from mrirecon.experiments.tasks import CellTask
from mrirecon.runs.job import Job

log = logging.getLogger(__name__)

_OF_THE_SPLIT = ("validation_path", "test_path", "split", "split_by", "subject_pattern")


def warn_of_idle_keys(request: Request, jobs: Sequence[Job], own: Sequence[Sequence[str]] = ()) -> list[str]:
    """Warn of the keys that no job uses. `own` are further keys, for each job. Returns those it did not warn of."""
    given = [*request.typed, *_changed_by_files(request, flatten(jobs[0].config.public()))]
    given = [key for key in given if key not in ("R", "acs") or request.typed.get(key) != "null"]
    reasons: dict[str, dict[str, None]] = {key: {} for key in given}
    for job, more in zip(jobs, own or [()] * len(jobs), strict=True):
        settings = flatten(job.config.public())
        for key in (key for key in (*given, *more) if key in settings):
            reasons.setdefault(key, {})[_why_idle(key, job, settings)] = None
    if reasons.get("method.ensemble") == {}:  # any other key that no cell has is refused
        reasons["method.ensemble"] = {"no row has such a key": None}
    idle = {key: "; ".join(found) for key, found in reasons.items() if found and all(found)}
    for keys in grouped(idle, idle.get):
        log.warning(f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect: {idle[keys[0]]}.")
    return [key for key in reasons if key not in idle]


def check_plan(request: Request, plan: Plan, tasks: Sequence[CellTask]) -> list[str]:
    """Warn of a sweep's idle keys, those of a lab's table, and those whose values are one run. Returns the rest."""
    own = []
    if plan.experiment is not None and plan.experiment.name not in shipped_options("experiment"):
        shared = plan.experiment.settings if "method" in request.typed else {}  # perhaps for rows that are left out
        own = [[key for key in task.cell.points[0] if key not in shared] for task in tasks]
    keys = warn_of_idle_keys(request, [task.job for task in tasks], own)
    return _warn_of_alike(keys, tasks, lambda first, second: first.identity == second.identity, "the very same run")


def check_results(keys: Sequence[str], tasks: Sequence[CellTask]) -> None:
    """Warn of the keys that only the results show to be idle, such as a seed where nothing is drawn."""
    _warn_of_alike(keys, [task for task in tasks if task.finished], _same_result, "the same images and scores")


def _changed_by_files(request: Request, settings: Settings) -> list[str]:
    """A file may list every key, as the output of `--cfg job` does."""
    if not request.from_files:
        return []
    tree = compose_groups(**{group: settings.get(f"{group}.name", DEFAULT) for group in GROUPS})
    needed = {key: settings[key] for key, value in flatten(tree).items() if value == "???" or key == "preset"}
    defaults = {}
    with suppress(ConfigError):  # a lab's option may need more keys
        defaults = flatten(resolve(tree, needed).public())
    return [key for key in request.from_files if request.base[key] != defaults.get(key)]


def _why_idle(key: str, job: Job, settings: Settings) -> str:
    """Empty if the key has an effect, or may have one on some data."""
    section, _, name = key.partition(".")
    method, sampling = f"method={settings['method.name']}", job.config.tree["sampling"]
    if key in ("R", "acs") and key not in sampling:
        lacking = " or ".join(item for item in ("R", "acs") if item not in sampling)
        return f"sampling={sampling['name']} has no {lacking}"
    if key == "R" and settings.get("sampling.spokes"):
        return "sampling.spokes takes its place"
    if key in ("training.steps", "training.mixed_precision") and job.weights.configured.untrained:
        return ""
    if key == "vgg16_path" and "lpips" not in settings["metrics"]:
        return "metrics has no lpips"
    if key == "training.subject_pattern":  # the statistics go by it too
        return ""
    if section == "training" and not job.weights.trains and not (job.test_split and name in _OF_THE_SPLIT):
        return f"{method} {'does not train' if settings['checkpoint'] is None else 'is given a checkpoint'}"
    if section == "coils" and settings.get("dataset.coils") == 1 and not is_own(job.config.tree["dataset"]):
        return "dataset.coils=1 simulates a single coil"
    needs_maps = section != "coils" or name == "compress" or job.config.build("method").needs.maps
    if not needs_maps and settings["combine"] != "sense":
        return f"{method} uses no coil maps"
    if is_own(job.config.tree["method"]) and section == "method":
        return ""
    switch = switched_off_by(key, settings)
    return f"{switch.removesuffix('.name')}={show(settings[switch])} leaves no use for it" if switch else ""


def _warn_of_alike(
    keys: Sequence[str], tasks: Sequence[CellTask], alike: Callable[[Job, Job], bool], outcome: str
) -> list[str]:
    """Cells that differ in nothing but the key are compared. Returns the keys that it did not warn of."""
    points = [(point, task.job) for task in tasks if task.problem is None for point in task.cell.points]
    others = []
    for key in keys:
        groups = grouped(points, lambda pair: repr(sorted((pair[0] | {key: ""}).items())))  # noqa: B023
        pairs = [(job, other) for (first, job), *rest in groups for at, other in rest if at.get(key) != first.get(key)]
        if pairs and all(alike(*pair) for pair in pairs):
            log.warning(f"{key} has no effect: its values all give {outcome}.")
        else:
            others.append(key)
    return others


def _same_result(first: Job, second: Job) -> bool:
    ours, theirs = first.folder.metrics(), second.folder.metrics()
    if any(ours.get(key) != theirs.get(key) for key in ("psnr", "ssim", "volumes", "holdout_error", "data")):
        return False
    return all(_same_arrays(*(job.folder.reconstruction(name) for job in (first, second))) for name in ours["volumes"])


def _same_arrays(first: Path, second: Path) -> bool:
    with suppress(OSError), h5py.File(first) as ours, h5py.File(second) as theirs:
        images = ours["reconstruction"], theirs["reconstruction"]
        return ours.keys() == theirs.keys() and len(images[0]) == len(images[1]) and all(map(np.array_equal, *images))
    return False
