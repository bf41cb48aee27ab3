"""Whether an axis that was taken for the coils behaves like coils.

Coil images are one object under smooth sensitivities, so within a small patch they are multiples of each other. Slices
and frames differ in their fine structure instead.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement
from mrirecon.data.formats.options import choices
from mrirecon.data.formats.stored import NamedArray
from mrirecon.physics.coils.calibration import calibration_data, calibration_region
from mrirecon.physics.fourier import ifft, resize
from mrirecon.physics.noise import noise_level

# Chosen by trial.
_WIDEST, _NARROWEST = 48, 8  # lines around the peak of k-space
_PATCH = 4  # pixels of an image of the widest size
_MOST_LOCAL = 0.25, 0.5  # the share of the differences that may be local, with the narrowest and the widest block
_REGRIDDED = 1.25  # how much more may be with spokes, whose streaks are local too
_ABOVE_NOISE = 3
_ROUNDING = 1e-6
_ALIKE = 0.02  # magnitudes that differ by less are one image under several phases


@dataclass(frozen=True)
class Differences:
    """The energy by which the images are not multiples of each other, without that of the noise, over their own.

    Attributes:
        local, overall: within patches, and within the whole image.
        magnitudes: `overall`, of the magnitudes.
        lines: of the block of k-space that shows it.
    """

    local: float
    overall: float
    magnitudes: float
    noise: float
    lines: int

    def rule_out_coils(self, margin: float = 1) -> bool:
        if self.local < _ABOVE_NOISE * self.noise + _ROUNDING:
            return False
        least, most = _MOST_LOCAL
        allowed = least + (most - least) * (self.lines - _NARROWEST) / (_WIDEST - _NARROWEST)
        return self.local > (least if self.magnitudes < _ALIKE else allowed) * margin * self.overall


def differences(measured: Measurement) -> Differences | None:
    """None without enough fully sampled lines to tell."""
    measured = replace(measured, kspace=measured.kspace / torch.view_as_real(measured.kspace).abs().max())
    block = calibration_data(measured)[0] if measured.mask is None else _around_peak(measured.kspace, measured.mask)
    if (lines := min(block.shape[1:])) < _NARROWEST:
        return None
    # The weights bring out edges, and leave no ringing.
    y, x = ((torch.arange(size) - size // 2) / (size / 2) for size in block.shape[1:])
    radii = torch.hypot(y[:, None], x).clamp(max=1)
    weights = radii * torch.cos(torch.pi / 2 * radii)
    images, plain = ifft(resize(block * weights, (_WIDEST, _WIDEST))), ifft(block).abs().flatten(1)
    noise = (len(images) - 1) * noise_level(measured) ** 2 * float(weights.square().sum()) / _WIDEST**2
    energy = float(images.abs().square().sum(0).mean()) or 1.0
    patches = images.unfold(1, _PATCH, _PATCH // 2).unfold(2, _PATCH, _PATCH // 2).flatten(3).flatten(1, 2)
    local, overall = (_beyond_first(part) - noise for part in (patches.transpose(0, 1), images.flatten(1)))
    magnitudes = _beyond_first(plain) / (float(plain.square().sum(0).mean()) or 1.0)
    return Differences(local / energy, overall / energy, magnitudes, noise / energy, lines)


def _around_peak(kspace: Tensor, mask: Tensor) -> Tensor:
    """The fully sampled block that has the peak of k-space at its centre."""
    peak = np.unravel_index(int(kspace.abs().square().sum(0).argmax()), mask.shape)
    shifts = [size // 2 - int(index) for size, index in zip(mask.shape, peak, strict=True)]
    region = zip(mask.shape, calibration_region(mask.roll(shifts, (0, 1)), _WIDEST), strict=True)
    sides = [2 * min(size // 2 - side.start, side.stop - size // 2) for size, side in region]
    return resize(kspace.roll(shifts, (1, 2)), [max(side, 1) for side in sides])


def _beyond_first(values: Tensor) -> float:
    """Of `(..., image, pixel)`, the energy of a pixel outside the strongest mixture of the images."""
    return float(torch.linalg.eigvalsh(values @ values.mH / values.shape[-1])[..., :-1].sum(-1).mean())


def require_coils(measured: Measurement, array: NamedArray) -> None:
    found = differences(measured) if measured.coils > 1 and len(measured.shape) == 2 else None
    if found and found.rule_out_coils(_REGRIDDED if measured.mask is None else 1):
        others = ("slice", "frame", "echo", "coil")
        readings = [[other if name == "coil" else name for name in array.names if name] for other in others]
        raise DataError(
            f"its axis of {measured.coils} does not behave like coils: the images along it differ in their detail, and "
            f"would be merged into one. Name it, with {choices('axes', readings[:-1])}. If they are coils after all, "
            f"say {choices('axes', readings[-1:])}."
        )
