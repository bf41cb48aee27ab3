"""The noise level of a series."""

import math
from itertools import pairwise
from statistics import median

import torch

from mrirecon.core.series import Series
from mrirecon.physics.noise import image_noise, sample_radii

_MOST_FRAMES, _MOST_PAIRS = 5, 12
_OUTER, _LEAST_SAMPLES = 0.5, 64  # the radius from which samples are compared, and how many that takes


def frame_noise(series: Series) -> float:
    """The `image_noise` of a typical frame."""
    sampled = [frame for frame in series if frame.kspace.any()] or [series[0]]
    return median(map(image_noise, sampled[:: math.ceil(len(sampled) / _MOST_FRAMES)]))


def series_noise(series: Series) -> float:
    """The same, but better for one Cartesian coil: what two frames measured alike is texture, and no noise."""
    usual, first = frame_noise(series), series[0]
    if first.mask is None or first.coils > 1:
        return usual
    outer, frames, gaps = sample_radii(first) > _OUTER, series.frames[:_MOST_PAIRS], []
    for lag in range(1, len(frames)):
        for early, late in (pair for start in range(lag) for pair in pairwise(frames[start::lag])):
            gaps.append((early.kspace - late.kspace)[0, outer & early.mask & late.mask])  # type: ignore[operator]
    if sum(map(len, gaps)) < _LEAST_SAMPLES:
        return usual
    # The energy of complex noise has ln 2 of its mean as its median, and a difference has twice that of a sample.
    found = math.sqrt(float(torch.cat(gaps).abs().square().median()) / math.log(2) / 2)
    return min(found, usual * math.sqrt(first.estimators.texture_factor))
