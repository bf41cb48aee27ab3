"""What the values of an unlabelled array say about it: k-space or images, and where their origins lie."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.data.formats.options import choices, override
from mrirecon.data.formats.outliers import without_outliers
from mrirecon.physics.fourier import fft, ifft, last_axes, resize

RADIAL_HINT = (
    "If these are radial spokes, give dataset.trajectory=FILE, or their angles as in dataset.angle_step=golden"
)

# Chosen by trial. Values that fall between these bounds are refused, and the user is asked.
_CLEAR_SHARPNESS = 3  # the factor by which a transform of all axes must flatten k-space, or sharpen an image
_AXIS_SHARPNESS = 2  # an axis whose transform flattens the values by more than this looks like k-space
_SHIFTED_CONTRAST, _CENTRED_CONTRAST = 1 / 4, 4  # of the image's middle over its corners
_LIKELY_CENTRED_CONTRAST = 1 / 2  # enough for centred k-space, which nearly always has a centred image
_EDGE_DIVISOR, _LEAST_PEAK = 16, 2  # a peak at the edge lies within a sixteenth of the axis, and is twice the mean
_LEAST_GAPS = 4  # between the lines of an undersampled scan
_MIDDLE_DIVISOR = 3  # the middle of an image is a third of each side
_MOST_DELAY, _CLEAR_ECHO = 4, 10  # samples; and the factor in energy by which an echo stands out
_ENERGY_FLOOR = 1e-3  # of the mean, so that an empty middle and empty corners have a contrast of 1


def energy_profile(values: Tensor, axis: int) -> Tensor:
    """The energy at each index of one axis, with a mean of 1."""
    profile = (
        (values := without_outliers(values))
        .real.square()
        .add_(values.imag.square())
        .movedim(axis, 0)
        .reshape(values.shape[axis], -1)
        .sum(1)
    )
    return profile / profile.mean()


def infer_domain(values: Tensor) -> str:
    """`kspace` or `image` for `(coil, *shape)` values.

    Nearly all the energy of k-space lies in a few samples, so along each axis a Fourier transform flattens k-space
    and sharpens an image. The sum of fourth powers measures that.
    """
    values = without_outliers(values)
    axes = last_axes(values.ndim - 1)
    sharpness = _sharpness(values)
    ratios = [sharpness / _sharpness(torch.fft.fft(values, dim=axis, norm="ortho")) for axis in axes]
    overall = sharpness / _sharpness(torch.fft.fftn(values, dim=axes, norm="ortho"))
    if overall > _CLEAR_SHARPNESS and min(ratios) > 1:
        return "kspace"
    if overall < 1 / _CLEAR_SHARPNESS and max(ratios) < _AXIS_SHARPNESS:
        return "image"
    if any(_skips_lines(energy_profile(values, axis)) for axis in axes):
        return "kspace"
    state = f"State which with {choices('domain', ['kspace', 'image'])}."
    if max(ratios) > _AXIS_SHARPNESS:
        raise DataError(
            f"it looks like k-space along one axis but not along another. {RADIAL_HINT}. If an axis counts slices or "
            f"coils, name the axes with dataset.axes. Or is it Cartesian k-space, or images, after all? {state}"
        )
    raise DataError(f"its values do not show whether they are k-space or coil images. {state}")


def _skips_lines(profile: Tensor) -> bool:
    """Whether empty lines lie between others that peak in the middle, as neither images nor spokes have them."""
    held = profile.nonzero()[:, 0]
    if (held.diff() > 1).sum() < _LEAST_GAPS:
        return False
    first, middle, last = (part.max() for part in profile[held].tensor_split(3))
    return bool(middle > _LEAST_PEAK * max(first, last))


def _sharpness(values: Tensor) -> float:
    return float((values.real.square() + values.imag.square()).square().sum())


def infer_centring(kspace: Tensor) -> str:
    """The value of `dataset.centred`: which of k-space and its image have their origin in the middle."""
    axes = last_axes(kspace.ndim - 1)
    in_corner = [_peaks_at_edge(energy_profile(kspace, axis)) for axis in axes]
    if any(in_corner) and not all(in_corner):
        raise DataError(
            "its k-space peaks at the edge of one axis and inside another. Check dataset.axes, state each axis's "
            f"origin as in {override('centred', ['image' if edge else 'both' for edge in in_corner])}, or take it as "
            f"it is with {override('centred', 'both')}."
        )
    image = ifft(without_outliers(recentre(kspace, ["image" if all(in_corner) else "both"] * len(axes))), axes)
    contrast = _middle_over_corners(image)
    centred, shifted = ("image", "neither") if all(in_corner) else ("both", "kspace")
    if contrast < _SHIFTED_CONTRAST:
        return shifted
    if contrast > (_CENTRED_CONTRAST if all(in_corner) else _LIKELY_CENTRED_CONTRAST):
        return centred
    transform = "fft2({})" if all(in_corner) else "fftshift(fft2({}))"
    raise DataError(
        f"it is unclear where its image is centred. Use {override('centred', shifted)} if it is "
        f"{transform.format('image')}, or {override('centred', centred)} if it is "
        f"{transform.format('ifftshift(image)')}."
    )


def _peaks_at_edge(profile: Tensor) -> bool:
    peak, size = int(profile.argmax()), len(profile)
    return min(peak, size - peak) <= size // _EDGE_DIVISOR and float(profile[peak]) > _LEAST_PEAK


def _middle_over_corners(coil_images: Tensor) -> float:
    """The energy in the middle of the image over that in its corners, which are air unless the image is shifted."""
    energy = coil_images.abs().square().sum(0)
    middle = [max(size // _MIDDLE_DIVISOR, 1) for size in energy.shape]
    floor = _ENERGY_FLOOR * energy.mean()
    return float((resize(energy, middle).mean() + floor) / (resize(torch.fft.fftshift(energy), middle).mean() + floor))


def recentre(kspace: Tensor, centred: Sequence[str]) -> Tensor:
    """Along each axis, move whichever origin `centred` leaves out to the middle. Zeros stay exactly zero."""
    axes = last_axes(len(centred))
    if shifted := [axis for axis, value in zip(axes, centred, strict=True) if value in ("image", "neither")]:
        kspace = torch.fft.fftshift(kspace, shifted)
    if any(moved := [value in ("kspace", "neither") for value in centred]):
        # The image moves by N // 2, so k-space is multiplied by the transform of a point that has moved as far.
        point = torch.zeros(kspace.shape[-len(axes) :], dtype=kspace.dtype)
        place = tuple(0 if moves else size // 2 for size, moves in zip(point.shape, moved, strict=True))
        point[place] = math.sqrt(point.numel())
        kspace = kspace * fft(point, axes)
    return kspace


def echo_sample(spokes: Tensor) -> int | None:
    """Of `(coil, spoke, sample)`: the sample at the centre of k-space, if that is clearly not the middle one."""
    profile = energy_profile(spokes, 2)
    peak, size = int(profile.argmax()), len(profile)
    far = abs(peak - size // 2) > max(_MOST_DELAY, size // _EDGE_DIVISOR)
    if not far or profile[peak] < _CLEAR_ECHO * max(profile[size // 2], profile.median()):
        return None
    return 0 if peak <= _MOST_DELAY // 2 else peak
