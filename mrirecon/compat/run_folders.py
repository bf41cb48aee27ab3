"""Runs of release 0.1.0 whose command now means something else, and the words that would go on with them.

Its preset=fast is today's preset=assisted, and some defaults of other methods and of experiments have changed.
"""

import json
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from mrirecon.compat.configs import (
    ASSISTED,
    SECOND_DEFAULTS,
    as_first_released,
    is_of_first_release,
    upgraded,
    was_called_fast,
)
from mrirecon.config.labels import show
from mrirecon.config.own import CODE
from mrirecon.config.tree import VERSION, Config, flatten, merge_options, resolve
from mrirecon.core.atomic import writing
from mrirecon.core.errors import DataError, MriReconError
from mrirecon.core.shell import quoted
from mrirecon.core.text import read_text

log = logging.getLogger(__name__)

Job = Any  # that of `mrirecon.runs`, which imports this module
RENAMED = "made when preset=fast meant what is now preset=assisted"
_WITH_NEW_DEFAULTS = (
    "method.",
    "training.",
    "dataset.acquisition",
    "dataset.coil_count",
    "correct.",
    "coils.drop",
    "series.",
)
_OF_THE_PLACE = (
    "output",
    "logger.",
    "device.",
    "export",
    "metrics",
    "roi",
    "vgg16_path",
    "coils.cache",
    "preset",
    "notes",
    "tags",
)


@dataclass(frozen=True)
class EarlierRun:
    """A run of an earlier release. `words` are what must be added to today's command to go on with it."""

    folder: Path
    words: tuple[str, ...]

    @property
    def renamed(self) -> bool:
        return self.words == ("preset=assisted",)

    def advice(self, *more: str) -> str:
        made = RENAMED if self.renamed else "made by mrirecon 0.1.0 with other settings"
        return f"{self.folder} was {made}, and stays as it is. To go on with it, add: {' '.join([*self.words, *more])}"


def holds_renamed_run(folder: Path) -> bool:
    return was_called_fast(_stored(folder))


def holds_unwatched_code(folder: Path) -> bool:
    """Whether a lab's class made it, of whose modules and files those releases counted only some."""
    return any(key.endswith(CODE) for key in _stored(folder))


def is_earlier(folder: Path) -> bool:
    """Whether it holds a run of format version 1."""
    with suppress(DataError, ValueError, LookupError, TypeError):
        return json.loads(read_text(folder / "run.json"))[VERSION] == 1
    return False


def as_begun(job: Job) -> Job:
    """This job, or the same with an earlier release's defaults if that began it."""
    config, name = (
        job.config.changed(series=job.config.tree["series"] | {"solve": "separate"}),
        job.config.name("method"),
    )
    changed = SECOND_DEFAULTS.get(name, {}) if config.run.preset == "fast" or name == "auto" else {}
    second = _with_method_defaults(config, changed, each=True)
    first = _with_method_defaults(config, as_first_released(name) if name == "auto" else {})
    first = first.changed(
        correct=config.tree["correct"] | {"auto": False}, coils=config.tree["coils"] | {"drop_empty": False}
    )
    lacks = "without corrections, and with the first prior" if name == "auto" else "without corrections"
    for then, how in ((second, "by release 0.2.0, and keeps its defaults"), (first, lacks)):
        earlier = replace(job, config=then)
        with suppress(MriReconError):  # it is raised again where it is reported
            other = then != job.config and earlier.identity != job.identity and is_earlier(path := earlier.folder.path)
            if (
                other
                and earlier.folder.identity() == earlier.identity
                and (then is second or "correct.auto" not in _stored(path))
            ):
                log.warning(f"{path} was begun {how}. For today's, choose a new output.")
                return earlier
    return job


def spare_earlier_runs(folder: Path, jobs: Sequence[Job], dry_run: bool) -> None:
    """Protect a sweep's earlier tables from being lost, or replaced by those of another method of the same name."""
    planned, stems = {job.name for job in jobs}, {job.stem for job in jobs}
    unplanned = {run.name.rpartition("_")[0] for run in folder.glob("runs/*") if run.name not in planned} & stems
    found = [
        (run, job.config.name("method"))
        for job in jobs
        if job.stem in unplanned
        for run in earlier_runs(job.config, folder / "runs", job.stem)
        if run.folder.name not in planned
    ]
    # Each goes with the cell that is most like it.
    earlier = {
        run.folder: (run, method) for run, method in sorted(found, key=lambda pair: -len(pair[0].words))
    }.values()
    here = quoted(f"output={folder}")
    if any(run.renamed for run, _ in earlier):
        raise DataError(
            f"{folder} holds runs that were {RENAMED}. To go on with them, add preset=assisted {here}. "
            "For the papers' own methods, choose another output=FOLDER."
        )
    for method, run in {method: run for run, method in earlier}.items():
        log.warning(run.advice(f"method={method}", here))
    report, kept = folder / "report", folder / "report-0.1.0"
    if earlier and report.is_dir() and not kept.exists() and not dry_run:
        with writing(kept):
            shutil.copytree(report, kept)
        log.warning(f"The earlier tables are kept in {kept}.")


def _with_method_defaults(config: Config, then: dict[str, Any], each: bool = False) -> Config:
    """In place of today's defaults: of `each` that the user left, or else only if they left all of these keys."""
    method, today = config.tree["method"], _defaults(config.name("method")) if then else {}
    left = {key: value for key, value in then.items() if method[key] == today[key]}
    return config.changed(method=method | left) if each or left == then else config


@cache
def _defaults(method: str) -> dict[str, Any]:
    return resolve(merge_options(method=method), {}).tree["method"]


def earlier_runs(config: Config, parent: Path, prefix: str) -> Iterator[EarlierRun]:
    """The folders in `parent`, with names that begin alike, which the command for `config` may have made then."""
    now = flatten(config.public())
    for folder in sorted(parent.glob(f"{prefix}_*")):
        stored = _stored(folder)
        if not is_of_first_release(stored) or (stored["preset"] == "paper") != (now["preset"] == "paper"):
            continue
        then = upgraded(stored)
        differing = [key for key in then if then[key] != now.get(key) and not key.startswith(_OF_THE_PLACE)]
        if now["preset"] == "fast" and now["method.name"] in ASSISTED:
            yield EarlierRun(folder, ("preset=assisted",))
        elif differing and all(key.startswith(_WITH_NEW_DEFAULTS) for key in differing):
            yield EarlierRun(folder, tuple(f"{key}={show(then[key])}" for key in differing))


def _stored(folder: Path) -> dict[str, Any]:
    """The settings of a run folder of format version 1. For any other there are none."""
    with suppress(DataError, yaml.YAMLError):
        stored = yaml.safe_load(read_text(folder / "config.yaml")) if is_earlier(folder) else None
        return flatten(stored) if isinstance(stored, dict) else {}
    return {}
