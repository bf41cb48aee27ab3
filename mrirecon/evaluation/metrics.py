"""PSNR, SSIM, NRMSE and NMSE of magnitude images, as fastMRI defines them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

METRICS = ("psnr", "ssim", "nrmse", "nmse")
_WINDOW = 7
_LEAST_ERROR = 1e-16  # keeps the PSNR of an exact result finite, at 160 dB


@dataclass(frozen=True)
class Scores:
    psnr: float
    ssim: float
    nrmse: float
    nmse: float


@dataclass(frozen=True)
class Errors:
    """One plane's mean squared error, mean squared reference and SSIM, with the peak value scaled to 1."""

    error: float
    energy: float
    ssim: float


def plane_errors(image: np.ndarray, reference: np.ndarray, peak: float) -> Errors:
    from skimage.metrics import structural_similarity

    image, reference = image.astype(np.float64) / peak, reference.astype(np.float64) / peak
    window = min(_WINDOW, (min(image.shape) - 1) | 1)
    ssim = structural_similarity(reference, image, data_range=1, win_size=window) if window > 1 else math.nan
    return Errors(float(np.mean((image - reference) ** 2)), float(np.mean(reference**2)), float(ssim))


def pooled(planes: Sequence[Errors]) -> Scores:
    """The scores of a volume: errors are summed over its planes before any ratio is taken."""
    error, energy, ssim = (
        float(np.mean([getattr(plane, name) for plane in planes])) for name in ("error", "energy", "ssim")
    )
    nmse = error / energy if energy else math.nan
    return Scores(-10 * math.log10(max(error, _LEAST_ERROR)), ssim, math.sqrt(nmse), nmse)


def mean_of(values: Iterable[float | None]) -> float | None:
    """The mean of the values that exist."""
    present = [value for value in values if value is not None and not math.isnan(value)]
    return float(np.mean(present)) if present else None
