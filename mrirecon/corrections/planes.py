"""A Cartesian volume as the planes across its readout. They are independent, since every line is measured whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.atomic import writing
from mrirecon.core.scan import Measurement, Scan
from mrirecon.physics.fourier import ifft

_VALUE_BYTES = 8


def separable_axis(scan: Scan) -> int | None:
    """The readout's, if all lines have the same samples, apart from a few that are zero by chance."""
    mask = scan.acquired.mask
    if mask is None or mask.ndim != 3:
        return None
    for axis in dict.fromkeys((scan.readout_axis % 3, 0, 1, 2)):
        lines = mask.movedim(axis, 0).flatten(1)
        along = lines.any(1).nonzero()[:, 0]
        if len(along) and lines[along[0] : along[-1] + 1, lines.any(0)].float().mean() > 1 - 1e-3:
            return axis
    return None


@dataclass(frozen=True)
class _Stored:
    """The values within `mask` of every plane and coil, one after the other in a file."""

    path: Path
    coils: int
    mask: Tensor

    @classmethod
    def of(cls, path: Path, values: Tensor, mask: Tensor, axis: int, transform: bool) -> _Stored:
        """A coil at a time, so that no second copy of the volume is held."""
        with writing(path), path.open("wb") as file:
            for number, coil in enumerate(values):
                lines = coil.movedim(axis, 0)[:, mask]
                for plane, row in enumerate((ifft(lines, (0,)) if transform else lines).contiguous().numpy()):
                    file.seek((plane * len(values) + number) * row.nbytes)
                    file.write(row)
        return cls(path, len(values), mask)

    def read(self, plane: int) -> Tensor:
        count = self.coils * int(self.mask.sum())
        values = torch.zeros(self.coils, *self.mask.shape, dtype=torch.complex64)
        found = np.fromfile(self.path, np.complex64, count, offset=plane * count * _VALUE_BYTES)
        values[:, self.mask] = torch.from_numpy(found).view(self.coils, -1)
        return values


@dataclass(frozen=True)
class Planes:
    """They wait in files, from which any process can read one.

    Attributes:
        like: a plane, without its samples.
        kept: the planes that the volume's crop keeps.
    """

    axis: int
    like: Scan
    kept: range
    stored: dict[str, _Stored]
    reference: Tensor | None

    @classmethod
    def of(cls, scan: Scan, axis: int, folder: Path) -> Planes:
        whole, output = scan.acquired, scan.output_shape or scan.acquired.shape
        assert whole.mask is not None
        mask = whole.mask.any(axis)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        stored = {"kspace": _Stored.of(folder / "kspace", whole.kspace, mask, axis, transform=True)}
        if whole.calibration is not None:
            lines = torch.from_numpy(whole.calibration.numpy().any((0, axis + 1)))
            stored["calibration"] = _Stored.of(folder / "calibration", whole.calibration, lines, axis, transform=True)
        if whole.maps is not None:
            stored["maps"] = _Stored.of(folder / "maps", whole.maps, torch.ones_like(mask), axis, transform=False)
        extent = None if whole.extent is None or whole.extent.any(axis).all() else whole.extent.any(axis)
        empty = torch.zeros((), dtype=torch.complex64).expand(whole.coils, *mask.shape)
        plane = Measurement(empty, mask.shape, mask, extent=extent, noise_covariance=whole.noise_covariance)
        shape = tuple(size for number, size in enumerate(output) if number != axis)
        like = replace(scan, acquired=plane, output_shape=shape, reference=None, readout_axis=-2)
        first = (whole.shape[axis] - output[axis]) // 2
        return cls(axis, like, range(first, first + output[axis]), stored, scan.reference)

    def read(self, number: int) -> Scan:
        arrays = {name: item.read(self.kept[number]) for name, item in self.stored.items()}
        reference = None if self.reference is None else self.reference.select(self.axis, number)
        return replace(self.like, acquired=replace(self.like.acquired, **arrays), reference=reference)  # type: ignore[arg-type]
