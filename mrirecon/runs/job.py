"""One run, from its config to its folder: load, sample, (train,) reconstruct, score and record."""

from __future__ import annotations

import logging
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from mrirecon.config.departures import departures, describe_departures
from mrirecon.config.released import for_identity
from mrirecon.config.tree import Config, flatten
from mrirecon.core.devices import select_device
from mrirecon.core.errors import CalibrationError, MriReconError
from mrirecon.core.memory import peak_memory_mb
from mrirecon.corrections.sources import CorrectedSource
from mrirecon.data.formats.detect import Format
from mrirecon.data.formats.guards import import_extra
from mrirecon.data.source import Selection, select, tell_findings
from mrirecon.evaluation.metrics import METRICS, mean_of
from mrirecon.reconstruction.reconstructor import Reconstructor
from mrirecon.runs.earlier import predates_corrections, with_first_defaults
from mrirecon.runs.exam import Exam
from mrirecon.runs.export.formats import export
from mrirecon.runs.folder import RunFolder
from mrirecon.runs.identity import data_digest, digest, with_contents
from mrirecon.runs.monitor import logging_to, versions
from mrirecon.runs.pieces import Work
from mrirecon.runs.tracking import Tracker, track
from mrirecon.runs.volumes import Volume
from mrirecon.runs.wandb_client import is_trial
from mrirecon.runs.weights import Weights
from mrirecon.sampling.base import Sampling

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
        """Equal for two jobs exactly when they compute the same. Files count by their content, not their path."""
        tree = for_identity(self.config.public())
        keys = ("method", "sampling", "preset", "R", "acs", "seed", "combine", "holdout", "protocol")
        settings = {key: tree[key] for key in keys}
        settings |= {"correct": tree["correct"]} if tree["correct"] else {}
        settings["coils"] = tree["coils"] | {"cache": None}
        settings["method"] = {key: value for key, value in with_contents(tree["method"]).items() if key != "backbone"}
        settings["sampling"] = with_contents(tree["sampling"])
        settings["dataset"] = tree["dataset"] | {"path": None}
        data = data_digest(source for source, _ in self.inputs)
        return digest([settings, "field" in tree["export"], data, self.weights.identity])

    def as_begun(self) -> Job:
        """This job, or the same with the first release's defaults if that began it in this place."""
        config = self.config
        if self.sweep is None:  # a sweep's cells have their data open, and would each read the configs of all
            folders = Path("outputs").glob(f"{self.stem}_*") if config.run.output is None else [self.folder.path]
            if not any(map(predates_corrections, folders)):
                return self
        earlier = replace(self, config=with_first_defaults(config))
        with suppress(MriReconError):  # it is raised again where it is reported
            other = earlier.identity != self.identity and predates_corrections(earlier.folder.path)
            if other and earlier.folder.identity() == earlier.identity:
                lacks = "corrections, and with the first prior" if config.name("method") == "auto" else "corrections"
                log.warning(f"{earlier.folder.path} was begun without {lacks}. For today's, choose a new output.")
                return earlier
        return self

    @property
    def name(self) -> str:
        """Readable and unique. It holds no file name."""
        return f"{self.stem}_{self.identity[:8]}"

    @property
    def stem(self) -> str:
        config = self.config
        rate = [f"R{config.run.R:g}"] if config.run.R not in (None, 1) else []
        return "_".join([config.name("method"), config.name("sampling"), *rate, config.name("dataset")]).replace(
            "/", "_"
        )

    @property
    def folder(self) -> RunFolder:
        if self.sweep is not None:
            return RunFolder(self.sweep / "runs" / self.name)
        return RunFolder(Path(self.config.run.output or f"outputs/{self.name}").expanduser())

    @property
    def finished(self) -> bool:
        return self.folder.finished and self.folder.identity() == self.identity

    def execute(self, wait: bool = False) -> dict[str, Any]:
        """Do what is left to do, and return the metrics. Raises `Busy` if another process is at it, unless `wait`."""
        device = select_device(self.config.build("device"))
        sampling = self.config.build("sampling")
        folder = self.folder
        if "dicom" in self.config.run.export:
            import_extra("pydicom", "dicom", "export=[dicom]")
        trial = self.sweep is None and is_trial()  # its agent needs the scores, whoever computed them
        with folder.claim(self.identity, self.config.public(), wait or trial):
            if not folder.finished:
                with logging_to(folder.path / "run.log"), self._tracked() as tracker:
                    try:
                        self._compute(sampling, device, tracker)
                    except CalibrationError as error:
                        raise CalibrationError(f"{error} {self._calibration_advice()}") from error
            elif trial:
                with self._tracked() as tracker:
                    tracker.summarise(folder.metrics())
            self._export()
        return folder.metrics()

    def _calibration_advice(self) -> str:
        tree = self.config.tree
        if "acs" in tree["sampling"]:
            return "Raise acs."
        if tree["sampling"]["name"] != "acquired":
            return "Choose a sampling with a wider centre."
        maps = ", and other methods take maps from dataset.maps=FILE" * ("maps" in tree["dataset"])
        return f"method=zero_filled needs no calibration{maps}."

    def _tracked(self) -> AbstractContextManager[Tracker]:
        settings, config = self.config.build("logger"), self.config.public()
        return track(settings, self.folder.path, self.name, config, alone=self.sweep is None, resume=True)

    def _compute(self, sampling: Sampling, device: torch.device, tracker: Tracker) -> None:
        config, run = self.config, self.config.run
        self._introduce(device)
        self.weights.check_coils(self.inputs)
        method, trained = self.weights.method(self.folder.path, device, tracker)
        coils = self.weights.coil_settings(None)
        reconstructor = Reconstructor(
            config.name("method"), method, coils, run.combine, device, run.seed, self.weights.holdout
        )
        corrections = config.build("correct")
        work = Work(
            reconstructor, sampling, corrections, self.folder.path / "fields" if "field" in run.export else None
        )
        inputs = [
            (CorrectedSource(source, corrections), Volume(self.folder, source.info, kept))
            for source, kept in self.inputs
        ]
        exam = Exam(work, inputs, tracker, config.build("device").processes, heavy=run.preset == "paper")
        summaries = {}
        for volume in exam.finished_volumes():
            summaries[volume.info.name] = volume.gather(run.protocol)
            tracker.picture(self.folder.figure(volume.info.name))
        rows = [row for summary in summaries.values() for row in summary["rows"]]
        metrics = self._metrics(summaries, rows, device) | trained | {"processes": exam.most_processes}
        metrics["data_wait_share"] = _waiting_share(summaries, metrics)
        self.folder.finish(metrics, rows)
        tracker.summarise(metrics)

    def _introduce(self, device: torch.device) -> None:
        config = self.config
        scans = sum(len(indices) for _, indices in self.inputs)
        log.info(
            f"{config.name('method')} ({config.run.preset} preset), {config.name('sampling')} sampling, on {device}: "
            f"{scans} scan{'s' * (scans > 1)} from {len(self.inputs)} input{'s' * (len(self.inputs) > 1)}."
        )
        if departures(settings := flatten(config.public())):
            log.info(f"Departs from its paper: {describe_departures(settings)}.")
        if any(source.info.simulated for source, _ in self.inputs):
            log.info("k-space is simulated from images.")
        tell_findings(source.info for source, _ in self.inputs)

    def _metrics(self, summaries: dict[str, Any], rows: list[dict[str, Any]], device: torch.device) -> dict[str, Any]:
        run = self.config.run
        volumes = {name: summary["scores"] for name, summary in summaries.items()}
        scans = [scan for summary in summaries.values() for scan in summary["scans"]]
        units = list(volumes.values()) if run.protocol != "per_slice" else rows
        return {name: mean_of(unit[name] for unit in units) for name in METRICS} | {
            "holdout_error": mean_of(scan["details"].get("holdout_error") for scan in scans),
            "protocol": run.protocol,
            "combine": run.combine,
            "method": self.config.name("method"),
            "preset": run.preset,
            "sampling": self.config.name("sampling"),
            "R": None if self.config.tree["sampling"].get("spokes") else run.R,
            "achieved_R": mean_of(scan["achieved_R"] for scan in scans),
            "cartesian": any(scan.get("cartesian", True) for scan in scans),
            "simulated": any(source.info.simulated for source, _ in self.inputs),
            "data": data_digest(source for source, _ in self.inputs),
            "scans": len(scans),
            "seconds": sum(scan["seconds"] for scan in scans),
            "peak_memory_mb": peak_memory_mb(),
            "device": str(device),
            "threads": torch.get_num_threads(),
            "versions": versions(),
            "volumes": volumes,
            "corrections": {
                name: found for name, summary in summaries.items() if (found := _first_findings(summary["scans"]))
            },
        }

    def _export(self) -> None:
        formats = [name for name in self.config.run.export if name != "field"]
        for source, _ in self.inputs if formats else ():
            info = source.info
            export(
                self.folder.reconstruction(info.name), formats, dict(info.bart_dimensions), info.format == Format.DICOM
            )


def _first_findings(scans: list[dict[str, Any]]) -> list[str]:
    """The first of each kind, by the key that ends it."""
    texts = [text for scan in scans for text in scan.get("findings", ())]
    return list({text.rpartition("(")[2]: text for text in reversed(texts)}.values())[::-1]


def _waiting_share(summaries: dict[str, Any], metrics: dict[str, Any]) -> float:
    """Of the time for training and reconstructing, the share in which the method had no data to work on."""
    loading = sum(scan.get("loading_seconds", 0) for summary in summaries.values() for scan in summary["scans"])
    total = loading + metrics["seconds"] + metrics.get("training_seconds", 0)
    return (loading + metrics.get("training_waiting_seconds", 0)) / total
