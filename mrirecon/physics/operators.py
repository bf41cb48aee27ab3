"""The MRI forward model y = F S x: coil maps S, then a Fourier transform F onto the sampled positions."""

from __future__ import annotations

import copy
import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from mrirecon.core.devices import images_at_once
from mrirecon.core.errors import DataError
from mrirecon.core.estimators import Estimators
from mrirecon.core.scan import Measurement
from mrirecon.physics.fourier import fft, ifft, last_axes, root_sum_of_squares
from mrirecon.physics.nufft import Nufft, apply_linear
from mrirecon.physics.off_resonance import separated

_SLAB_VALUES = 2**18


class CartesianFourier:
    """The masked FFT. Unsampled positions stay in the array, as zeros."""

    weights = None
    largest_eigenvalue = 1.0

    def __init__(self, mask: Tensor) -> None:
        self.mask = mask
        self.axes = last_axes(mask.ndim)
        # FᴴF is a convolution, so it needs no centring, and no transform along a fully sampled axis.
        self._varying = tuple(axis for axis in self.axes if (mask != mask.narrow(axis, 0, 1)).any()) or (-1,)
        size = math.prod(mask.shape[axis] for axis in self._varying)
        self._spectrum = (torch.fft.ifftshift(mask) / size).to(torch.complex64)  # which spares a pass for scaling

    def forward(self, coil_images: Tensor) -> Tensor:
        return fft(coil_images, self.axes) * self.mask

    def adjoint(self, kspace: Tensor) -> Tensor:
        return ifft(kspace * self.mask, self.axes)

    def normal(self, coil_images: Tensor) -> Tensor:
        """FᴴF."""
        return apply_linear(coil_images, self._convolve, self._convolve)

    def gather(self, coil_images: Tensor) -> Tensor:
        """The samples alone, `(coil, sample)`, with no centring. Only the sampled lines get their second transform."""
        lines, positions = self._sampled
        spectrum = torch.fft.fft(coil_images, norm="ortho").movedim(-1, 1).index_select(1, lines)
        spectrum = torch.fft.fftn(spectrum, dim=self.axes[1:], norm="ortho").flatten(1)
        return spectrum if positions is None else spectrum.index_select(1, positions)

    def scatter(self, samples: Tensor) -> Tensor:
        """The adjoint of `gather`."""
        (lines, positions), (*sides, width) = self._sampled, self.mask.shape
        if positions is not None:
            samples = samples.new_zeros(len(samples), len(lines) * math.prod(sides)).index_copy_(1, positions, samples)
        hybrid = torch.fft.ifftn(samples.unflatten(1, (len(lines), *sides)), dim=self.axes[1:], norm="ortho")
        spectrum = samples.new_zeros(len(samples), *sides, width).index_copy_(-1, lines, hybrid.movedim(1, -1))
        return torch.fft.ifft(spectrum, norm="ortho")

    @cached_property
    def _sampled(self) -> tuple[Tensor, Tensor | None]:
        """The positions on the last axis that have samples, and the samples among those lines, unless all are."""
        mask = torch.fft.ifftshift(self.mask).movedim(-1, 0)
        lines = mask.flatten(1).any(1).nonzero()[:, 0]
        return lines, None if mask[lines].all() else mask[lines].flatten().nonzero()[:, 0]

    def _convolve(self, coil_images: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(coil_images, dim=self._varying).mul_(self._spectrum)
        return torch.fft.ifftn(spectrum, dim=self._varying, norm="forward")


@dataclass(eq=False)
class NonCartesianFourier:
    """The NUFFT. The density compensation `weights` enter `normal` alone, never `forward` or `adjoint`."""

    nufft: Nufft
    weights: Tensor | None = None
    estimators: Estimators = field(default_factory=Estimators)

    def forward(self, coil_images: Tensor) -> Tensor:
        return self.nufft.forward(coil_images)

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.nufft.adjoint(kspace)

    def normal(self, coil_images: Tensor) -> Tensor:
        """FᴴWF, as one convolution on a twice larger grid (it is a Toeplitz matrix)."""
        return apply_linear(coil_images, self._convolve, self._convolve)

    @cached_property
    def largest_eigenvalue(self) -> float:
        """Of `normal`, by power iteration, with a margin for its slow convergence."""
        noise = torch.randn(self.nufft.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        vector = noise.to(self.nufft.trajectory.device, self.nufft.trajectory.dtype.to_complex())
        for _ in range(self.estimators.power_iterations):
            vector = self._convolve(vector / inner(vector, vector).sqrt())
        return self.estimators.eigenvalue_margin * float(inner(vector, vector).sqrt())

    @cached_property
    def spectrum(self) -> Tensor:
        """Of that convolution."""
        return self.nufft.toeplitz_spectrum(self.weights) + 0j

    def _convolve(self, coil_images: Tensor) -> Tensor:
        shape, together = self.nufft.shape, images_at_once(coil_images.device, self.spectrum.numel())
        results = [_convolved(images, self.spectrum, 1) for images in coil_images.reshape(-1, *shape).split(together)]
        return torch.cat(results).reshape(coil_images.shape)


class OffResonantFourier(NonCartesianFourier):
    """The NUFFT under a field map: a sum of a few, each between an image and a waveform. It is no convolution."""

    def __init__(self, plain: NonCartesianFourier, field_map: Tensor, times: Tensor) -> None:
        super().__init__(plain.nufft, plain.weights, plain.estimators)
        self._terms = list(zip(*separated(field_map, times), strict=True))

    def forward(self, coil_images: Tensor) -> Tensor:
        return reduce(torch.add, (self.nufft.forward(coil_images * image) * wave for image, wave in self._terms))

    def adjoint(self, kspace: Tensor) -> Tensor:
        return reduce(
            torch.add, (self.nufft.adjoint(kspace * wave.conj()) * image.conj() for image, wave in self._terms)
        )

    def _convolve(self, coil_images: Tensor) -> Tensor:
        return self.adjoint(self.forward(coil_images) * (1 if self.weights is None else self.weights))


def _convolved(images: Tensor, spectrum: Tensor, axis: int) -> Tensor:
    """From `axis` on, one at a time, so that the padding's zeros are not transformed. Slabs stay in a CPU's cache."""
    if axis == images.ndim:
        return images.mul_(spectrum)
    spread = torch.fft.fft(images, spectrum.shape[axis - 1], axis)
    if images.is_cpu and images.ndim - axis == 3:
        spread, count = spread.contiguous(), max(_SLAB_VALUES // spectrum[0].numel(), 1)
        for slab, factors in zip(spread.split(count, axis), spectrum.split(count), strict=True):
            slab.copy_(_convolved(slab, factors, axis + 1))
    else:
        spread = _convolved(spread, spectrum, axis + 1)
    return torch.fft.ifft(spread, dim=axis).narrow(axis, 0, images.shape[axis])


Fourier = CartesianFourier | NonCartesianFourier


@dataclass(frozen=True)
class _Geometry:
    """A trajectory that compares by value."""

    digest: bytes
    shape: tuple[int, ...]
    device: torch.device
    density_weighted: bool
    estimators: Estimators
    trajectory: Tensor = field(compare=False)

    def plan(self) -> NonCartesianFourier:
        nufft = Nufft(self.trajectory, self.shape)
        weights = nufft.density_compensation(self.estimators.density_iterations) if self.density_weighted else None
        return NonCartesianFourier(nufft, weights, self.estimators)


# The slices of a scan share their trajectory, and planning takes as long as a short fit. 3D plans are large.
_PLANS = {2: lru_cache(maxsize=8)(_Geometry.plan), 3: lru_cache(maxsize=1)(_Geometry.plan)}
_IN_USE: WeakValueDictionary[_Geometry, NonCartesianFourier] = WeakValueDictionary()


def fourier_operator(measured: Measurement, density_weighted: bool = True) -> Fourier:
    if measured.mask is not None:
        return CartesianFourier(measured.mask)
    trajectory = measured.trajectory
    assert trajectory is not None
    digest = hashlib.sha256(repr(trajectory.shape).encode() + trajectory.cpu().numpy().tobytes()).digest()
    geometry = _Geometry(digest, measured.shape, measured.device, density_weighted, measured.estimators, trajectory)
    plan = _IN_USE[geometry] = _IN_USE.get(geometry) or _PLANS[len(measured.shape)](geometry)
    if measured.field_map is None or measured.sample_times is None:
        return plan
    return OffResonantFourier(plan, measured.field_map, measured.sample_times)


@dataclass(frozen=True)
class Operator:
    """The SENSE operator A = F S, from an image to k-space `(coil, ...)`. Without maps, S = 1 for one coil."""

    fourier: Fourier
    maps: Tensor | None = None

    def expand(self, image: Tensor) -> Tensor:
        """S."""
        return image[None] if self.maps is None else self.maps * image

    def combine(self, coil_images: Tensor) -> Tensor:
        """Sᴴ. For maps of unit norm this is the SENSE-1 combination."""
        return coil_images[0] if self.conjugate_maps is None else (self.conjugate_maps * coil_images).sum(0)

    def forward(self, image: Tensor) -> Tensor:
        return self.fourier.forward(self.expand(image))

    def adjoint(self, kspace: Tensor) -> Tensor:
        return self.combine(self.fourier.adjoint(kspace))

    def normal(self, image: Tensor) -> Tensor:
        """AᴴWA, where W are the Fourier operator's weights, if it has any."""
        return self.combine(self.fourier.normal(self.expand(image)))

    @cached_property
    def conjugate_maps(self) -> Tensor | None:
        return None if self.maps is None else self.maps.conj().resolve_conj()


class SoftSenseOperator(Operator):
    """Soft SENSE, for an object that folds over: maps `(set, coil, y, x)` and images `(set, y, x)`, which add up."""

    def expand(self, image: Tensor) -> Tensor:
        return super().expand(image[:, None]).sum(0)

    def combine(self, coil_images: Tensor) -> Tensor:
        assert self.conjugate_maps is not None
        return (self.conjugate_maps * coil_images).sum(1)


class Quadratic(torch.autograd.Function):
    """A scalar whose value and gradient were computed together."""

    @staticmethod
    def forward(context: Any, values: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        context.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(context: Any, factor: Tensor) -> tuple[Tensor, None, None]:
        return context.gradient * factor, None, None


class DataTerm:
    """The data consistency term ½‖W^½(Ax - y)‖² of one measurement, and what methods derive from it.

    Density compensation W conditions a radial problem as well as a Cartesian one: the eigenvalues of AᴴWA end near 1.
    """

    def __init__(self, measured: Measurement, density_weighted: bool = True) -> None:
        self.measured = measured
        self.fourier = fourier_operator(measured, density_weighted)

    @cached_property
    def zero_filled_coils(self) -> Tensor:
        kspace, weights = self.measured.kspace, self.fourier.weights
        return self.fourier.adjoint(kspace if weights is None else kspace * weights)

    @cached_property
    def operator(self) -> Operator:
        maps, second = self.measured.maps, self.measured.second_maps
        if maps is None and self.measured.coils > 1:
            raise DataError(
                "An image of several coils needs their maps. Leave needs_maps true, or use zero_filled_coils."
            )
        if maps is None or second is None:
            return Operator(self.fourier, maps)
        return SoftSenseOperator(self.fourier, torch.stack([maps, second]))

    def with_maps(self, maps: Tensor | None) -> DataTerm:
        """The same samples with other maps, without transforming them again."""
        changed = copy.copy(self)
        changed.zero_filled_coils = self.zero_filled_coils
        changed.measured = replace(self.measured, maps=maps)
        for name in ("operator", "zero_filled", "largest_eigenvalue"):
            vars(changed).pop(name, None)
        return changed

    @cached_property
    def zero_filled(self) -> Tensor:
        """AᴴWy."""
        return self.operator.combine(self.zero_filled_coils)

    def gradient(self, image: Tensor) -> Tensor:
        """AᴴW(Ax - y)."""
        return self.operator.normal(image) - self.zero_filled

    def __call__(self, image: Tensor) -> Tensor:
        """The differentiable value, for the price of one normal operator."""
        return self._value(image, self.gradient(image.detach()), self.zero_filled)

    def of_coil_images(self, coil_images: Tensor) -> Tensor:
        """The value as a function of Sx, for methods that fit the maps too."""
        gradient = self.fourier.normal(coil_images.detach()).sub_(self.zero_filled_coils)
        return self._value(coil_images, gradient, self.zero_filled_coils)

    def forward(self, image: Tensor) -> Tensor:
        """The forward operator: Ax, differentiable, in the shape of the measurement's k-space."""
        return self.operator.forward(image)

    def adjoint(self, kspace: Tensor) -> Tensor:
        """Its adjoint, without density compensation."""
        return self.operator.adjoint(kspace)

    @cached_property
    def samples(self) -> Tensor:
        """W^½ y at the sampled positions alone, `(coil, sample)`, up to a fixed phase a sample."""
        if isinstance(self.fourier, CartesianFourier):
            return self.predicted(self.zero_filled_coils)
        return self._weighted(self.measured.kspace)

    def predicted(self, coil_images: Tensor) -> Tensor:
        """What these coil images give for `samples`."""
        if isinstance(self.fourier, CartesianFourier):
            return apply_linear(coil_images, self.fourier.gather, self.fourier.scatter)
        return self._weighted(self.fourier.forward(coil_images))

    def residual(self, coil_images: Tensor) -> Tensor:
        return self.predicted(coil_images) - self.samples

    def keep_measured(self, coil_images: Tensor) -> Tensor:
        """Put the measured samples back in place of the predicted ones, and clear k-space outside the extent.

        Off the grid there is nothing to overwrite, so radial coil images are returned as they are.
        """
        if not isinstance(self.fourier, CartesianFourier):
            return coil_images
        missing = coil_images - self.fourier.normal(coil_images)
        if self.measured.extent is not None:
            missing = CartesianFourier(self.measured.extent).normal(missing)
        return missing + self.zero_filled_coils

    @cached_property
    def largest_eigenvalue(self) -> float:
        """A bound on ‖AᴴWA‖, whose inverse is a safe gradient step."""
        maps = self.measured.maps
        norm = 1.0 if maps is None else float(root_sum_of_squares(maps).max())
        return self.fourier.largest_eigenvalue * (norm**2 or 1.0)  # a strip of background can have no maps at all

    @cached_property
    def energy(self) -> Tensor:
        kspace, weights = self.measured.kspace, self.fourier.weights
        return inner(kspace, kspace if weights is None else kspace * weights) / 2

    def _weighted(self, kspace: Tensor) -> Tensor:
        return (kspace if self.fourier.weights is None else kspace * self.fourier.weights.sqrt()).flatten(1)

    def _value(self, values: Tensor, gradient: Tensor, zero_filled: Tensor) -> Tensor:
        value = (inner(values.detach(), gradient) - inner(values.detach(), zero_filled)) / 2 + self.energy
        return Quadratic.apply(values, value, gradient)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum()
