"""The forward model of a series: one set of coil maps, and a Fourier operator for each frame."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mrirecon.core.devices import images_at_once
from mrirecon.core.memory import release_free_memory
from mrirecon.core.series import Series
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.nufft import apply_linear
from mrirecon.physics.operators import DataTerm, Fourier, NonCartesianFourier, Operator, Quadratic, inner

_CACHED_VALUES = 2**18  # that a CPU transforms together


@dataclass(frozen=True)
class SeriesOperator:
    """The SENSE operators of all frames, on images `(frame, y, x)`, or `(frame, set, y, x)` with soft SENSE.

    Attributes:
        coils: the operator whose maps all frames share.
        spectra: `(frame, y, x)`, of the convolution that FᴴWF is for each frame. Off the grid it is twice as large.
        axes: those along which that convolution does anything.
        off_resonant: under a field map, each frame's own operator, which takes the convolution's place.
    """

    coils: Operator
    spectra: Tensor
    axes: tuple[int, ...]
    off_resonant: Sequence[Fourier] = ()

    def expand(self, images: Tensor) -> Tensor:
        """S, to `(coil, frame, y, x)`."""
        if (maps := self.coils.maps) is None:
            return images[None]
        return maps[:, None] * images if maps.ndim == 3 else (maps[:, :, None] * images.transpose(0, 1)[:, None]).sum(0)

    def combine(self, coil_images: Tensor) -> Tensor:
        """Sᴴ."""
        if (maps := self.coils.conjugate_maps) is None:
            return coil_images[0]
        combined = (maps.unsqueeze(-3) * coil_images).sum(-4)
        return combined if maps.ndim == 3 else combined.transpose(0, 1)

    def normal(self, images: Tensor) -> Tensor:
        """AᴴWA."""
        return apply_linear(images, self._normal, self._normal)

    def convolved(self, coil_images: Tensor, frames: slice) -> Tensor:
        """FᴴWF, of these frames' coil images."""
        if self.off_resonant:
            pairs = zip(self.off_resonant[frames], coil_images.unbind(-3), strict=True)
            return torch.stack([fourier.normal(images) for fourier, images in pairs], -3)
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
        self.measured, self.frames = series, [DataTerm(frame) for frame in series]

    @cached_property
    def operator(self) -> SeriesOperator:
        own = (
            [frame.fourier for frame in self.frames]
            if any(item.field_map is not None for item in self.measured)
            else ()
        )
        return SeriesOperator(self.frames[0].operator, *self._convolution, own)

    def with_maps(self, maps: Tensor | None) -> SeriesTerm:
        """The same samples with other maps, without transforming them again."""
        changed = copy.copy(self)
        changed._convolution = self._convolution
        changed.frames = [frame.with_maps(maps) for frame in self.frames]
        changed.measured = replace(self.measured, frames=[frame.measured for frame in changed.frames])
        for name in ("operator", "zero_filled", "largest_eigenvalue"):
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def zero_filled(self) -> Tensor:
        """AᴴWy."""
        return torch.stack([self.operator.coils.combine(frame.zero_filled_coils) for frame in self.frames])

    def release_memory(self) -> None:
        """Between the steps of a fit, whose coil images come and go a frame at a time."""
        release_free_memory(sum(frame.kspace.nbytes for frame in self.measured))

    def gradient(self, images: Tensor) -> Tensor:
        """AᴴW(Ax - y)."""
        return self.operator.normal(images) - self.zero_filled

    def __call__(self, images: Tensor) -> Tensor:
        """The differentiable value, for the price of one normal operator."""
        gradient = self.gradient(images.detach())
        value = inner(images.detach(), gradient - self.zero_filled) / 2 + self._energy
        return Quadratic.apply(images, value, gradient)

    def of_coil_images(self, coil_images: Tensor) -> Tensor:
        """The value as a function of Sx, `(coil, frame, y, x)`."""
        return torch.stack([frame.of_coil_images(images) for frame, images in self._paired(coil_images)]).sum()

    def forward(self, images: Tensor) -> list[Tensor]:
        """The forward operator: each frame's k-space, which may differ in shape."""
        return [frame.forward(image) for frame, image in zip(self.frames, images, strict=True)]

    def adjoint(self, kspaces: Sequence[Tensor]) -> Tensor:
        """Its adjoint, without density compensation."""
        return torch.stack([frame.adjoint(kspace) for frame, kspace in zip(self.frames, kspaces, strict=True)])

    @property
    def zero_filled_coils(self) -> Tensor:
        return torch.stack([frame.zero_filled_coils for frame in self.frames], 1)

    @cached_property
    def samples(self) -> Tensor:
        """W^½ y, `(coil, sample)`, one frame after the other."""
        return torch.cat([frame.samples for frame in self.frames], 1)

    def predicted(self, coil_images: Tensor) -> Tensor:
        """What these coil images give for `samples`."""
        return torch.cat([frame.predicted(images) for frame, images in self._paired(coil_images)], 1)

    def residual(self, coil_images: Tensor) -> Tensor:
        return self.predicted(coil_images) - self.samples

    def keep_measured(self, coil_images: Tensor) -> Tensor:
        """Put each frame's Cartesian samples back."""
        return torch.stack([frame.keep_measured(images) for frame, images in self._paired(coil_images)], 1)

    def _paired(self, coil_images: Tensor) -> Iterator[tuple[DataTerm, Tensor]]:
        return zip(self.frames, coil_images.unbind(1), strict=True)

    @cached_property
    def largest_eigenvalue(self) -> float:
        """A bound on ‖AᴴWA‖, whose inverse is a safe gradient step."""
        operator, (first, *_) = self.operator, self.frames
        norm = 1.0 if self.measured.maps is None else float(root_sum_of_squares(self.measured.maps).max()) or 1.0
        if not isinstance(first.fourier, NonCartesianFourier):
            return norm**2
        constants, random = first.measured.estimators, torch.Generator().manual_seed(0)
        vectors = torch.randn(self.measured.shape, dtype=torch.complex64, generator=random).to(operator.spectra)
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
        return spectra, axes

    @cached_property
    def _energy(self) -> Tensor:
        return torch.stack([frame.energy for frame in self.frames]).sum()


def _norms(images: Tensor) -> Tensor:
    return torch.view_as_real(images).square().sum((1, 2, 3)).sqrt().clamp_min(1e-30)[:, None, None]
