"""Splitting a 3D scan into independent 2D planes, by an inverse Fourier transform along a fully sampled axis.

That axis is the readout of a Cartesian volume, or kz of a stack of stars or spirals. The planes lie in hybrid space.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.findings import Finding
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.corrections.stacks import Stack
from mrirecon.physics.fourier import ifft, root_sum_of_squares, to_planes
from mrirecon.physics.noise import bright_level
from mrirecon.physics.operators import DataTerm
from mrirecon.pipeline.correcting import Corrector, Problem, with_findings
from mrirecon.pipeline.store import Scratch

_VALUE_BYTES = 8
_BRIGHTNESS_PLANES = 9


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
class _HybridArray:
    """The values within `mask` of every plane and coil, one after the other in a store's scratch space."""

    scratch: Scratch
    coils: int
    mask: Tensor

    @classmethod
    def of(
        cls, scratch: Scratch, coils: Tensor, mask: Tensor, planes: Callable[[Tensor], Iterable[Tensor]]
    ) -> _HybridArray:
        """`planes` gives those values of one coil, so that no second copy of the volume is held."""
        with scratch() as file:
            for number, coil in enumerate(coils):
                for plane, values in enumerate(planes(coil)):
                    file.seek((plane * len(coils) + number) * values.nbytes)
                    file.write(values.contiguous().numpy().data)
        return cls(scratch, len(coils), mask)

    def read(self, plane: int) -> Tensor:
        size = self.coils * int(self.mask.sum()) * _VALUE_BYTES
        with self.scratch() as file:
            file.seek(plane * size)
            found = np.frombuffer(bytearray(file.read(size)), np.complex64)
        values = torch.zeros(self.coils, *self.mask.shape, dtype=torch.complex64)
        values[:, self.mask] = torch.from_numpy(found).view(self.coils, -1)
        return values


@dataclass(frozen=True)
class Split:
    """Hybrid-space planes of a volume, kept in a store until they are solved.

    Attributes:
        like: a plane, without its samples.
        kept: the planes that the volume's crop keeps.
        arrays: what a plane's measurement has of its own, by field.
    """

    axis: int
    like: Scan
    kept: range
    arrays: dict[str, _HybridArray]
    reference: Tensor | None

    def read(self, number: int) -> Scan:
        arrays = {name: item.read(self.kept[number]) for name, item in self.arrays.items()}
        plane = replace(self.like.acquired, **arrays)  # type: ignore[arg-type]
        plane = plane.noted(key=plane.origin.key and (*plane.origin.key, number))
        reference = None if self.reference is None else self.reference.select(self.axis, number)
        return replace(self.like, acquired=plane, reference=reference)


@dataclass(frozen=True)
class CartesianSplit(Split):
    """Each plane is undersampled and corrected on its own. `readout` marks the samples that every line has."""

    corrector: Corrector
    readout: Tensor
    brightness: float = 0

    @classmethod
    def of(cls, scan: Scan, axis: int, corrector: Corrector, scratch: Callable[[str], Scratch]) -> CartesianSplit:
        whole, kept = scan.acquired, _kept(scan.acquired.shape, scan.output_shape, axis)
        assert whole.mask is not None

        def stored(name: str, mask: Tensor, transform: bool = True) -> _HybridArray:
            def planes(coil: Tensor) -> Tensor:
                lines = coil.movedim(axis, 0)[:, mask]
                return ifft(lines, (0,)) if transform else lines

            return _HybridArray.of(scratch(name), getattr(whole, name), mask, planes)

        mask = whole.mask.any(axis)
        arrays = {"kspace": stored("kspace", mask)}
        if whole.calibration is not None:
            arrays["calibration"] = stored(
                "calibration", torch.from_numpy(whole.calibration.numpy().any((0, axis + 1)))
            )
        if whole.maps is not None:
            arrays["maps"] = stored("maps", torch.ones_like(mask), transform=False)
        text = f"It is solved as {len(kept)} planes across its readout, which runs along {'zyx'[axis]}."
        like = _blank_plane(replace(scan, acquired=with_findings(whole, [Finding("planes", text)])), axis)
        split = cls(axis, like, kept, arrays, scan.reference, corrector, whole.mask.movedim(axis, 0).flatten(1).any(1))
        some = (
            corrector.sample(split.read(plane))
            for plane in range(0, len(kept), max(len(kept) // _BRIGHTNESS_PLANES, 1))
        )
        images = torch.stack([root_sum_of_squares(DataTerm(item.measured).zero_filled_coils) for item in some])
        return replace(split, brightness=bright_level(images, corrector.needs.estimators or whole.estimators))

    def problem(self, number: int) -> Problem:
        return replace(self.corrector(self.read(number)), least_brightness=self.brightness)

    def mask_of(self, plane: Tensor) -> Tensor:
        """The volume's, given that of a plane."""
        return (self.readout[:, None, None] & plane).movedim(0, self.axis)

    def missing_side(self, shape: tuple[int, ...]) -> MissingSide | None:
        """What an asymmetric echo left out of the joined planes, which no plane can recover alone."""
        size, kept = len(self.readout), len(self.kept)
        nearest = ((torch.arange(kept) - kept // 2) * size / kept).round().long() + size // 2
        along = self.readout[nearest.clamp(0, size - 1)]
        if along.all() or not self.corrector.completes(self.like.acquired.origin):
            return None
        return MissingSide.of(along[:, None, None].movedim(0, self.axis).expand(shape))


@dataclass(frozen=True)
class StackSplit(Split):
    """A stack is undersampled and corrected whole, as its delays show best in the sum of its planes.

    Attributes:
        whole: that problem, without its samples.
        coil_images: the full scan's, if it was undersampled.
    """

    whole: Problem
    coil_images: _HybridArray | None

    @classmethod
    def of(cls, problem: Problem, stack: Stack, scratch: Callable[[str], Scratch]) -> StackSplit:
        sampled, whole, size = problem.sampled, stack.measured, stack.measured.shape[0]
        rows = torch.stack(list(stack.partitions.values()))
        waves = to_planes(torch.arange(size) - size // 2, torch.tensor(list(stack.partitions)), size)

        def images(name: str, values: Tensor) -> _HybridArray:
            return _HybridArray.of(scratch(name), values, torch.ones(whole.shape[1:], dtype=torch.bool), iter)

        like = stack.plane(rows[0])
        everywhere = torch.ones(like.kspace.shape[1:], dtype=torch.bool)
        arrays = {
            "kspace": _HybridArray.of(
                scratch("kspace"), whole.kspace, everywhere, lambda coil: waves @ coil[rows].flatten(1)
            )
        }
        arrays |= {} if whole.maps is None else {"maps": images("maps", whole.maps)}
        like = with_findings(
            like, [Finding("planes", "Every kz has the same readouts, so it is solved plane by plane.")]
        )
        blank = replace(whole, kspace=whole.kspace[:0], maps=None, noise_covariance=None)
        return cls(
            0,
            Scan(like.noted(is_plane=True)),
            _kept(whole.shape, whole.crop, 0),
            arrays,
            sampled.reference,
            replace(problem, sampled=Sampled(replace(blank, kspace=blank.kspace.clone()))),
            None if sampled.coil_images is None else images("coil_images", sampled.coil_images),
        )

    def problem(self, number: int) -> Problem:
        plane = self.read(number)
        coil_images = None if self.coil_images is None else self.coil_images.read(self.kept[number])
        return Problem(
            Sampled(plane.acquired, plane.reference, coil_images), self.whole.acceleration, self.whole.grid[1:]
        )


def plane_at(scan: Scan, axis: int, place: float) -> Scan:
    """One plane of a Cartesian volume, at a `place` from -0.5 to 0.5 of the field of view, without the others."""
    whole, size = scan.acquired, scan.acquired.shape[axis]
    offset = round(place * (scan.output_shape or whole.shape)[axis])
    (wave,) = to_planes(torch.tensor([offset]), torch.arange(size) - size // 2, size)

    def across(kspace: Tensor) -> Tensor:
        return torch.stack([torch.tensordot(wave, coil, ([0], [axis])) for coil in kspace])

    blank = _blank_plane(scan, axis)
    calibration = None if whole.calibration is None else across(whole.calibration)
    maps = None if whole.maps is None else whole.maps.select(1 + axis, (size // 2 + offset) % size)
    return replace(
        blank, acquired=replace(blank.acquired, kspace=across(whole.kspace), calibration=calibration, maps=maps)
    )


def _kept(shape: tuple[int, ...], crop: tuple[int, ...] | None, axis: int) -> range:
    first = (shape[axis] - (count := (crop or shape)[axis])) // 2
    return range(first, first + count)


def _blank_plane(scan: Scan, axis: int) -> Scan:
    whole, output = scan.acquired, scan.output_shape or scan.acquired.shape
    assert whole.mask is not None
    mask = whole.mask.any(axis)
    extent = None if whole.extent is None or whole.extent.any(axis).all() else whole.extent.any(axis)
    empty = torch.zeros((), dtype=torch.complex64).expand(whole.coils, *mask.shape)
    plane = Measurement(empty, mask.shape, mask, extent=extent, noise_covariance=whole.noise_covariance)
    plane = replace(plane, origin=replace(whole.origin, is_plane=True, readout_axis=-2))
    shape = tuple(size for number, size in enumerate(output) if number != axis)
    return replace(scan, acquired=plane, output_shape=shape, reference=None, readout_axis=-2)
