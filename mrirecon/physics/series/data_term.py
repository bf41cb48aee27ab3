"""The forward model of a series: one set of coil maps, and a Fourier operator for each frame."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mrirecon.core.devices import images_at_once
from mrirecon.core.series import Series
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.nufft import apply_linear
from mrirecon.physics.operators import DataTerm, NonCartesianFourier, Operator, Quadratic, inner

_CACHED_VALUES = 2**18  # that a CPU transforms together


@dataclass(frozen=True)
class SeriesOperator:
    """The SENSE operators of all frames, on images `(frame, y, x)`, or `(frame, set, y, x)` with soft SENSE.

    Attributes:
        coils: the operator whose maps all frames share.
        spectra: `(frame, 1, y, x)`, of the convolution that FᴴWF is for each frame. Off the grid it is twice as large.
        axes: those along which that convolution does anything.
    """

    coils: Operator
    spectra: Tensor
    axes: tuple[int, ...]

    def expand(self, images: Tensor) -> Tensor:
        """S, to `(frame, coil, y, x)`."""
        if (maps := self.coils.maps) is None:
            return images[:, None]
        return maps * images.unsqueeze(-3) if maps.ndim == 3 else (maps * images.unsqueeze(-3)).sum(1)

    def combine(self, coil_images: Tensor) -> Tensor:
        """Sᴴ."""
        if (maps := self.coils.conjugate_maps) is None:
            return coil_images[:, 0]
        return (maps * (coil_images if maps.ndim == 3 else coil_images[:, None])).sum(-3)

    def normal(self, images: Tensor) -> Tensor:
        """AᴴWA."""
        return apply_linear(images, self._normal, self._normal)

    def convolved(self, coil_images: Tensor, frames: slice) -> Tensor:
        """FᴴWF, of these frames' coil images."""
        spread, spectra = coil_images, self.spectra[frames]
        for axis in self.axes:  # one at a time, so that the padding's zeros are not transformed
            spread = torch.fft.fft(spread, spectra.shape[axis], axis)
        spread = spread.mul_(spectra)
        for axis in reversed(self.axes):
            spread = torch.fft.ifft(spread, dim=axis, norm="forward").narrow(axis, 0, coil_images.shape[axis])
        return spread

    def parts(self) -> Iterator[slice]:
        """The frames, in runs that are transformed together."""
        values = self.spectra[0].numel() * (1 if self.coils.maps is None else self.coils.maps.shape[-3])
        size = max(images_at_once(self.spectra.device, values), _CACHED_VALUES // values)
        return (slice(start, start + size) for start in range(0, len(self.spectra), size))

    def _normal(self, images: Tensor) -> Tensor:
        return torch.cat([self.combine(self.convolved(self.expand(images[part]), part)) for part in self.parts()])


class SeriesTerm:
    """The data consistency term of a series: the sum of its frames' `DataTerm`, on images `(frame, y, x)`.

    Attributes:
        frames: the `DataTerm` of each frame.
    """

    def __init__(self, series: Series) -> None:
        self.series, self.frames = series, [DataTerm(frame) for frame in series]

    @cached_property
    def operator(self) -> SeriesOperator:
        return SeriesOperator(self.frames[0].operator, *self._convolution)

    def with_maps(self, maps: Tensor | None) -> SeriesTerm:
        """The same samples with other maps, without transforming them again."""
        changed = copy.copy(self)
        changed._convolution = self._convolution
        changed.frames = [frame.with_maps(maps) for frame in self.frames]
        changed.series = replace(self.series, frames=[frame.measured for frame in changed.frames])
        for name in ("operator", "zero_filled", "largest_eigenvalue"):
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def zero_filled(self) -> Tensor:
        """AᴴWy."""
        return torch.stack([self.operator.coils.combine(frame.zero_filled_coils) for frame in self.frames])

    def gradient(self, images: Tensor) -> Tensor:
        """AᴴW(Ax - y)."""
        return self.operator.normal(images) - self.zero_filled

    def __call__(self, images: Tensor) -> Tensor:
        """The differentiable value, for the price of one normal operator."""
        gradient = self.gradient(images.detach())
        value = inner(images.detach(), gradient - self.zero_filled) / 2 + self._energy
        return Quadratic.apply(images, value, gradient)

    @cached_property
    def largest_eigenvalue(self) -> float:
        """A bound on ‖AᴴWA‖, whose inverse is a safe gradient step."""
        operator, (first, *_) = self.operator, self.frames
        norm = 1.0 if self.series.maps is None else float(root_sum_of_squares(self.series.maps).max()) or 1.0
        if not isinstance(first.fourier, NonCartesianFourier):
            return norm**2
        constants, random = first.measured.estimators, torch.Generator().manual_seed(0)
        vectors = torch.randn(self.series.shape, dtype=torch.complex64, generator=random).to(operator.spectra)[:, None]
        for _ in range(constants.power_iterations):
            vectors = operator.convolved(vectors / _norms(vectors), slice(None))
        return constants.eigenvalue_margin * float(_norms(vectors).max()) * norm**2

    @cached_property
    def _convolution(self) -> tuple[Tensor, tuple[int, ...]]:
        fouriers = [frame.fourier for frame in self.frames]
        if isinstance(fouriers[0], NonCartesianFourier):
            spectra, axes = torch.stack([fourier.spectrum for fourier in fouriers]), (-2, -1)  # type: ignore[union-attr]
        else:
            masks = torch.stack([fourier.mask for fourier in fouriers])  # type: ignore[union-attr]
            axes = tuple(axis for axis in (-2, -1) if (masks != masks.narrow(axis, 0, 1)).any()) or (-1,)  # type: ignore[assignment]
            spectra = torch.fft.ifftshift(masks, (-2, -1)).to(torch.complex64)
        for axis in axes:
            spectra = spectra / spectra.shape[axis]
        return spectra[:, None], axes

    @cached_property
    def _energy(self) -> Tensor:
        return torch.stack([frame.energy for frame in self.frames]).sum()


def _norms(images: Tensor) -> Tensor:
    return torch.view_as_real(images).square().sum((1, 2, 3, 4)).sqrt().clamp_min(1e-30)[:, None, None, None]
