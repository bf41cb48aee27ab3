"""The learned priors that scan-specific methods lean on: the shipped ones, or the user's `checkpoint`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol, runtime_checkable

import torch
from torch import nn

from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.methods.auto.method import Auto
from mrirecon.methods.auto.neighbours import following
from mrirecon.methods.auto.stored import OF_HEADS, SHIPPED, prior_of
from mrirecon.methods.diffusion_prior import DiffusionPrior
from mrirecon.reconstruction.trained import load_trained, read_checkpoint, restore

_ASSETS = Path(__file__).parents[1] / "assets"
_SHIPPED = {
    "diffusion_prior": {"wide": _ASSETS / "prior.pt", "heads": _ASSETS / "prior_heads.pt"},
    "auto": {"wide": SHIPPED, "heads": OF_HEADS},
}


@runtime_checkable
class WithPrior(Protocol):
    """`prior_name` is the method that a checkpoint of its prior names."""

    prior_name: ClassVar[str]

    @property
    def needs(self) -> Needs: ...

    @property
    def prior(self) -> str: ...

    def reconstruct_with(self, prior: Any, measured: Measurement, progress: Progress) -> Reconstruction: ...


@dataclass(frozen=True)
class GivenPrior:
    method: WithPrior
    prior: nn.Module

    @property
    def needs(self) -> Needs:
        return self.method.needs

    @property
    def trusts_neighbours(self) -> bool:
        return isinstance(self.method, Auto) and self.method.trust_neighbours and self.method.safeguard

    def after(self, neighbours: Sequence[Mapping[str, Any]]) -> "GivenPrior":
        assert isinstance(self.method, Auto)
        return replace(self, method=following(self.method, neighbours))

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        return self.method.reconstruct_with(self.prior, measured, progress)


def read_prior(method: WithPrior, path: Path | None) -> dict[str, Any]:
    """Without a path, the shipped one that `method.prior` names."""
    return read_checkpoint(path or _SHIPPED[method.prior_name][method.prior], method.prior_name)


def load_prior(method: WithPrior, stored: dict[str, Any], device: torch.device) -> GivenPrior:
    """A prior's size is whatever its checkpoint says."""
    trained = stored["config"]["method"]
    if method.prior_name == "diffusion_prior":
        settings = trained | {"keep_measured": False}  # of no use to a prior, and not in every checkpoint
        design = DiffusionPrior(**{item.name: settings[item.name] for item in fields(DiffusionPrior)})
        return GivenPrior(method, load_trained(design, stored, device).network)
    return GivenPrior(method, restore(lambda: prior_of(stored), stored, device))
