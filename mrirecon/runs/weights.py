"""A run's weights: their identity, and their training into its folder or into that of its sweep."""

import logging
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from mrirecon.compat.configs import for_identity
from mrirecon.config.own import is_own
from mrirecon.config.tree import Config
from mrirecon.core import storage
from mrirecon.core.atomic import atomic_path
from mrirecon.core.errors import ConfigError
from mrirecon.core.method import Method
from mrirecon.data.source import Selection
from mrirecon.evaluation.figures import save_curves
from mrirecon.pipeline.configured import Configured
from mrirecon.pipeline.examples import training_examples
from mrirecon.pipeline.pretrained import Trained, first_network, load_trained, read_checkpoint
from mrirecon.runs.folder import locked
from mrirecon.runs.identity import Watch, data_digest, digest, fingerprint, with_contents
from mrirecon.runs.monitor import Bar
from mrirecon.runs.privacy import without_private
from mrirecon.runs.tracking import Tracker
from mrirecon.training.coil_counts import require_count, require_one_count
from mrirecon.training.distributed import ProcessGroup
from mrirecon.training.learner import Learner
from mrirecon.training.loop import BEST, LAST, History, Training
from mrirecon.training.splits import Splits, make_splits
from mrirecon.training.trainable import Trainable

log = logging.getLogger(__name__)

_NO_EFFECT_ON_WEIGHTS = ("workers", "checkpoint_minutes")


@dataclass(frozen=True)
class Weights:
    """A run's weights. `sweep` is the folder in which the cells of a sweep share trained models and coil maps."""

    config: Config
    sweep: Path | None = None

    @cached_property
    def configured(self) -> Configured:
        return Configured(self.config, in_sweep=self.sweep is not None)

    @property
    def trains(self) -> bool:
        return self.configured.trains

    @cached_property
    def splits(self) -> Splits:
        config = self.config
        if config.tree["dataset"].get("volume"):
            raise ConfigError(f"method={config.name('method')} trains on 2D slices. Set dataset.volume=false.")
        return make_splits(config.build("dataset"), config.build("training"), config.data_seed, self.sweep is not None)

    @cached_property
    def identity(self) -> str:
        """The identity: equal when the weights are. A model for several accelerations has one, whichever is tested."""
        if not self.trains:
            start = self.configured.method.start() if self.configured.untrained else None
            untrained = ["untrained", self.config.tree["training"]["mixed_precision"], start and fingerprint(start)]
            return digest([*map(fingerprint, self.files), *(untrained if self.configured.untrained else ())])
        tree, method = for_identity(self.config.public()), self.configured.method
        settings = {key: tree[key] for key in ("seed", "acs")}
        settings["sampling"] = with_contents("sampling", tree["sampling"])
        settings["R"] = tree["training"]["accelerations"] or tree["R"]
        unused = {
            "method": method.free_settings,
            "training": (*_NO_EFFECT_ON_WEIGHTS, "validation_path", "test_path"),
            "dataset": ("slices", "path"),
            "coils": ("cache",),
        }
        for section, keys in unused.items():
            values = with_contents(section, tree[section]) if is_own(tree[section]) else tree[section]
            settings[section] = {key: value for key, value in values.items() if key not in keys}
        settings |= {"start": fingerprint(start)} if (start := method.start()) else {}
        settings |= {"correct": tree["correct"]} if tree["correct"] else {}
        if settings["training"]["split_by"] == "name":  # it matters only through the splits, which follow
            settings["training"]["split_by"] = "subject"
        return digest([settings, [(data_digest([source]), indices) for source, indices in self._learned_from]])

    @property
    def files(self) -> list[Path]:
        """The files that given weights are loaded from."""
        checkpoint = self.configured.checkpoint
        return [*([checkpoint["path"]] if checkpoint else []), *filter(None, self.configured.other_weights.values())]

    @cached_property
    def watch(self) -> Watch:
        """The watch on the files that a training reads."""
        return Watch.of(self.config.tree, [source for source, _ in self._learned_from])

    def check_coils(self, inputs: Selection) -> None:
        """Refuse the inputs if a given checkpoint cannot take the coil count of every one of them."""
        method, checkpoint = self.configured.method, self.configured.checkpoint
        if isinstance(method, Trainable) and method.fixed_coils() and checkpoint:
            require_count(self.config, inputs, checkpoint["coils"])

    def method(
        self, run_folder: Path, device: torch.device, tracker: Tracker, inputs: Selection
    ) -> tuple[Method, dict[str, Any]]:
        """The method with its weights, trained first if need be, and the facts of those."""
        if not self.trains:
            ready = self.configured.with_weights(device, lambda: inputs[0][0].coils(inputs[0][1][0]))
            if not isinstance(ready, Trained):
                return ready, {}
            return ready, {key: getattr(ready.method, key) for key in ready.method.stored_settings} | _size(ready)
        method, rates = self.configured.method, self.config.tree["training"]["accelerations"]
        if method.fixed_coils():
            require_one_count(self.config, self.splits)
        if rates and self.config.run.R not in rates:
            log.warning(f"The model trains on training.accelerations={rates}, but is tested at R={self.config.run.R}.")
        history = self._train_once(run_folder, device, tracker)
        facts = {"training_seconds": history.seconds, "training_steps": history.steps, "splits": self.splits.note}
        facts["training_waiting_seconds"] = history.waiting_seconds
        facts |= _verdict(history) if method.without_truth else {}
        trained = load_trained(method, read_checkpoint(run_folder), device)
        return trained, facts | _size(trained)

    def train(self, folder: Path, device: torch.device, tracker: Tracker) -> History:
        """Train, or go on training, into `folder`. Under `torchrun` every process calls this."""
        config = self._for_training(folder)
        method, settings = config.build("method"), config.build("training")
        shared = self.sweep is not None and not settings.augment  # no other cell has use for mirrored maps
        examples, validation = training_examples(config, self.splits, (self.sweep if shared else folder) / "cache")  # type: ignore[operator]
        coils = validation[0].measured.coils
        network = first_network(method, coils, config.run.seed).to(device)
        size = sum(parameter.numel() for parameter in network.parameters())
        log.info(f"Training {size:,} parameters on {len(examples.scans)} slices. {self.splits.note}")
        learner = Learner(method, network, settings, ProcessGroup.from_environment())
        label = {"config": without_private(config.public()), "coils": coils}
        with Bar("training", tracker, "training") as bar:
            return Training(learner, examples, validation, folder, label, self.watch.check).run(bar, tracker.log)

    @property
    def _learned_from(self) -> Selection:
        return [*self.splits.train, *self.splits.validation]

    def _for_training(self, folder: Path) -> Config:
        """Without `keep_measured`, which must not decide the best step, as the weights serve either way.

        A training that began with it goes on with it, so that its validation errors stay comparable.
        """
        began = (folder / LAST).is_file() and read_checkpoint(folder / LAST)["config"]["method"]["keep_measured"]
        return self.config.changed(method=self.config.tree["method"] | {"keep_measured": began})

    def _train_once(self, run_folder: Path, device: torch.device, tracker: Tracker) -> History:
        own, world = run_folder / "checkpoints", ProcessGroup.from_environment()
        name = self.config.name("method").replace("/", "_")
        folder = own if self.sweep is None else self.sweep / "models" / f"{name}_{self.identity}"
        with locked(folder, wait=True):
            last = folder / LAST
            history = History(**storage.load(last, "checkpoint")["history"]) if last.is_file() else History()
            unfinished = None if history.finished else folder
            trained = world.train_together(unfinished, device, lambda into: self.train(into, device, tracker))
            history = trained or history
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


def _size(trained: Trained) -> dict[str, Any]:
    return {"parameters": sum(parameter.numel() for parameter in trained.network.parameters())}


def _verdict(history: History) -> dict[str, Any]:
    before, best = history.validations[0][2], min(entry[2] for entry in history.validations)
    if best < before:
        log.info(f"On the scans that were set aside, the held-out error fell from {before:.5g} to {best:.5g}.")
    else:
        log.warning("The new weights did no better on the scans that were set aside, so the run keeps the old ones.")
    return {"adapted": best < before, "validation_error_before": before, "validation_error_after": best}
