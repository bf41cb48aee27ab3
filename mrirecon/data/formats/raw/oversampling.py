"""Readout oversampling, and its removal."""

import numpy as np
import torch
from torch import Tensor

from mrirecon.physics.fourier import fft, ifft, resize


def crop_readout(kspace: Tensor, mask: np.ndarray, size: int, start: int | None = None) -> tuple[Tensor, np.ndarray]:
    """Remove oversampling: keep `size` pixels along axis -2, from `start` or centred. Unmeasured samples stay 0."""
    full = kspace.shape[-2]
    if size >= full:
        return kspace, mask
    if full % 2 == size % 2 == 0 and start in (None, (full - size) // 2):
        cropped = _crop_even(kspace, size)
    else:
        profiles = ifft(kspace, [-2])
        kept = resize(profiles, (size, kspace.shape[-1])) if start is None else profiles.narrow(-2, start, size)
        cropped = fft(kept, [-2])
    nearest = np.round((np.arange(size) - size // 2) * full / size).astype(int) + full // 2
    mask = np.ascontiguousarray(mask[..., nearest.clip(0, full - 1), :])
    return cropped.mul_(torch.from_numpy(mask)), mask


def _crop_even(kspace: Tensor, size: int) -> Tensor:
    """With even sizes the shifts of the two transforms cancel. A plane at a time stays in the cache."""
    cropped = kspace.new_empty(*kspace.shape[:-2], size, kspace.shape[-1])
    for plane, target in zip(kspace.flatten(0, -3), cropped.flatten(0, -3), strict=True):
        profiles = torch.fft.ifft(plane.T, norm="ortho")
        kept = torch.cat([profiles[:, : size // 2], profiles[:, -(size // 2) :]], 1)
        target.copy_(torch.fft.fft(kept, norm="ortho").T)
    return cropped
