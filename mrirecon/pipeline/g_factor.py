"""g-factor maps by pseudo-replicas (Robson et al., 2008): how much any method amplifies noise, beyond √R."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import derive_seed
from mrirecon.core.series import Series
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.noise import noise_level
from mrirecon.sampling.base import with_noise

# Of the scan's own noise. Methods set their weights by the noise that they find, which this raises by only an eighth.
_SHARE = 0.5
_LEAST_LEVEL = 1e-3  # for an image of brightness 1; less would drown in rounding


def g_factor_map(
    reconstruct: Callable[[Any], Reconstruction],
    measured: Measurement | Series,
    count: int,
    seed: int,
    progress: Progress,
) -> Tensor:
    """The magnitude's standard deviation over `count` replicas, over that of a full scan of the same duration.

    `measured` is calibrated, so its noise is white, and its maps stay as they are. `reconstruct` must draw the same
    random numbers every time.
    """
    frames = list(measured) if isinstance(measured, Series) else [measured]
    level = max(_SHARE * noise_level(frames[len(frames) // 2]) / math.sqrt(2), _LEAST_LEVEL)
    mean, squares = torch.zeros(()), torch.zeros(())
    for done in range(1, count + 1):
        noisy = [_replica(frame, level, derive_seed(seed, "replica", done, at)) for at, frame in enumerate(frames)]
        found = reconstruct(replace(measured, frames=noisy) if isinstance(measured, Series) else noisy[0])
        gap = root_sum_of_squares(found.of_coils()) - mean  # Welford's update
        mean, squares = mean + gap / done, squares + gap.square() * (1 - 1 / done)
        progress(done, count, None)
    ideal = torch.tensor([level * _ideal_gain(frame) for frame in frames], device=measured.device)
    return (squares / (count - 1)).sqrt() / (ideal[:, None, None] if isinstance(measured, Series) else ideal[0])


def _replica(measured: Measurement, level: float, seed: int) -> Measurement:
    white = replace(measured, maps=None, second_maps=None, calibration=None, noise_covariance=None).to("cpu")
    return replace(measured, kspace=with_noise(white, level, seed).kspace.to(measured.device))


def _ideal_gain(measured: Measurement) -> float:
    """The noise of a pixel over that of a sample, if as many samples were spread evenly over a full scan's k-space."""
    pixels = math.prod(measured.shape)
    full = pixels if measured.extent is None else int(measured.extent.sum())
    taken = measured.kspace[0].numel() if measured.mask is None else int(measured.mask.sum())
    return full / math.sqrt(pixels * max(taken, 1))
