"""Where a run's weights come from: nowhere, a checkpoint, a shipped prior, or training."""

from __future__ import annotations

import logging
import shutil
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import torch

from mrirecon.config.own import CODE
from mrirecon.config.released import for_identity
from mrirecon.config.tree import Config
from mrirecon.core import storage
from mrirecon.core.atomic import atomic_path
from mrirecon.core.errors import ConfigError
from mrirecon.core.method import Method, Needs
from mrirecon.core.scan import Measurement
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.corrections.stage import Stage
from mrirecon.data.source import Selection
from mrirecon.evaluation.figures import save_curves
from mrirecon.methods.auto.stored import TRAINERS, start_file
from mrirecon.physics.preparation import Prepared, prepare
from mrirecon.reconstruction.holdout import why_not_tunable
from mrirecon.reconstruction.priors import WithPrior, load_prior, read_prior
from mrirecon.reconstruction.trained import load_trained, read_checkpoint, require_coils
from mrirecon.runs.folder import locked
from mrirecon.runs.identity import data_digest, digest, fingerprint, with_contents
from mrirecon.runs.monitor import Bar
from mrirecon.runs.privacy import without_private
from mrirecon.runs.tracking import Tracker
from mrirecon.sampling.acquired import Acquired
from mrirecon.training.coil_counts import require_count, require_one_count
from mrirecon.training.distributed import ProcessGroup
from mrirecon.training.examples import Examples
from mrirecon.training.learner import Learner
from mrirecon.training.loop import BEST, LAST, History, Training
from mrirecon.training.splits import Splits, make_splits
from mrirecon.training.trainable import Simulating, Trainable

log = logging.getLogger(__name__)

_NO_EFFECT_ON_WEIGHTS = ("workers", "checkpoint_minutes")


@dataclass(frozen=True)
class _Preparation:
    """Checks and prepares training measurements. Unlike a closure, it can be sent to a worker process."""

    name: str
    method: Any
    coils: CoilSettings
    coil_count: int | None = None
    mirrored: bool = False

    def __call__(self, measured: Measurement) -> Prepared:
        needs: Needs = self.method.needs
        needs.check(self.name, measured)
        if measured.fully_sampled and not (self.method.on_full_scans or self.method.without_truth):
            raise ConfigError(
                f"method={self.name} has nothing to learn from full samples. Set sampling, and R above 1."
            )
        cartesian = measured.mask is not None  # regridding spokes takes longer than what the cache would spare
        coils = self.coils if cartesian else replace(self.coils, cache=None)
        prepared = prepare(measured, coils, needs.maps, mirrored=self.mirrored and cartesian)
        require_coils(self.method, self.coil_count or prepared.measured.coils, prepared.measured)
        return prepared


@dataclass(frozen=True)
class Weights:
    """`sweep` is the folder in which the cells of a sweep share trained models and coil maps."""

    config: Config
    sweep: Path | None = None

    @cached_property
    def _method(self) -> Any:
        name, method = self.config.name("method"), self.config.build("method")
        if (
            self.config.run.checkpoint is not None
            and not isinstance(method, Trainable | WithPrior)
            and self.sweep is None
        ):
            raise ConfigError(f"method={name} has no trained weights. Leave checkpoint out.")
        if "field" in self.config.run.export and not method.needs.field:
            raise ConfigError(f"method={name} fits no coordinate network that can be stored. Take field out of export.")
        if self.config.run.holdout == "tune" and self.sweep is None and (problem := why_not_tunable(name, method)):
            if not method.needs.unweighted:
                raise ConfigError(problem)
            log.warning(f"{problem} Until then the held-out samples are only scored.")
        return method

    @property
    def holdout(self) -> Literal["none", "score", "tune"]:
        """In a sweep, a cell that has nothing to tune is only scored."""
        wanted = self.config.run.holdout
        return "score" if wanted == "tune" and why_not_tunable(self.config.name("method"), self._method) else wanted

    @property
    def trains(self) -> bool:
        return isinstance(self._method, Trainable) and self.config.run.checkpoint is None

    @cached_property
    def splits(self) -> Splits:
        config = self.config
        if config.tree["dataset"].get("volume"):
            raise ConfigError(f"method={config.name('method')} trains on 2D slices. Set dataset.volume=false.")
        return make_splits(config.build("dataset"), config.build("training"), config.run.seed, self.sweep is not None)

    @cached_property
    def identity(self) -> str:
        """Equal when the weights are. A model for several accelerations is the same whichever of them is tested."""
        if not self.trains:
            files = [self._checkpoint["path"]] if self._checkpoint else []
            files += [Path(backbone).expanduser()] if (backbone := self.config.tree["method"].get("backbone")) else []
            return digest(list(map(fingerprint, files)))
        tree = for_identity(self.config.public())
        settings = {key: tree[key] for key in ("seed", "acs")} | {"sampling": with_contents(tree["sampling"])}
        settings["R"] = tree["training"]["accelerations"] or tree["R"]
        unused = {
            "method": self._method.free_settings,
            "training": _NO_EFFECT_ON_WEIGHTS,
            "dataset": ("slices",),
            "coils": (),
        }
        for section, keys in unused.items():
            settings[section] = {
                key: value
                for key, value in tree[section].items()
                if key not in (*keys, "cache") and not key.endswith("path")
            }
        if start := with_contents(tree["method"]).get("start_path"):
            settings["start"] = start
        if self.config.name("method") in TRAINERS and self._method.start_path:
            settings["start"] = fingerprint(start_file(self._method.start_path))
        settings |= {"correct": tree["correct"]} if tree["correct"] else {}
        if settings["training"]["split_by"] == "name":  # it matters only through the splits, which follow
            settings["training"]["split_by"] = "subject"
        parts = (self.splits.train, self.splits.validation)
        return digest([settings, [(data_digest([source]), indices) for part in parts for source, indices in part]])

    def coil_settings(self, run_folder: Path | None) -> CoilSettings:
        """With a cache in the sweep's folder, or else in `run_folder`, unless the user named one."""
        settings, parent = self.config.build("coils"), self.sweep or run_folder
        return replace(settings, cache=str(parent / "cache")) if settings.cache is None and parent else settings

    def check_coils(self, inputs: Selection) -> None:
        """Refuse the inputs if a given checkpoint cannot take the coil count of every one of them."""
        if isinstance(self._method, Trainable) and self._method.fixed_coils() and self._checkpoint:
            require_count(self.config, inputs, self._checkpoint["coils"])

    def method(self, run_folder: Path | None, device: torch.device, tracker: Tracker) -> tuple[Method, dict[str, Any]]:
        """The method with its weights, trained first if need be, and the facts of that training."""
        method, stored = self._method, self._checkpoint
        if self.trains:
            assert run_folder is not None
            if method.fixed_coils():
                require_one_count(self.config, self.splits)
            rates = self.config.tree["training"]["accelerations"]
            if rates and self.config.run.R not in rates:
                log.warning(
                    f"The model trains on training.accelerations={rates}, but is tested at R={self.config.run.R}."
                )
            history = self._train_once(run_folder, device, tracker)
            facts = {"training_seconds": history.seconds, "training_steps": history.steps, "splits": self.splits.note}
            facts["training_waiting_seconds"] = history.waiting_seconds
            facts |= _verdict(history) if method.without_truth else {}
            return load_trained(method, read_checkpoint(run_folder, self.config.name("method")), device), facts
        if stored is None:
            return method, {}
        if isinstance(method, Trainable):
            if stored["config"]["method"].get(CODE) != self.config.tree["method"].get(CODE):
                log.warning(f"The network's source has changed since {stored['path']} was trained.")
            ready = load_trained(method, stored, device)
            return ready, {"revision": ready.method.revision} if hasattr(ready.method, "revision") else {}
        return load_prior(method, stored, device), {}

    def train(self, folder: Path, device: torch.device, tracker: Tracker) -> History:
        """Train, or go on training, into `folder`. Under `torchrun` every process calls this."""
        config = self._for_training(folder)
        method = config.build("method")
        settings, seed = config.build("training"), config.run.seed
        rates = settings.accelerations or [config.run.R]
        changes = [{"R": rate} for rate in rates] if "R" in config.tree["sampling"] else [{}]
        samplings = [Acquired()] if method.on_full_scans else [config.build("sampling", **item) for item in changes]
        # What is simulated of a scan is drawn anew, so its maps never come again.
        simulated = any(source.info.simulated for source, _ in self.splits.train)
        varies = simulated and (settings.augment or config.tree["dataset"].get("noise"))
        owner = replace(self, sweep=None) if settings.augment else self  # no other cell has use for mirrored maps
        coils = config.build("coils") if varies or settings.zoom < 1 else owner.coil_settings(folder)
        preparation = _Preparation(config.name("method"), method, coils)
        stage = Stage(config.build("correct"), completes=False)
        kind = method.example if isinstance(method, Simulating) else None, method.without_truth
        validation = Examples(self.splits.validation, samplings, preparation, settings, seed, stage, *kind).fixed(
            settings.validation_slices
        )
        coil_count = validation[0].measured.coils
        preparation = replace(preparation, coil_count=coil_count, mirrored=settings.augment and not simulated)
        examples = Examples(self.splits.train, samplings, preparation, settings, seed, stage, *kind)
        with seeded("weights", seed):
            try:
                network = method.network(coil_count).to(device)
            except ValueError as error:
                raise ConfigError(f"The method.* settings describe no network: {error}") from None
        size = sum(parameter.numel() for parameter in network.parameters())
        log.info(f"Training {size:,} parameters on {len(examples.scans)} slices. {self.splits.note}")
        label = {"config": without_private(config.public()), "coils": coil_count}
        training = Training(
            Learner(method, network, settings, ProcessGroup.from_environment()), examples, validation, folder, label
        )
        with Bar("training", tracker, "training") as bar:
            return training.run(bar, tracker.log)

    def _for_training(self, folder: Path) -> Config:
        """Without `keep_measured`, which must not decide the best step, as the weights serve either way.

        A training that began with it goes on with it, so that its validation errors stay comparable.
        """
        began = storage.load(folder / LAST, "checkpoint")["config"]["method"] if (folder / LAST).is_file() else {}
        method = self.config.tree["method"] | {"keep_measured": began.get("keep_measured", False)}
        return self.config.changed(method=method)

    @cached_property
    def _checkpoint(self) -> dict[str, Any] | None:
        given = self.config.run.checkpoint
        path = None if given is None else Path(given).expanduser()
        if isinstance(self._method, WithPrior):
            return read_prior(self._method, path)
        return (
            read_checkpoint(path, self.config.name("method")) if path and isinstance(self._method, Trainable) else None
        )

    def _train_once(self, run_folder: Path, device: torch.device, tracker: Tracker) -> History:
        own, world = run_folder / "checkpoints", ProcessGroup.from_environment()
        name = self.config.name("method").replace("/", "_")
        folder = own if self.sweep is None else self.sweep / "models" / f"{name}_{self.identity}"
        with locked(folder, wait=True):
            last = folder / LAST
            history = History(**storage.load(last, "checkpoint")["history"]) if last.is_file() else History()
            unfinished = None if history.finished else folder
            history = (
                world.train_together(unfinished, device, lambda into: self.train(into, device, tracker)) or history
            )
        if self.config.tree["coils"]["cache"] is None:
            shutil.rmtree(folder / "cache", ignore_errors=True)
        if folder != own:
            with atomic_path(own / BEST) as temporary:
                shutil.copyfile(folder / BEST, temporary)
        names = ("training loss", "validation error")
        curves = {
            name: [(entry[0], entry[column]) for entry in history.validations] for column, name in enumerate(names, 1)
        }
        save_curves(run_folder / "figures" / "training.curves.png", curves)
        return history


def _verdict(history: History) -> dict[str, Any]:
    before, best = history.validations[0][2], min(entry[2] for entry in history.validations)
    if best < before:
        log.info(f"On the scans that were set aside, the held-out error fell from {before:.5g} to {best:.5g}.")
    else:
        log.warning("The new weights did no better on the scans that were set aside, so the run keeps the old ones.")
    return {"adapted": best < before, "validation_error_before": before, "validation_error_after": best}
