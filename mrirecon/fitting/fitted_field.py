"""A fitted implicit neural representation (INR) that outlives its run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrirecon.core import storage
from mrirecon.core.errors import ConfigError
from mrirecon.core.seeding import seeded
from mrirecon.networks.fields import Field, GridDesign, GridField, MlpDesign, MlpField
from mrirecon.networks.plain_fields import MeanField, PixelField
from mrirecon.physics.fourier import crop_like_fastmri


@dataclass(frozen=True)
class FittedField:
    """An implicit neural representation: the image as a continuous function. `shape` is the reconstruction's grid."""

    _network: Field
    _scale: float
    shape: tuple[int, ...]

    def render(self, shape: Sequence[int] | int | None = None) -> Tensor:
        """The complex image over the reconstruction's field of view, on any grid, in the input's scale.

        One number is the longest side. This is the network alone: samples that were put back are not in it.
        """
        if isinstance(shape, int):
            shape = [round(side * shape / max(self.shape)) for side in self.shape]
        shape, design = tuple(shape or self.shape), self._network.design
        if len(shape) != len(self.shape) or min(shape) < 1:
            raise ConfigError(f"This field needs {len(self.shape)} positive sizes, such as {self.shape}, not {shape}.")
        if isinstance(design, MlpDesign) and design.columns and shape[0] != self.shape[0]:
            raise ConfigError(f"This field holds {self.shape[0]} planes; only its other two sizes can change.")
        whole = tuple(round(new * full / kept) for new, full, kept in zip(shape, design.shape, self.shape, strict=True))
        with torch.no_grad():
            return crop_like_fastmri(self._network.draw(whole), shape) * self._scale

    def save(self, path: str | Path) -> None:
        members = list(self._network.members) if isinstance(self._network, MeanField) else [self._network]
        contents = {
            "network": {GridField: "grid", PixelField: "pixels", MlpField: "mlp"}[type(members[0])],
            "members": len(members),
            "design": asdict(self._network.design),
            "weights": self._network.state_dict(),
            "scale": self._scale,
            "shape": self.shape,
        }
        storage.save(Path(path), "field", contents)


def load_field(path: str | Path) -> FittedField:
    """Open a field that `export=[field]` or `FittedField.save` wrote."""
    stored = storage.load(Path(path), "field")
    with seeded("unused weights"):
        members = [_blank(stored["network"], stored["design"]) for _ in range(stored.get("members", 1))]
    network = members[0] if len(members) == 1 else MeanField(members)
    network.load_state_dict(stored["weights"])
    return FittedField(network, stored["scale"], stored["shape"])


def _blank(kind: str, design: dict[str, Any]) -> Field:
    if kind == "pixels":
        return PixelField(design["shape"])
    return GridField(GridDesign(**design)) if kind == "grid" else MlpField(MlpDesign(**design))
