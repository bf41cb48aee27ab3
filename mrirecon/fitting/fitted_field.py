"""A fitted implicit neural representation (INR) that outlives its run."""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrirecon.core import storage
from mrirecon.core.errors import ConfigError
from mrirecon.core.seeding import seeded
from mrirecon.networks.fields import Field, GridDesign, GridField, MlpDesign, MlpField, ModuleDesign, ModuleField
from mrirecon.networks.plain_fields import MeanField, PixelField
from mrirecon.networks.recorded import Recorded, record
from mrirecon.networks.tiles import TileDesign, TiledField
from mrirecon.physics.fourier import crop_like_fastmri
from mrirecon.physics.interpolation import grid_coordinates

log = logging.getLogger(__name__)

_KINDS: dict[str, tuple[Any, Any]] = {
    "grid": (GridField, GridDesign),
    "pixels": (PixelField, GridDesign),
    "mlp": (MlpField, MlpDesign),
    "tiles": (TiledField, TileDesign),
    "module": (ModuleField, ModuleDesign),
}
"""Each kind of field and its design, by their stored name."""


@dataclass(frozen=True)
class FittedField:
    """An implicit neural representation: the image as a continuous function.

    Attributes:
        shape: the reconstruction's grid. That of a series is `(frame, y, x)`.
        times: of those frames, in milliseconds, if they are known.
    """

    _network: Field
    _scale: float
    shape: tuple[int, ...]
    times: tuple[float, ...] | None = None
    is_series: bool = False

    def at(self, frame: float | None = None, *, time: float | None = None) -> Tensor:
        """The complex image `(y, x)` of a series at any moment: a `frame` such as 2.5, or a `time` in milliseconds."""
        if not self.is_series or (frame is None) == (time is None):
            raise ConfigError("at() is for the field of a series, and takes either a frame or time=MILLISECONDS.")
        if time is not None and (self.times is None or not self.times[0] <= time <= self.times[-1]):
            known = "are not known" if self.times is None else f"run from {self.times[0]:g} to {self.times[-1]:g} ms"
            raise ConfigError(f"There is no time={time:g} in this series, whose times {known}. Give a frame.")
        frames, *grid = self._network.design.shape
        frame = float(np.interp(time, self.times or (), range(frames))) if frame is None else frame  # type: ignore[arg-type]
        if not 0 <= frame <= frames - 1:
            raise ConfigError(f"There is no frame {frame:g} in this series, which runs from 0 to {frames - 1}.")
        points = torch.nn.functional.pad(grid_coordinates(grid), (1, 0), value=(frame - frames // 2) * 2 / frames)
        with torch.no_grad():
            return crop_like_fastmri(self._network(points), self.shape[1:]) * self._scale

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
            "network": next(name for name, (kind, _) in _KINDS.items() if isinstance(members[0], kind)),
            "members": len(members),
            "design": asdict(self._network.design),
            "weights": self._network.state_dict(),
            "scale": self._scale,
            "shape": self.shape,
            "times": self.times,
            "series": self.is_series,
        }
        if isinstance(design := self._network.design, ModuleDesign):
            tapes = [record(copy.deepcopy(member.module).cpu(), len(design.shape)) for member in members]  # type: ignore[arg-type]
            if None in tapes:
                log.warning(f"This network's operations depend on its points, so {path} holds its pixels in its place.")
                return replace(self, _network=PixelField.of(self._network.draw())).save(path)
            contents["tapes"] = tapes
        storage.save(Path(path), "field", contents)
        return None


def load_field(path: str | Path) -> FittedField:
    """Open a field that `export=[field]` or `FittedField.save` wrote. No class of a lab's is needed, or imported."""
    stored = storage.load(Path(path), "field")
    kind, design = _KINDS[stored["network"]]
    with seeded("unused weights"):
        if kind is ModuleField:
            members = [ModuleField(ModuleDesign(**stored["design"]), Recorded(tape)) for tape in stored["tapes"]]
        else:
            given = stored["design"]["shape"] if kind is PixelField else design(**stored["design"])
            members = [kind(given) for _ in range(stored.get("members", 1))]
    network = members[0] if len(members) == 1 else MeanField(members)
    if kind is not ModuleField:
        network.load_state_dict(stored["weights"])
    return FittedField(network, stored["scale"], stored["shape"], stored.get("times"), stored.get("series", False))
