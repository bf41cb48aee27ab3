"""A trained method, ready to use: its settings joined to the weights of a checkpoint."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mrirecon.config.labels import show
from mrirecon.core import storage
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.method import Needs
from mrirecon.core.precision import mixed_precision
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.methods.auto.stored import TRAINERS, prior_of
from mrirecon.training.trainable import Trainable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trained:
    """`coils` is the count that the network was built for."""

    method: Trainable
    network: nn.Module
    coils: int
    mixed_precision: bool

    @property
    def needs(self) -> Needs:
        return self.method.needs  # type: ignore[attr-defined]

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        require_coils(self.method, self.coils, measured)
        with mixed_precision(measured.device, self.mixed_precision):
            return self.method.predict(self.network, measured)


def require_coils(method: Trainable, coils: int, measured: Measurement) -> None:
    if method.fixed_coils() and measured.coils != coils:
        fix = f"Set coils.compress={coils}" if measured.coils > coils else f"Train with coils.compress={measured.coils}"
        raise ConfigError(f"This network is for {coils} coils, and a scan has {measured.coils}. {fix}.")


def serving(name: str) -> tuple[str, ...]:
    """The methods whose checkpoints hold weights for this one."""
    return TRAINERS if name == "auto" else (name,)


def read_checkpoint(path: Path, name: str | None) -> dict[str, Any]:
    """The contents of a checkpoint of the method `name`, or of any. `path` may also be a run's folder."""
    found = storage.checkpoint_in(path)
    stored = storage.load(found, "checkpoint")
    if name is not None and (trained := stored["config"]["method"]["name"]) not in serving(name):
        raise ConfigError(f"{found} holds weights for method={trained}, but weights for {name} are needed.")
    return stored | {"path": found}


def load_trained(method: Any, stored: dict[str, Any], device: torch.device) -> Trained:
    """Refuses weights of another size, and names the settings that would match them.

    A method that has revisions takes the checkpoint's, and a checkpoint that names none is of the first.
    """
    trained = stored["config"]["method"]
    if hasattr(method, "revision") and (revision := trained.get("revision", 1)) != method.revision:
        log.info(f"The checkpoint holds a network of method.revision={revision}, and is used as such.")
        method = replace(method, revision=revision)
    differing = [
        key
        for key, value in method.settings().items()
        if key not in method.free_settings and trained.get(key, value) != value
    ]
    if differing:
        overrides = " ".join(f"method.{key}={show(trained[key])}" for key in differing)
        raise ConfigError(
            f"{stored['path']} holds a network of another size, from preset={stored['config']['preset']}. "
            f"To use it, add: {overrides}"
        )
    is_prior = trained["name"] in TRAINERS  # whose size is that of the prior that it started from
    network = restore(lambda: prior_of(stored) if is_prior else method.network(stored["coils"]), stored, device)
    return Trained(method, network, stored["coils"], stored["config"]["training"]["mixed_precision"])


def restore(build: Callable[[], nn.Module], stored: dict[str, Any], device: torch.device) -> nn.Module:
    """The network that `build` makes, with a checkpoint's weights and ready for use."""
    with seeded("unused weights"):
        network = build()
    try:
        network.load_state_dict(stored["weights"])
    except RuntimeError:
        raise DataError(f"The weights in {stored['path']} do not fit the network that it describes.") from None
    return network.to(device).eval().requires_grad_(False)
