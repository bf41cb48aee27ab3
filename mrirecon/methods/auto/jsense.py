"""JSENSE: coil maps refined against all measured samples, given an estimate of the image (Ying and Sheng, 2007)."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_region, region_shape
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.interpolation import along_axes
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import conjugate_gradient, iterate

# Chosen by trial, on the scans that docs/results.md names for auto.
_COSINES = 16
_KNEE = 4.0  # the order above which cosines are expected to be small
_EXPECTED_CHANGE = 0.05  # of maps whose norm is 1
_ITERATIONS = 5


def can_refine(measured: Measurement) -> bool:
    """Only for one set of maps, and with a dense centre: without it the maps would take up the aliasing."""
    dense = measured.mask is None or min(region_shape(calibration_region(measured.mask, LEAST_LINES))) >= LEAST_LINES
    return dense and measured.second_maps is None


class Jsense:
    """Minimises ‖W^½(F(S + Bc)x - y)‖² + λ‖c‖² over c, where S are the calibrated maps and B are damped cosines.

    λ follows the noise, so that a noisy scan stays near its calibration. Each call goes on from the last one.
    """

    def __init__(self, maps: Tensor, noise: float) -> None:
        shape = maps.shape[1:]
        self._calibrated, self._covered = maps, (maps != 0).any(0)
        self._waves = [_cosines(size).to(maps.real) for size in shape]
        orders = torch.meshgrid(*(torch.arange(wave.shape[1]) for wave in self._waves), indexing="ij")
        spread = 1 / (1 + torch.stack(orders).square().sum(0) / _KNEE**2)
        self._spread = spread.to(maps.real)
        self._damping = len(maps) * float(spread.square().sum()) / math.prod(shape) * (noise / _EXPECTED_CHANGE) ** 2
        self._coefficients = maps.new_zeros(len(maps), *spread.shape)
        self._norm = maps.real.new_ones(())

    def refine(self, data: DataTerm, image: Tensor) -> tuple[Tensor, Tensor]:
        """Better maps of unit norm, and the image in their scale. `image` belongs to the maps returned last."""
        image = image / self._norm
        maps = self._refined([(data, image)])
        return maps, image * self._norm

    def refine_by(self, frames: Sequence[DataTerm], images: Tensor) -> tuple[Tensor, Tensor]:
        """The same from some frames of a series. It returns the factor on the images of all."""
        before = self._norm
        maps = self._refined(list(zip(frames, images / before, strict=True)))
        return maps, self._norm / before

    def _refined(self, frames: Sequence[tuple[DataTerm, Tensor]]) -> Tensor:
        conjugates = [image.conj().resolve_conj() for _, image in frames]

        def summed(coil_images: Iterable[Tensor]) -> Tensor:
            products = (item.mul_(conjugate) for item, conjugate in zip(coil_images, conjugates, strict=True))
            return self._analyse(reduce(Tensor.add_, products))

        def normal(coefficients: Tensor) -> Tensor:
            change = self._draw(coefficients)
            return summed(data.fourier.normal(change * image) for data, image in frames) + self._damping * coefficients

        maps = self._calibrated + self._draw(self._coefficients)
        descent = summed(data.zero_filled_coils - data.fourier.normal(maps * image) for data, image in frames)
        descent = descent - self._damping * self._coefficients
        self._coefficients = self._coefficients + iterate(conjugate_gradient(normal, descent), _ITERATIONS)
        maps = (self._calibrated + self._draw(self._coefficients)) * self._covered
        self._norm = root_sum_of_squares(maps).where(self._covered, 1).clamp_min(1e-6)
        return maps.mul_(self._norm.reciprocal() + 0j)

    def _draw(self, coefficients: Tensor) -> Tensor:
        return along_axes(self._spread * coefficients, self._waves)

    def _analyse(self, coil_images: Tensor) -> Tensor:
        return self._spread * along_axes(coil_images, [wave.T for wave in self._waves])


def _cosines(size: int) -> Tensor:
    """The first columns of the orthonormal DCT. Unlike ESPIRiT's maps, they need not meet at opposite edges."""
    centres = (torch.arange(size) + 0.5) / size
    waves = torch.cos(math.pi * centres[:, None] * torch.arange(min(_COSINES, size)))
    return waves / waves.norm(dim=0)
