"""The stored weights of `RecurrentPrior`."""

from pathlib import Path
from typing import Any, ClassVar

from mrirecon.core import storage
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.with_prior import ASSETS
from mrirecon.training.trainable import Trainable

SHIPPED, OF_HEADS = ASSETS / "auto.pt", ASSETS / "auto_heads.pt"
OF_SERIES = ASSETS / "auto_series.pt"
TRAINERS = ("auto", "auto_prior", "auto_adapt")
"""The methods whose checkpoints hold one."""


def prior_of(stored: dict[str, Any]) -> RecurrentPrior:
    """The prior in a checkpoint. Its size is whatever its weights have."""
    weights, channels = stored["weights"], list[int]()
    while (block := weights.get(f"encoder.{len(channels)}.first.weight")) is not None:
        channels.append(len(block))
    try:
        (prior := RecurrentPrior(channels, uncertainty="doubt.0.weight" in weights)).load_state_dict(weights)
    except (RuntimeError, IndexError):
        raise DataError(f"{stored['path']} does not hold the weights of a prior for auto. It may be damaged.") from None
    return prior.float()


def start_file(name: str) -> Path:
    """The checkpoint that `method.start_path` names."""
    return storage.checkpoint_in({"shipped": SHIPPED, "heads": OF_HEADS}.get(name) or Path(name).expanduser())


def prior_from(name: str) -> RecurrentPrior:
    path = start_file(name)
    stored = storage.load(path, "checkpoint")
    if (trained := stored["config"]["method"]["name"]) not in TRAINERS:
        raise ConfigError(f"method.start_path={name} holds weights for method={trained}, and no prior for auto.")
    return prior_of(stored | {"path": path})


class TrainsPrior(Trainable):
    """A method that trains a `RecurrentPrior`, whose size is that of the one that it starts from."""

    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured", "start_path")
    start_path: str | None

    def stored_network(self, stored: dict[str, Any]) -> RecurrentPrior:
        return prior_of(stored)

    def start(self) -> Path | None:
        return start_file(self.start_path) if self.start_path else None
