"""The centred, orthonormal FFT, and the cropping and padding that go with it."""

from collections.abc import Sequence

import torch
from torch import Tensor


def last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def fft(image: Tensor, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """Image to k-space. The origin of both lies at index N // 2."""
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image, axes), dim=axes, norm="ortho"), axes)


def ifft(kspace: Tensor, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """The inverse, and adjoint, of `fft`."""
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, axes), dim=axes, norm="ortho"), axes)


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
    magnitude = coil_images.abs()
    peak = magnitude.detach().max().clamp_min(torch.finfo(magnitude.dtype).tiny)
    return (magnitude / peak).square().sum(0).sqrt() * peak
