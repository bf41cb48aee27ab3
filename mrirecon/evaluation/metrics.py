"""PSNR, SSIM, NRMSE and NMSE of magnitude images, as fastMRI defines them."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass

import numpy as np

METRICS = ("psnr", "ssim", "nrmse", "nmse")
CHANGING = "changing_psnr"
"""The PSNR of a series in its `changing_pixels`."""
G_FACTOR = "g_factor"
_STILL_SHARE = 0.9
_WINDOW = 7
_SIGMA, _REACH = 1.5, 5  # of the Gaussian window
_STABILISERS = 0.01**2, 0.03**2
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


def ssim_window(shape: Sequence[int]) -> int:
    return min(_WINDOW, (min(shape) - 1) | 1)


def plane_errors(image: np.ndarray, reference: np.ndarray, peak: float, with_ssim: bool = True) -> Errors:
    image, reference = image.astype(np.float64) / peak, reference.astype(np.float64) / peak
    ssim = math.nan
    if with_ssim and (window := ssim_window(image.shape)) > 1:
        from skimage.metrics import structural_similarity

        ssim = structural_similarity(reference, image, data_range=1, win_size=window)
    return Errors(float(np.mean((image - reference) ** 2)), float(np.mean(reference**2)), float(ssim))


def pooled(planes: Sequence[Errors], areas: Sequence[int] | None = None) -> Scores:
    """The scores of a volume: errors are summed over its planes, or over these `areas`, before any ratio is taken."""
    error, energy, ssim = (
        float(np.average(values, weights=areas)) for values in zip(*map(astuple, planes), strict=True)
    )
    nmse = error / energy if energy else math.nan
    return Scores(-10 * math.log10(max(error, _LEAST_ERROR)), ssim, math.sqrt(nmse), nmse)


def image_scores(image: np.ndarray, reference: np.ndarray, peak: float, with_ssim: bool = True) -> Scores:
    """The scores of a slice `(y, x)` or a volume `(slice, y, x)`."""
    planes = (item.reshape(-1, *item.shape[-2:]) for item in (image, reference))
    return pooled([plane_errors(first, second, peak, with_ssim) for first, second in zip(*planes, strict=True)])


def central_square(image: np.ndarray) -> np.ndarray:
    """What fastMRI scores of a slice that is taller than it is wide."""
    height, width = image.shape[-2:]
    return image[..., max(height - width, 0) // 2 :, :][..., :width, :]


def volume_ssim(pairs: Iterable[tuple[np.ndarray, np.ndarray]], count: int, peak: float) -> float:
    """SSIM as SKM-TEA's authors take it, with a 3D Gaussian window, from `count` planes of an image and its reference.

    With fewer planes than the window is deep, it is taken in each plane.
    """
    from scipy.ndimage import gaussian_filter

    weights = np.exp(-0.5 * (np.arange(-_REACH, _REACH + 1) / _SIGMA) ** 2) if count > 2 * _REACH else np.ones(1)
    window: deque[np.ndarray] = deque(maxlen=len(weights))
    found = []
    for pair in pairs:
        a, b = (plane.astype(np.float64) / peak for plane in pair)
        if min(a.shape) <= 2 * _REACH:
            return math.nan
        moments = gaussian_filter(np.stack([a, b, a * a + b * b, a * b]), (0, _SIGMA, _SIGMA), radius=_REACH)
        window.append(moments[:, _REACH:-_REACH, _REACH:-_REACH])
        if len(window) == len(weights):
            a, b, squares, product = np.average(window, 0, weights)
            means = (2 * a * b + _STABILISERS[0]) / (a * a + b * b + _STABILISERS[0])
            found.append(
                np.mean(means * (2 * (product - a * b) + _STABILISERS[1]) / (squares - a * a - b * b + _STABILISERS[1]))
            )
    return float(np.mean(found))


def mean_of(values: Iterable[float | None]) -> float | None:
    """The mean of the values that exist."""
    present = [value for value in values if value is not None and not math.isnan(value)]
    return float(np.mean(present)) if present else None


def change_over_time(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Each pixel's standard deviation over a series, after a blur by one pixel that takes most noise away."""
    from scipy.ndimage import gaussian_filter

    count, mean, squares = 0, np.zeros(()), np.zeros(())
    for count, frame in enumerate(frames, 1):  # Welford's update
        gap = (blurred := gaussian_filter(frame.astype(np.float64), 1)) - mean
        mean = mean + gap / count
        squares = squares + gap * (blurred - mean)
    return np.sqrt(squares.clip(0) / count)


def changing_pixels(frames: Iterable[np.ndarray]) -> np.ndarray:
    """The tenth of the pixels that change most. A movie that is smeared over time cannot score well on those."""
    change = change_over_time(frames)
    return change >= np.quantile(change, _STILL_SHARE)
