"""Tell samples that are missing from those that a full scan would not have measured either."""

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.physics.fourier import fft, last_axes

_ROUNDING = 1e-6  # of the largest sample: some ten times the precision of float32

# Chosen by trial.
_MOST_SAMPLED = 0.9  # images whose k-space is fuller than this are a full scan
_LEAST_STEP = 30  # from the largest sample at rounding level up to the smallest of the rest
_PADDING_GAPS = 2  # an empty margin is padding if it is wider than this many of the widest gaps between lines
_CHANCE_ZEROS = 0.02  # the share of scattered samples that may be exactly zero by rounding
_LEAST_FILL = 0.7  # of its bounding box; an ellipse fills π/4


def cartesian_measurement(kspace: Tensor, mask: np.ndarray | None = None) -> Measurement:
    """`(coil, *shape)` k-space with its mask (by default, wherever any coil is not zero) and extent."""
    mask, extent = find_extent(np.asarray(kspace.numpy().any(axis=0)) if mask is None else mask)
    return Measurement(
        kspace, mask.shape, mask=torch.from_numpy(mask), extent=None if extent.all() else torch.from_numpy(extent)
    )


def measurement_from_images(coil_images: Tensor) -> Measurement:
    """The k-space of `(coil, *shape)` images: all of it, unless the images are a zero-filled reconstruction.

    That shows as samples at rounding level in every coil, with a clear step up to the rest. One coil is no evidence:
    the transform of a symmetric phantom has exact zeros too.
    """
    kspace = fft(coil_images, last_axes(coil_images.ndim - 1))
    magnitude = kspace.abs().amax(0).numpy()
    mask = magnitude > _ROUNDING * magnitude.max()
    has_gaps = len(kspace) > 1 and 0 < mask.mean() < _MOST_SAMPLED
    if has_gaps and magnitude[mask].min() > _LEAST_STEP * magnitude[~mask].max():
        return cartesian_measurement(torch.where(torch.from_numpy(mask), kspace, 0), mask)
    return cartesian_measurement(kspace, np.ones_like(mask))


def find_extent(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mask, with chance zeros filled in, and the region that a full scan would cover.

    Samples that fill a box or an ellipse around the centre are a full scan of it. Otherwise the scan is undersampled,
    and only a margin much wider than the gaps between its lines is taken for padding.
    """
    if mask.all() or not mask.any():
        return mask, np.ones_like(mask)
    lines = [np.flatnonzero(mask.any(axis=_other_axes(mask, axis))) for axis in range(mask.ndim)]
    extent = np.zeros_like(mask)
    extent[tuple(_covered_range(found, size) for found, size in zip(lines, mask.shape, strict=True))] = True
    if all((np.diff(found) == 1).all() for found in lines):
        hull = np.logical_or.reduce([_between_samples(mask, axis) for axis in range(mask.ndim)])
        around_centre = hull[tuple(size // 2 for size in mask.shape)]
        if around_centre and mask.sum() >= (1 - _CHANCE_ZEROS) * hull.sum() >= _LEAST_FILL * extent.sum():
            return hull, hull
    return mask, extent


def _other_axes(mask: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(mask.ndim) if other != axis)


def _covered_range(lines: np.ndarray, size: int) -> slice:
    if not lines[0] < size // 2 < lines[-1]:
        return slice(None)
    margin = _PADDING_GAPS * (np.diff(lines).max() - 1)
    start, stop = lines[0], lines[-1] + 1
    return slice(start if start > margin else 0, stop if size - stop > margin else size)


def _between_samples(mask: np.ndarray, axis: int) -> np.ndarray:
    from_end = np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return np.logical_or.accumulate(mask, axis) & from_end


def coverage_notes(measured: Measurement) -> list[str]:
    if measured.extent is None:
        return []
    share = 1 - float(measured.extent.float().mean())
    return [
        f"The empty outer {share:.1%} of k-space counts as zero padding, partial Fourier or elliptical scanning, "
        "not as undersampling."
    ]
