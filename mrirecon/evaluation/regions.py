"""Scores that look at a part of the image: the object's mask, the errors within a region, and edge sharpness."""

import math

import numpy as np

from mrirecon.evaluation.metrics import Errors, ssim_window

_OBJECT_LEVEL = 0.1  # of the way from the air's level to the object's
_SMALLEST_PART = 0.01  # of the largest; what is smaller is noise or a ghost
_EDGE_SHARE = 0.1


def object_mask(reference: np.ndarray, peak: float) -> np.ndarray:
    """The object in a plane, with what it encloses. `peak` is its volume's, so that a plane of air has none."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(reference.astype(np.float64), 1.5)
    air, bright = np.percentile(smooth, [2, 98])
    air = air if air < bright / 3 else 0  # the object fills the field of view
    parts, _ = ndimage.label(smooth > air + _OBJECT_LEVEL * (bright - air))
    areas = np.bincount(parts.ravel(), parts.ravel() > 0)
    found = ndimage.binary_fill_holes((areas > _SMALLEST_PART * areas.max())[parts])
    return found & (smooth.max() > _OBJECT_LEVEL * peak and smooth.max() > 1.5 * smooth.min())


def region_errors(image: np.ndarray, reference: np.ndarray, peak: float, region: np.ndarray) -> Errors:
    """A plane's errors within a region. SSIM is the mean of its map there."""
    from skimage.metrics import structural_similarity

    image, reference = image.astype(np.float64) / peak, reference.astype(np.float64) / peak
    ssim = math.nan
    if (window := ssim_window(image.shape)) > 1:
        ssim = structural_similarity(reference, image, data_range=1, win_size=window, full=True)[1][region].mean()
    return Errors(float(np.mean((image - reference)[region] ** 2)), float(np.mean(reference[region] ** 2)), float(ssim))


def sharpness(image: np.ndarray, reference: np.ndarray) -> float:
    """Edge sharpness: the share of the reference's gradient that the image keeps, on the tenth with the most.

    It is a regression slope, so noise and streaks do not pass for sharpness, as they do in a sum of squared gradients.
    """
    from scipy.ndimage import sobel

    ours, theirs = (np.stack([sobel(item.astype(np.float64), axis) for axis in (0, 1)]) for item in (image, reference))
    strength = np.square(theirs).sum(0)
    edges = strength >= np.quantile(strength, 1 - _EDGE_SHARE)
    return float((ours * theirs).sum(0)[edges].sum() / total) if (total := strength[edges].sum()) else math.nan


def blur(image: np.ndarray) -> float:
    """The blur metric of Crété et al. (2007), from 0 for sharp to 1. It needs no reference, and noise lowers it."""
    from skimage.measure import blur_effect

    return float(blur_effect(image)) if np.ptp(image) and min(image.shape) > 4 else math.nan
