"""A Cartesian volume as the planes across its readout. They are independent, since every line is measured whole."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.atomic import writing
from mrirecon.core.scan import Measurement, Scan
from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.physics.fourier import ifft, resize, root_sum_of_squares

_VALUE_BYTES = 8
# Chosen by trial.
_CENTRE, _MOST_CENTRAL = (8, 8), 1.5  # the samples whose energy is compared, and the most that noise gives them
_RARITY = 4  # noise passes the limit on a pixel in one plane of e to this power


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
        readout: the samples that each line has.
    """

    axis: int
    like: Scan
    kept: range
    stored: dict[str, _Stored]
    reference: Tensor | None
    readout: Tensor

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
        first, readout = (whole.shape[axis] - output[axis]) // 2, whole.mask.movedim(axis, 0).flatten(1).any(1)
        return cls(axis, _blank_plane(scan, axis), range(first, first + output[axis]), stored, scan.reference, readout)

    def read(self, number: int) -> Scan:
        arrays = {name: item.read(self.kept[number]) for name, item in self.stored.items()}
        reference = None if self.reference is None else self.reference.select(self.axis, number)
        return replace(self.like, acquired=replace(self.like.acquired, **arrays), reference=reference)  # type: ignore[arg-type]

    def mask_of(self, plane: Tensor) -> Tensor:
        """The volume's, given that of a plane."""
        return (self.readout[:, None, None] & plane).movedim(0, self.axis)

    def missing_side(self, shape: tuple[int, ...]) -> MissingSide | None:
        """What an asymmetric echo left out of the joined planes, which no plane can recover alone."""
        size, kept = len(self.readout), len(self.kept)
        nearest = ((torch.arange(kept) - kept // 2) * size / kept).round().long() + size // 2
        along = self.readout[nearest.clamp(0, size - 1)]
        return None if along.all() else MissingSide.of(along[:, None, None].movedim(0, self.axis).expand(shape))


def plane_at(scan: Scan, axis: int, place: float) -> Scan:
    """One plane, at a `place` from -0.5 to 0.5 of the field of view, without transforming the others."""
    whole, size = scan.acquired, scan.acquired.shape[axis]
    offset = round(place * (scan.output_shape or whole.shape)[axis])
    wave = torch.exp(2j * torch.pi * (torch.arange(size) - size // 2) * offset / size) / size**0.5

    def across(kspace: Tensor) -> Tensor:
        return torch.stack([torch.tensordot(wave, coil, ([0], [axis])) for coil in kspace])

    blank = _blank_plane(scan, axis)
    calibration = None if whole.calibration is None else across(whole.calibration)
    maps = None if whole.maps is None else whole.maps.select(1 + axis, (size // 2 + offset) % size)
    return replace(
        blank, acquired=replace(blank.acquired, kspace=across(whole.kspace), calibration=calibration, maps=maps)
    )


def is_air(plane: Measurement) -> bool:
    """Whether it holds only noise: the centre of its k-space is no brighter than the rest, and no pixel stands out."""
    assert plane.mask is not None
    if plane.maps is not None and not plane.maps.any():
        return True
    kspace = plane.kspace / torch.view_as_real(plane.kspace).abs().max().clamp_min(1e-30)
    samples, centre = kspace[:, plane.mask], resize(kspace, _CENTRE)[:, resize(plane.mask, _CENTRE)]
    if not centre.abs().square().mean() < _MOST_CENTRAL * samples.abs().square().mean():
        return False
    covariance, energy = samples @ samples.mH, root_sum_of_squares(ifft(kspace)).square()
    coils = float(covariance.trace().abs().square() / covariance.abs().square().sum())  # independent ones
    tail = (math.log(energy.numel()) + _RARITY) / coils  # that of a chi-squared variable (Laurent and Massart, 2000)
    return bool(energy.max() < (1 + math.sqrt(2 * tail) + tail) * energy.mean())


def _blank_plane(scan: Scan, axis: int) -> Scan:
    whole, output = scan.acquired, scan.output_shape or scan.acquired.shape
    assert whole.mask is not None
    mask = whole.mask.any(axis)
    extent = None if whole.extent is None or whole.extent.any(axis).all() else whole.extent.any(axis)
    empty = torch.zeros((), dtype=torch.complex64).expand(whole.coils, *mask.shape)
    plane = Measurement(empty, mask.shape, mask, extent=extent, noise_covariance=whole.noise_covariance)
    shape = tuple(size for number, size in enumerate(output) if number != axis)
    return replace(scan, acquired=plane, output_shape=shape, reference=None, readout_axis=-2)
