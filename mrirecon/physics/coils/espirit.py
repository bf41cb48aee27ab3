"""Coil maps by ESPIRiT (Uecker et al., 2014), sized from the calibration region that was really sampled."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.physics.coils.calibration import Region
from mrirecon.physics.interpolation import along_axes, periodic_cubic_matrix

_ROWS_AT_ONCE = 16  # bounds the memory

# Chosen by trial.
MOST_NOISE = 0.25  # the highest `noise_threshold`, which a slice without an object gets
_COARSE_SIZE = {2: 56, 3: 28}
_NOISE_MARGIN = 1.4  # over the edge for white noise, as the noise of real coils is uneven
_FOLDED = 0.8  # the second eigenvalue above which the second set of maps is kept
_CLEARLY_FOLDED = 0.9  # and above which a pixel is evidence that the object folds over
_OBJECT_ENERGY = 0.02  # of the largest; pixels with less are air
_POWER_ITERATIONS = 8  # for the largest singular value, which is needed only to half an octave
_LEAST_KERNEL, _LINES_PER_TAP = 3, 3  # a kernel shrinks with the calibration region, so that enough patches fit in it


@dataclass(frozen=True)
class Espirit:
    """ESPIRiT's eigenproblem, solved on a coarse grid because its solution is smooth.

    Attributes:
        vectors: the leading eigenvector `(coil, *coarse)`, with the phase that makes the low-resolution image real.
        values: the two largest eigenvalues `(2, *coarse)`, second largest first.
        energy: the low-resolution image's squared magnitude.
    """

    vectors: Tensor
    values: Tensor
    energy: Tensor

    def maps(self, shape: tuple[int, ...], crop: float) -> Tensor:
        """`(coil, *shape)` of unit norm, and zero where the largest eigenvalue is below `crop`."""
        maps = torch.complex(*self._upsampled(torch.view_as_real(self.vectors.resolve_conj()).movedim(-1, 0), shape))
        kept = self._upsampled(self.values[1], shape).clamp_min(0) >= crop
        return maps * (kept / torch.view_as_real(maps).square().sum(0).sum(-1).sqrt().clamp_min(1e-12))

    def uncovered(self, crop: float) -> float:
        """The share of the object's energy that lies where the maps are cropped."""
        return float(self.energy[self.values[1] < crop].sum() / self.energy.sum())

    def folded(self) -> float:
        """The share of the object's area where a second set of maps fits the calibration data too."""
        return float(
            (self.values[0][self.energy > _OBJECT_ENERGY * self.energy.max()] > _CLEARLY_FOLDED).float().mean()
        )

    def second_support(self, shape: tuple[int, ...]) -> Tensor:
        """Bool `shape`: where a second set of maps is kept."""
        return self._upsampled(self.values[0], shape) > _FOLDED

    def _upsampled(self, coarse: Tensor, shape: tuple[int, ...]) -> Tensor:
        matrices = [periodic_cubic_matrix(old, new) for old, new in zip(self.energy.shape, shape, strict=True)]
        return along_axes(coarse, matrices)


def espirit(block: Tensor, region: Region, shape: tuple[int, ...], kernel: int = 6, threshold: float = 0.02) -> Espirit:
    """Calibrate from the fully sampled `block`, which lies at `region` of the grid `shape`. It must be on the CPU.

    Args:
        kernel: the kernel's side. It shrinks along an axis with fewer than three times as many lines.
        threshold: singular values below this share of the largest belong to the null space.
    """
    coarse = tuple(min(size, _COARSE_SIZE[len(shape)]) for size in shape)
    values, vectors = torch.linalg.eigh(_pixel_operators(_signal_projector(block, kernel, threshold), coarse))
    low_resolution = _low_resolution_images(block, region, shape, coarse)
    leading = vectors[..., -1].movedim(-1, 0)
    phase = (leading.conj() * low_resolution).sum(0).angle()
    return Espirit(
        leading * torch.exp(1j * phase), values[..., -2:].movedim(-1, 0).clone(), low_resolution.abs().square().sum(0)
    )


def two_sets(
    maps: Tensor, folded: Tensor, block: Tensor, region: Region, kernel: int, threshold: float
) -> tuple[Tensor, Tensor]:
    """A slice's `maps` and a second set, which is zero except where the object is `folded` over.

    There the two leading eigenvectors can change places from one pixel to the next, so they are not interpolated.
    """
    shape = tuple(maps.shape[1:])
    projector = _signal_projector(block, kernel, threshold)
    low_resolution = _low_resolution_images(block, region, shape, shape)
    sets = torch.stack([maps, torch.zeros_like(maps)])
    for rows in (slice(start, start + _ROWS_AT_ONCE) for start in range(0, shape[0], _ROWS_AT_ONCE)):
        inside = folded[rows]
        vectors = torch.linalg.eigh(_pixel_operators(projector, shape, rows)[inside]).eigenvectors[..., [-1, -2]]
        vectors = vectors.permute(2, 1, 0)
        phase = (vectors.conj() * low_resolution[:, rows][:, inside]).sum(1, keepdim=True).angle()
        sets[:, :, rows][:, :, inside] = vectors * torch.exp(1j * phase)
    return sets[0], sets[1]


def noise_threshold(block: Tensor, kernel: int, noise: float) -> float:
    """The share of the largest singular value that noise alone reaches, rounded so that like scans get the same."""
    rows, _ = _patches(block, kernel)
    vector = rows[rows.abs().sum(1).argmax()].conj()
    for _ in range(_POWER_ITERATIONS):
        vector = rows.mH @ (rows @ (vector / vector.norm()))
    share = _NOISE_MARGIN * noise * sum(map(math.sqrt, rows.shape)) / float(vector.norm().sqrt())
    return min(2 ** (round(2 * math.log2(max(share, 1e-9))) / 2), MOST_NOISE)


def kernel_side(kernel: int, lines: int) -> int:
    """The side of the kernel along an axis with this many calibration lines."""
    return min(kernel, max(_LEAST_KERNEL, math.ceil(lines / _LINES_PER_TAP)))


def _patches(block: Tensor, kernel: int) -> tuple[Tensor, list[int]]:
    """A row for each place of the kernel, and the kernel's sides."""
    sides = [min(side, kernel_side(kernel, side)) for side in block.shape[1:]]
    for axis, side in enumerate(sides, start=1):
        block = block.unfold(axis, side, 1)
    return block.movedim(0, len(sides)).flatten(len(sides)).flatten(0, -2), sides


def _signal_projector(block: Tensor, kernel: int, threshold: float) -> Tensor:
    """The projector onto the span of the calibration patches, `(coil, *sides, coil, *sides)`."""
    rows, sides = _patches(block, kernel)
    if len(rows) < rows.shape[1]:
        left, singular, _ = torch.linalg.svd(rows.T, full_matrices=False)
    else:
        squares, left = torch.linalg.eigh(rows.T @ rows.conj())
        singular = squares.clamp_min(0).sqrt()
    signal = left[:, singular > threshold * singular.max()]
    return (signal @ signal.mH).reshape(len(block), *sides, len(block), *sides)


def _pixel_operators(projector: Tensor, shape: tuple[int, ...], rows: slice = slice(None)) -> Tensor:
    """The projector's action at each pixel, `(*shape, coil, coil)`. Maps are its eigenvectors of eigenvalue 1."""
    dimensions = len(shape)
    sides = projector.shape[1 : dimensions + 1]
    # Pair each kernel axis with its twin: (coil, coil, side₀², side₁², ...).
    order = [0, dimensions + 1] + [axis + twin for axis in range(1, dimensions + 1) for twin in (0, dimensions + 1)]
    paired = projector.permute(order).reshape(len(projector), len(projector), *(side**2 for side in sides))
    waves = []
    for side, size in zip(sides, shape, strict=True):
        lags = (torch.arange(side)[:, None] - torch.arange(side)).flatten()
        waves.append(_waves(lags, size) / side)
    return along_axes(paired, [waves[0][rows], *waves[1:]]).movedim((0, 1), (-2, -1))


def _low_resolution_images(block: Tensor, region: Region, shape: tuple[int, ...], coarse: tuple[int, ...]) -> Tensor:
    """Coil images on the coarse grid. The window is a triangle, whose point spread function never changes sign."""
    waves = []
    for side, size, coarse_size in zip(region, shape, coarse, strict=True):
        frequencies = torch.arange(side.start, side.stop) - size // 2
        reach = min(-frequencies[0], frequencies[-1]) + 1
        waves.append(_waves(frequencies, coarse_size) * (1 - frequencies.abs() / reach).clamp_min(0))
    return along_axes(block, waves)


def _waves(frequencies: Tensor, size: int) -> Tensor:
    return torch.exp(2j * math.pi * torch.outer(torch.arange(size) - size // 2, frequencies) / size)
