"""Finished runs as a report reads them, and the study that says which row and column each one fills."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml

from mrirecon.config.yaml_files import load_yaml
from mrirecon.core.atomic import write_json
from mrirecon.core.errors import DataError
from mrirecon.core.grouping import grouped
from mrirecon.core.subjects import named_subject
from mrirecon.core.text import read_text
from mrirecon.evaluation.metrics import CHANGING, G_FACTOR, METRICS
from mrirecon.runs.folder import ADDED, RunFolder

FORMAT_VERSION = 1
BASIC = (*METRICS, CHANGING)
SEARCH_FILE = "trials.csv"
COST_FILE = "cost.json"
STUDY_SUFFIX = ".experiment.json"


@dataclass(frozen=True)
class Run:
    """A finished run. `settings` has dotted keys, and `slices` holds the rows of `metrics.csv` by file and slice."""

    folder: RunFolder
    settings: dict[str, Any]
    metrics: dict[str, Any]
    slices: dict[tuple[str, int], dict[str, float | None]]

    @property
    def protocol(self) -> tuple[Any, ...]:
        """The protocol: equal for runs that scored the same scans in the same way. Only those share a table."""
        scoring = (self.metrics[key] for key in ("protocol", "combine", "data", "simulated"))
        return (*scoring, self.settings["dataset.name"], tuple(sorted(self.slices)))

    @property
    def score_names(self) -> list[str]:
        return _score_names(self.metrics)

    @property
    def by_slice(self) -> list[str]:
        """The figures that each slice has."""
        return [*self.score_names, "holdout_error", "seconds"]

    @property
    def seeds(self) -> tuple[int, int]:
        return self.settings["seed"], self.data_seed

    @property
    def data_seed(self) -> int:
        return self.settings["seed"] if (own := self.settings.get("sampling.seed")) is None else own

    @property
    def samples(self) -> str:
        """Equal for runs that are given the same samples of a scan, as far as their settings tell."""
        keys = [key for key in self.settings if key in ("R", "acs") or key.startswith(("sampling.", "dataset."))]
        return repr([self.data_seed, *(self.settings[key] for key in keys if key != "sampling.seed")])

    @property
    def subjects(self) -> dict[str, Any]:
        """For each input, a key that is equal for one person. Runs of earlier releases tell by their names alone."""
        pattern = self.settings["training.subject_pattern"]
        return self.metrics.get("subjects") or {name: named_subject(name, pattern) for name in self.metrics["volumes"]}

    def by_subject(self, metric: str, subjects: Mapping[str, Any]) -> dict[Any, float]:
        """The mean of each subject's scores."""
        pairs = [
            (subjects[unit if isinstance(unit, str) else unit[0]], value) for unit, value in self.scores(metric).items()
        ]
        return {found[0][0]: fmean(value for _, value in found) for found in grouped(pairs, lambda pair: pair[0])}

    def scores(self, metric: str) -> dict[Any, float]:
        """The scores behind the run's mean: of volumes or slices, as its protocol says. The rest is by slice."""
        by_volume = self.metrics["protocol"] != "per_slice" and metric in self.score_names
        units: Mapping[Any, Any] = self.metrics["volumes"] if by_volume else self.slices
        return {unit: values[metric] for unit, values in units.items() if values.get(metric) is not None}


def _score_names(metrics: Mapping[str, Any]) -> list[str]:
    return [*BASIC, *metrics.get(ADDED, ()), *([G_FACTOR] if G_FACTOR in metrics else [])]


def read_run(path: Path) -> Run:
    folder = RunFolder(path)
    metrics = folder.metrics()
    with _parsing(path):
        if (path / COST_FILE).is_file():
            metrics = _read_versioned(path / COST_FILE) | metrics
        rows = (
            dict.fromkeys([*_score_names(metrics)[len(METRICS) :], "holdout_error"], "") | row
            for row in csv.DictReader(io.StringIO(read_text(path / "metrics.csv")))
        )
        slices = {
            (re.sub(r"^'(?=[=+\-@\t\n])", "", row["file"]), int(row["slice"])): {
                key: float(row[key]) if row[key] else None
                for key in (*_score_names(metrics), "holdout_error", "seconds")
            }
            for row in rows
        }
        settings = folder.settings()
        settings |= {"method.revision": metrics["revision"]} if "revision" in metrics else {}  # the checkpoint's
        run = Run(folder, settings, metrics | {"preset": settings["preset"]}, slices)
        if len(slices) < metrics["scans"] or not run.protocol:
            raise ValueError("slices are missing")
    return run


def read_curves(run: Run) -> list[list[tuple[float, float]]]:
    """The `(seconds, psnr)` of each fit that was scored along the way. Runs of earlier releases have none."""
    if not (path := run.folder.path / "curves.csv").is_file():
        return []
    with _parsing(run.folder.path):
        rows = [row for row in csv.DictReader(io.StringIO(read_text(path))) if row["psnr"]]
        fits = grouped(rows, lambda row: tuple(map(row.get, ("file", "slice", "volume", "plane", "series"))))
        return [[(float(row["seconds"]), float(row["psnr"])) for row in fit] for fit in fits if len(fit) > 1]


def searched_keys(runs: Iterable[Run]) -> set[str]:
    """The keys of the searches that these runs are trials of, from the record that Hydra's sweeper leaves."""
    records = {run.folder.path.parent.parent / "optimization_results.yaml" for run in runs}
    return {key for path in records if path.is_file() for key in load_yaml(path).get("best_params") or ()}


def search_history(runs: Iterable[Run]) -> tuple[str, bool, list[float]] | None:
    """If these are the trials of one search: its objective, whether that is maximised, and each trial's value."""
    path, *others = {run.folder.path.parent.parent / SEARCH_FILE for run in runs}
    if others or not path.is_file():
        return None
    with _parsing(path):
        trials = list(csv.DictReader(io.StringIO(read_text(path))))
        return trials[0]["objective"], trials[0]["direction"] == "maximize", [float(row["value"]) for row in trials]


@dataclass(frozen=True)
class Place:
    """A run's place in its table. Without a `row`, the labels are taken from the run's settings.

    Attributes:
        run: its folder, relative to the study's.
        column: the parts of the column's label, such as `("R=4", "acs=24")`.
        training_seconds: of weights that were given, which the run itself cannot know.
    """

    run: str
    row: str = ""
    column: tuple[str, ...] = ()
    training_seconds: float | None = None


@dataclass(frozen=True)
class Study:
    """Runs that are reported together: an experiment, a sweep, or whatever lay in some folders.

    Attributes:
        base: the row that the others are compared with. Without it, the best one is.
        plot: `lines`, `box`, `time`, or `auto`.
        published: for each heading, the paper's text by row and column.
    """

    folder: Path
    title: str
    places: list[Place]
    quantities: list[str] = field(default_factory=lambda: ["psnr", "ssim", "nrmse", CHANGING])
    base: str | None = None
    plot: str = "auto"
    published: dict[str, dict[str, dict[str, str]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def contents(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "folder"}

    def save(self, name: str) -> None:
        write_json(self.folder / f"{name}{STUDY_SUFFIX}", {"format_version": FORMAT_VERSION, **self.contents()})


def read_study(path: Path) -> Study:
    with _parsing(path):
        stored = _read_versioned(path)
        places = [Place(**place | {"column": tuple(place["column"])}) for place in stored.pop("places")]
        return Study(path.parent, places=places, **stored)


def _read_versioned(path: Path) -> dict[str, Any]:
    contents = json.loads(read_text(path))
    if (version := contents.pop("format_version")) > FORMAT_VERSION:
        raise DataError(f"{path} has format version {version}, which needs a newer mrirecon.")
    return contents


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, csv.Error, yaml.YAMLError):
        raise DataError(f"{path} is damaged or not mrirecon's. Delete it, and run its command again.") from None
