"""Pretrained weights joined to their method: a trained network, or the learned prior of a scan-specific method."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mrirecon.compat.configs import upgraded_checkpoint
from mrirecon.config.labels import show
from mrirecon.core import storage
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.method import Needs
from mrirecon.core.precision import mixed_precision
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.series import Series
from mrirecon.methods.e2e_varnet import from_fastmri
from mrirecon.methods.with_prior import WithPrior
from mrirecon.training.trainable import Trainable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trained:
    """A method with its trained network. `coils` is the count that the network was built for."""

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


@dataclass(frozen=True)
class GivenPrior:
    method: WithPrior
    prior: nn.Module
    hints: Sequence[object] = ()

    @property
    def needs(self) -> Needs:
        return self.method.needs

    def reconstruct(self, measured: Measurement | Series, progress: Progress) -> Reconstruction:
        if isinstance(measured, Series):
            return self.method.reconstruct_series(self.prior, measured, progress)
        return self.method.reconstruct_with(self.prior, measured, progress, self.hints)


def read_checkpoint(path: Path, names: Sequence[str] = ()) -> dict[str, Any]:
    """The contents of a checkpoint of one of these methods, or of any. `path` may also be a run's folder."""
    found = storage.checkpoint_in(path)
    stored = upgraded_checkpoint(storage.load(found, "checkpoint", from_fastmri))
    if names and (trained := stored["config"]["method"]["name"]) not in names:
        raise ConfigError(f"{found} holds weights for method={trained}, but weights for {names[0]} are needed.")
    return stored | {"path": found}


def load_trained(method: Any, stored: dict[str, Any], device: torch.device) -> Trained:
    """Load trained weights. It refuses those of another size, and names the settings that would match them."""
    trained = stored["config"]["method"]
    for key in (key for key in method.stored_settings if trained[key] != getattr(method, key)):
        log.info(f"The checkpoint holds a network of method.{key}={trained[key]}, and is used as such.")
        method = replace(method, **{key: trained[key]})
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
    network = restore(lambda: method.stored_network(stored), stored, device)
    return Trained(method, network, stored["coils"], stored["config"]["training"]["mixed_precision"])


def first_network(method: Trainable, coils: int, seed: int) -> nn.Module:
    """With the weights that its training starts from."""
    with seeded("weights", seed):
        try:
            return method.network(coils)
        except ValueError as error:
            raise ConfigError(f"The method.* settings describe no network: {error}") from None


def restore(build: Callable[[], nn.Module], stored: dict[str, Any], device: torch.device) -> nn.Module:
    """The network that `build` makes, with a checkpoint's weights and ready for use."""
    with seeded("unused weights"):
        network = build()
    try:
        network.load_state_dict(stored["weights"])
    except RuntimeError:
        raise DataError(f"The weights in {stored['path']} do not fit the network that it describes.") from None
    return network.to(device).eval().requires_grad_(False)
