"""`checkpoint=` for many cells: among the files, runs and folders that are given, each finds its own weights."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mrirecon.config.labels import show
from mrirecon.config.own import CODE
from mrirecon.config.tree import Config, flatten
from mrirecon.core import storage
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.methods.e2e_varnet import from_fastmri
from mrirecon.methods.with_prior import WithPrior
from mrirecon.runs.folder import RunFolder
from mrirecon.runs.identity import fingerprint
from mrirecon.training.loop import BEST, LAST
from mrirecon.training.trainable import Trainable


@dataclass(frozen=True)
class Checkpoint:
    """Given weights. `named` says that the user gave this very file or run, and not a folder that holds it."""

    path: Path
    named: bool

    @cached_property
    def settings(self) -> dict[str, Any]:
        return flatten(storage.load(self.path, "checkpoint", from_fastmri)["config"])

    @cached_property
    def training_seconds(self) -> float | None:
        """The training time, or None unless the training is known to have ended."""
        last, run = self.path.with_name(LAST), RunFolder(self.path.parent.parent)
        if self.path.name == BEST and last.is_file():
            history = storage.load(last, "checkpoint")["history"]
            return history["seconds"] if history["finished"] else None
        return run.metrics().get("training_seconds") if self.path.name == BEST and run.finished else None

    def other_network(self, config: Config) -> list[str]:
        """The settings in which its network differs from the one that `config` asks for."""
        method = config.build("method")
        if isinstance(method, WithPrior):
            serves = self.settings["method.name"] in method.trainers
            return [] if serves else self._differing({"method.name": method.trainers[0]})
        wanted = {key: value for key, value in flatten(config.public()).items() if key.startswith("method.")}
        free = {f"method.{key}" for key in (*getattr(method, "free_settings", ()), CODE)}
        if self.settings["R"] is None:  # another program's, which can have only one size
            free |= {f"method.{key}" for key in getattr(method, "stored_settings", ())}
        named = self._differing({"method.name": config.name("method")})
        return named or self._differing({key: value for key, value in wanted.items() if key not in free})

    def other_sampling(self, config: Config) -> list[str]:
        """The settings in which the samples that it was trained on differ from those of `config`."""
        method = config.build("method")
        if isinstance(method, WithPrior) or method.on_full_scans:
            return []
        wanted = {key: value for key, value in flatten(config.public()).items() if key.startswith(("sampling.", "acs"))}
        rates = self.settings["training.accelerations"] or [self.settings["R"]]
        return self._differing(wanted) + ([] if config.run.R in rates else [f"R={','.join(map(show, rates))}"])

    def _differing(self, wanted: dict[str, Any]) -> list[str]:
        own = self.settings
        keys = [key for key, value in wanted.items() if own.get(key, value) != value]
        return [f"{key.removesuffix('.name')}={show(own[key])}" for key in keys]


def find_checkpoints(text: str) -> list[Checkpoint]:
    """The checkpoints in a file, a run's folder, a folder to search, or a list `[a,b]` of them. Copies count once."""
    listed = text.startswith("[") and text.endswith("]") and not Path(text).exists()
    found: dict[str, Checkpoint] = {}
    for item in text[1:-1].split(",") if listed else [text]:
        path = Path(item.strip(" '\"") if listed else item).expanduser()
        named = storage.checkpoint_in(path)
        candidates = [Checkpoint(named, True)] if named.is_file() else _search(path)
        if not candidates:
            raise DataError(f"There is no finished checkpoint at {path}. Check the path.")
        for candidate in candidates:
            if candidate.named or fingerprint(candidate.path) not in found:
                found[fingerprint(candidate.path)] = candidate
    return list(found.values())


def choose(candidates: list[Checkpoint], config: Config) -> Checkpoint | None:
    """The checkpoint for the same network and sampling. Failing that, one for that network which the user named."""
    if not isinstance(config.build("method"), Trainable | WithPrior) or config.tree["training"]["steps"] == 0:
        return None
    fitting = [candidate for candidate in candidates if not candidate.other_network(config)]
    exact = [candidate for candidate in fitting if not candidate.other_sampling(config)]
    matches = exact or [candidate for candidate in fitting if candidate.named]
    if len(matches) > 1:
        raise ConfigError(
            f"Both {matches[0].path} and {matches[1].path} could serve method={config.name('method')} at "
            f"R={show(config.run.R)}. Name those that you want, as in checkpoint=[a,b]."
        )
    return next(iter(matches), None)


def unused_error(candidates: list[Checkpoint], configs: list[Config]) -> ConfigError:
    """The error for unused weights, which says how the first differ from the cell that is most like them."""
    first = candidates[0]
    users = [config for config in configs if isinstance(config.build("method"), Trainable | WithPrior)]
    if not users:
        return ConfigError("None of these methods has trained weights. Leave checkpoint out.")
    users.sort(key=lambda config: config.name("method") != first.settings["method.name"])
    differing = " ".join(first.other_network(users[0]) or first.other_sampling(users[0]))
    return ConfigError(
        f"No cell can use the weights that checkpoint names: {first.path} was trained with {differing}. "
        "Add those settings, or leave checkpoint out to train."
    )


def _search(folder: Path) -> list[Checkpoint]:
    """The best weights of each finished training, and the checkpoints that lie loose in the folder itself."""
    trainings = [Checkpoint(path, False) for path in sorted(folder.rglob(BEST))]
    loose = [Checkpoint(path, False) for path in sorted(folder.glob("[!.]*.pt")) if path.name != LAST]
    return loose + [
        item for item in trainings if not item.path.with_name(LAST).is_file() or item.training_seconds is not None
    ]
