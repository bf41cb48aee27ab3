"""One run, from its config to its folder: load, sample, (train,) reconstruct, score and record."""

from __future__ import annotations

import logging
import shutil
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from mrirecon.compat.configs import for_identity
from mrirecon.compat.run_folders import as_begun, is_earlier
from mrirecon.config.departures import departures, describe_departures
from mrirecon.config.traits import traits
from mrirecon.config.tree import Config, flatten
from mrirecon.core.devices import select_device
from mrirecon.core.errors import CalibrationError, DataError
from mrirecon.core.memory import peak_memory_mb
from mrirecon.core.text import counted
from mrirecon.data.formats.detect import Format
from mrirecon.data.formats.guards import import_extra
from mrirecon.data.source import Selection, select, tell_findings
from mrirecon.evaluation.metrics import METRICS, mean_of
from mrirecon.pipeline.configured import as_sampled, stages
from mrirecon.pipeline.pipeline import Pipeline
from mrirecon.pipeline.reading import Reader
from mrirecon.pipeline.result import Record
from mrirecon.runs.export.formats import export
from mrirecon.runs.export.kspace import is_written, write_problem
from mrirecon.runs.external import ExternalImages
from mrirecon.runs.folder import RunFolder
from mrirecon.runs.folder_store import FolderStore
from mrirecon.runs.further_scores import FurtherScores
from mrirecon.runs.identity import Watch, data_digest, digest, fingerprint, with_contents
from mrirecon.runs.monitor import logging_to, versions
from mrirecon.runs.processes import Processes
from mrirecon.runs.source_copy import keep_source
from mrirecon.runs.tracking import Tracker, track
from mrirecon.runs.volumes import Volume
from mrirecon.runs.wandb_client import is_trial
from mrirecon.runs.weights import Weights
from mrirecon.training.splits import subject_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A run that has not necessarily happened yet.

    Attributes:
        sweep: the folder of the sweep that this run is a cell of. Cells share its coil maps and trained models.
        test_split: whether to keep to the test split even without training, to match other cells that train.
    """

    config: Config
    sweep: Path | None = None
    test_split: bool = False

    @cached_property
    def weights(self) -> Weights:
        return Weights(self.config, self.sweep)

    @cached_property
    def inputs(self) -> Selection:
        """The sources to reconstruct, each with its chosen scans. For a method that trains, they are the test split."""
        if self.weights.trains or self.test_split:
            return self.weights.splits.test
        return select(self.config.build("dataset"), remember=self.sweep is not None)

    @cached_property
    def identity(self) -> str:
        """The identity: equal for two jobs exactly when they compute the same. Files count by content, not path."""
        tree = for_identity(self.config.public())
        settings = {key: tree[key] for key in ("preset", "R", "acs", "seed", "combine", "holdout", "protocol")}
        groups = ("method", "sampling", "dataset", *self.config.parts)
        settings |= {group: with_contents(group, tree[group]) for group in groups}
        settings |= {key: tree[key] for key in ("correct", "replicas") if tree[key]}
        settings |= {"coils": tree["coils"] | {"cache": None}, "dataset": settings["dataset"] | {"path": None}}
        for key in self.weights.configured.other_weights:  # they count among the weights
            del settings["method"][key]
        if self.config.tree["series"]["solve"] != "separate" and self.has_series:
            prior = self.weights.configured.series_weights
            settings["series"] = self.config.tree["series"] | {"prior": prior and fingerprint(prior)}
        data = data_digest(source for source, _ in self.inputs)
        self.watch.check()  # it holds the files to these contents from here on
        if self.weights.trains:
            self.weights.watch.check()
        return digest([settings, "field" in tree["export"], data, self.weights.identity])

    @property
    def has_series(self) -> bool:
        return any(source.info.full_layout.series_axis() for source, _ in self.inputs)

    @cached_property
    def watch(self) -> Watch:
        """The watch on its files. A checkpoint is read whole before it counts, and so needs no watching."""
        sources = [source for source, _ in self.inputs]
        return Watch.of(self.config.tree, sources, filter(None, self.weights.configured.other_weights.values()))

    @cached_property
    def scores(self) -> FurtherScores:
        run = self.config.run
        return FurtherScores(run.metrics, run.roi, run.vgg16_path)

    @cached_property
    def external(self) -> ExternalImages | None:
        is_given = traits(self.config.name("method")).get("given_images")
        return ExternalImages(self.config.tree["method"], self.inputs) if is_given else None

    def as_begun(self) -> Job:
        """This job, or the same with an earlier release's defaults if that began it in this place."""
        if self.sweep is None:  # a sweep's cells have their data open, and would each look into the folders of all
            folders = Path("outputs").glob(f"{self.stem}_*") if self.config.run.output is None else [self.folder.path]
            if not any(map(is_earlier, folders)):
                return self
        return as_begun(self)

    @property
    def cache(self) -> Path | None:
        """The folder where coil maps are kept for other cells."""
        return self.sweep and self.sweep / "cache"

    @property
    def name(self) -> str:
        """The run's name, which is readable and unique. It holds no file name."""
        return f"{self.stem}_{self.identity[:8]}"

    @property
    def stem(self) -> str:
        config = self.config
        rate = [f"R{config.run.R:g}"] if config.run.R not in (None, 1) else []
        parts = [config.name("method"), *config.parts.values(), config.name("sampling"), *rate, config.name("dataset")]
        return "_".join(parts).replace("/", "_")

    @property
    def folder(self) -> RunFolder:
        if self.sweep is not None:
            return RunFolder(self.sweep / "runs" / self.name)
        return RunFolder(Path(self.config.run.output or f"outputs/{self.name}").expanduser())

    @property
    def finished(self) -> bool:
        return self.folder.complete and self.folder.identity() == self.identity

    def execute(self, wait: bool = False) -> dict[str, Any]:
        """Do what is left to do, and return the metrics. Raises `Busy` if another process is at it, unless `wait`."""
        device = select_device(self.config.build("device"))
        folder = self.folder
        if "dicom" in self.config.run.export:
            import_extra("pydicom", "dicom", "export=[dicom]")
        self.scores.check(folder, [source.info.name for source, _ in self.inputs])
        if self.external is not None and self.weights.configured.method:
            log.debug(f"Images: {self.external.files}")  # a missing one is refused before the folder is made
        trial = self.sweep is None and is_trial()  # its agent needs the scores, whoever computed them
        with folder.claim(self.identity, self.config.public(), wait or trial):
            if not folder.complete:
                with logging_to(folder.path / "run.log"), self._tracked() as tracker:
                    try:
                        self._compute(device, tracker)
                    except CalibrationError as error:
                        raise CalibrationError(f"{error} {self._calibration_advice()}") from error
            elif trial:
                self.scores.add_to(folder)
                with self._tracked() as tracker:
                    tracker.summarise(folder.metrics())
            self.scores.add_to(folder)
            self._export()
        return folder.metrics()

    def _calibration_advice(self) -> str:
        tree = self.config.tree
        if "acs" in tree["sampling"]:
            return "Raise acs."
        if tree["sampling"]["name"] != "acquired":
            return "Choose a sampling with a wider centre."
        files = "Give a reference scan with dataset.calibration=FILE, or maps with dataset.maps=FILE. "
        return f"{files if 'calibration' in tree['dataset'] else ''}method=zero_filled needs no calibration."

    def _tracked(self) -> AbstractContextManager[Tracker]:
        settings, config = self.config.build("logger"), self.config.public()
        return track(settings, self.folder.path, self.name, config, alone=self.sweep is None, resume=True)

    def _compute(self, device: torch.device, tracker: Tracker) -> None:
        config, run = self.config, self.config.run
        self._introduce(device)
        keep_source(config, self.folder.path / "source")
        self.weights.check_coils(self.inputs)
        method, trained = self.weights.method(self.folder.path, device, tracker, self.inputs)
        store = FolderStore(self.folder, "field" in run.export, self.watch.check)
        executor = Processes(tracker, config.build("device").processes, heavy=run.preset == "paper")
        pipeline = Pipeline(*stages(config, method, device, cache=self.cache), store, executor)
        summaries = {}
        for position in pipeline.run([(Reader(source, config), indices) for source, indices in self.inputs]):
            source, indices = self.inputs[position]
            try:
                summaries[source.info.name] = Volume(store, source.info, indices, self.external).gather(run.protocol)
            except DataError:
                for results in (
                    ("unfinished", "reconstructions") if self.external else ()
                ):  # mended images need the folder
                    shutil.rmtree(self.folder.path / results, ignore_errors=True)
                raise
            tracker.picture(self.folder.figure(source.info.name))
        rows = [row for summary in summaries.values() for row in summary["rows"]]
        metrics = self._metrics(summaries, rows, device) | trained | {"processes": executor.most_used}
        metrics |= (
            _of_external(summaries, metrics)
            if self.external
            else {"data_wait_share": _waiting_share(summaries, metrics)}
        )
        self.folder.finish(metrics, rows, [row for summary in summaries.values() for row in summary.get("curves", ())])
        self.scores.add_to(self.folder)
        tracker.summarise(self.folder.metrics())

    def _introduce(self, device: torch.device) -> None:
        config = self.config
        scans = sum(len(indices) for _, indices in self.inputs)
        log.info(
            f"{config.name('method')} ({config.run.preset} preset), {config.name('sampling')} sampling, on {device}: "
            f"{counted(scans, 'scan')} from {counted(len(self.inputs), 'input')}."
        )
        if departures(settings := flatten(config.public())):
            log.info(f"Departs from its paper: {describe_departures(settings)}.")
        if any(source.info.simulated for source, _ in self.inputs):
            log.info("k-space is simulated from images.")
        tell_findings(source.info for source, _ in self.inputs)

    def _metrics(self, summaries: dict[str, Any], rows: list[dict[str, Any]], device: torch.device) -> dict[str, Any]:
        run = self.config.run
        volumes = {name: summary["scores"] for name, summary in summaries.items()}
        records = {name: [Record(**scan) for scan in summary["scans"]] for name, summary in summaries.items()}
        scans = [record for found in records.values() for record in found]
        units = list(volumes.values()) if run.protocol != "per_slice" else rows
        names = dict.fromkeys([*METRICS, *(name for scores in volumes.values() for name in scores)])
        return {name: mean_of(unit.get(name) for unit in units) for name in names} | {
            "holdout_error": mean_of(
                float(scan.details["holdout_error"]) for scan in scans if "holdout_error" in scan.details
            ),
            "parameters": mean_of(float(scan.details["parameters"]) for scan in scans if "parameters" in scan.details),
            "protocol": run.protocol,
            "combine": run.combine,
            "method": self.config.name("method"),
            "preset": run.preset,
            "sampling": self.config.name("sampling"),
            "R": None if self.config.tree["sampling"].get("spokes") else run.R,
            "achieved_R": mean_of(scan.achieved_R for scan in scans),
            "cartesian": any(scan.cartesian for scan in scans),
            "simulated": any(source.info.simulated for source, _ in self.inputs),
            "data": data_digest(source for source, _ in self.inputs),
            "scans": len(scans),
            "seconds": sum(scan.seconds for scan in scans),
            "peak_memory_mb": peak_memory_mb(),
            "device": str(device),
            "threads": torch.get_num_threads(),
            "versions": versions(),
            "volumes": volumes,
            "subjects": self._subjects(),
            "corrections": {name: first for name, found in records.items() if (first := _first_findings(found))},
        }

    def _subjects(self) -> dict[str, int]:
        """A number for each input, which is equal for those of one person."""
        settings, numbers = self.config.build("training"), dict[str, int]()
        return {
            source.info.name: numbers.setdefault(subject_of(source, settings), len(numbers))
            for source, _ in self.inputs
        }

    def _export(self) -> None:
        for source, indices in self.inputs if "kspace" in self.config.run.export else ():
            if not is_written(stem := self.folder.kspace(source.info.name)):
                write_problem(stem, source.info, indices, as_sampled(self.config, source, indices))
        formats = [name for name in self.config.run.export if name not in ("field", "kspace")]
        for source, _ in self.inputs if formats else ():
            info, path = source.info, self.folder.reconstruction(source.info.name)
            export(path, formats, dict(info.bart_dimensions), from_dicom=info.format == Format.DICOM)


def _first_findings(scans: list[Record]) -> list[str]:
    """The first of each kind, by the key that ends it."""
    texts = [text for scan in scans for text in scan.findings]
    return list({text.rpartition("(")[2]: text for text in reversed(texts)}.values())[::-1]


def _of_external(summaries: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    given = [summary["external"] for summary in summaries.values()]
    facts = {key: [item for one in given for item in one[key]] for key in ("scales", "doubts")}
    return {
        "seconds": metrics["seconds"] or None,
        "external": facts | {"digest": digest([one["digest"] for one in given])},
    }


def _waiting_share(summaries: dict[str, Any], metrics: dict[str, Any]) -> float:
    """Of the time for training and reconstructing, the share in which the method had no data to work on."""
    loading = sum(Record(**scan).loading_seconds for summary in summaries.values() for scan in summary["scans"])
    total = loading + metrics["seconds"] + metrics.get("training_seconds", 0)
    return (loading + metrics.get("training_waiting_seconds", 0)) / total
