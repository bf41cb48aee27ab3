"""The centred, orthonormal FFT, and the cropping and padding that go with it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_CACHED_VALUES = 2**17  # a megabyte of complex numbers, which stays in a CPU's cache through a transform and its shifts


def last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def fft(image: Tensor, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """Image to k-space. The origin of both lies at index N // 2."""
    return _centred(torch.fft.fftn, image, axes)


def ifft(kspace: Tensor, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """The inverse, and adjoint, of `fft`."""
    return _centred(torch.fft.ifftn, kspace, axes)


def _centred(transform: Callable[..., Tensor], array: Tensor, axes: Sequence[int]) -> Tensor:
    batched = array.is_complex() and all(axis % array.ndim for axis in axes)
    if array.requires_grad or not (array.is_cpu and batched and array.numel() > 2 * _CACHED_VALUES):
        return torch.fft.fftshift(transform(torch.fft.ifftshift(array, axes), dim=axes, norm="ortho"), axes)
    result, step = array.new_empty(array.shape), max(_CACHED_VALUES // array[0].numel(), 1)
    halves = {axis: array.shape[axis] // 2 for axis in axes}
    for part, target in zip(array.split(step), result.split(step), strict=True):
        _roll_into(target, part, {axis: array.shape[axis] - half for axis, half in halves.items()})
        _roll_into(target, transform(target, dim=axes, norm="ortho"), halves)
    return result


def _roll_into(target: Tensor, source: Tensor, shifts: dict[int, int]) -> None:
    """torch's `roll` copies everything once for each axis."""
    if not shifts:
        target.copy_(source)
        return
    (axis, shift), *others = shifts.items()
    sizes = [shift, source.shape[axis] - shift]
    for into, piece in zip(target.split(sizes, axis), reversed(source.split(sizes[::-1], axis)), strict=True):
        _roll_into(into, piece, dict(others))


def to_planes(planes: Tensor, frequencies: Tensor, size: int) -> Tensor:
    """The matrix `(plane, frequency)` that is `ifft` along an axis of this size, for some planes and some samples.

    Both are counted from the centre. It takes k-space to hybrid space.
    """
    turns = torch.outer(planes.double(), frequencies.double()) / size
    return (torch.exp(2j * torch.pi * turns) / size**0.5).to(torch.complex64)


def mirror(array: Tensor, axes: Sequence[int]) -> Tensor:
    """Reflect about index N // 2. Doing so to k-space does the same to its image, and changes no digit."""
    even = [axis for axis in axes if array.shape[axis] % 2 == 0]
    flipped = array.flip(tuple(axes)) if axes else array
    return flipped.roll([1] * len(even), even) if even else flipped


def resize(array: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop or zero-pad the last axes to `shape`, so that index N // 2 stays the centre."""
    margins: list[int] = []
    for old, new in zip(reversed(array.shape), reversed(shape), strict=False):
        before = new // 2 - old // 2
        margins += [before, new - old - before]
    return torch.nn.functional.pad(array, margins) if any(margins) else array


def crop_like_fastmri(array: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop the last axes from (N - M) // 2, which is one pixel off `resize` when N is even and M is odd."""
    for axis, new in zip(last_axes(len(shape)), shape, strict=True):
        array = array.narrow(axis, (array.shape[axis] - new) // 2, new)
    return array


def pad_like_fastmri(array: Tensor, shape: Sequence[int]) -> Tensor:
    """Zero-pad the last axes, so that `crop_like_fastmri` gives the array back."""
    padded = array.new_zeros(*array.shape[: -len(shape)], *shape)
    crop_like_fastmri(padded, array.shape[-len(shape) :]).copy_(array)
    return padded


def root_sum_of_squares(coil_images: Tensor) -> Tensor:
    """Combine the first axis into a magnitude. Safe for values whose square does not fit the float type."""
    if coil_images.is_complex() and not coil_images.requires_grad:  # a complex abs() takes five times as long
        parts = torch.view_as_real(coil_images.resolve_conj())
        peak = torch.stack(parts.aminmax()).abs().max().clamp_min(torch.finfo(parts.dtype).tiny)
        real, imaginary = (parts / peak).square_().sum(0).unbind(-1)
        return (real + imaginary).sqrt_() * peak
    magnitude = coil_images.abs()
    peak = magnitude.detach().max().clamp_min(torch.finfo(magnitude.dtype).tiny)
    return (magnitude / peak).square().sum(0).sqrt() * peak
