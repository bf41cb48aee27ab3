"""The time-averaged k-space of a series: one well-sampled measurement, from which its frames are calibrated.

Frames are brought to one gain and phase first. Echoes are never merged, as their phase turns differently at each place.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.core.series import Axis
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_region, region_shape
from mrirecon.physics.fourier import resize

# Chosen by trial.
_CENTRE, _BRIGHT_CENTRE = 32, 5  # the sides of the squares in which frames are compared, and which is left out of that
_LEAST_AGREEMENT = 0.5  # the correlation of a frame with the others below which its gain cannot be told
_WIDE_ENOUGH = 16  # lines that nearly all frames have, and beside which no others are needed
_NEARLY_ALL = 0.75
_MOST_CHANGE = 0.3  # the share of the central energy that may change with time, for lines of several frames to agree
_MOST_SCANS = 1.5  # the readouts that are merged, in full scans
_BRIGHT_FRAME = 0.75  # the quantile of the frames' gains that the merged k-space gets


def merged(frames: Iterable[Measurement], count: int, axis: Axis) -> Measurement:
    """Of `count` frames, which are held one at a time. It has the extent of all, and else the first one's facts."""
    first = next(rest := iter(frames))
    if first.mask is None:
        return first if axis == "echo" else _of_readouts(first, rest, count)
    best, extent = first, first.extent
    average = None if axis == "echo" else _Average(first)
    for frame in chain([first], rest):
        extent = None if extent is None or frame.extent is None else extent | frame.extent
        if average is not None:
            average.add(frame)
        elif _central_lines(frame.mask) > _central_lines(best.mask) and _central_lines(best.mask) < _WIDE_ENOUGH:
            best = frame
    return replace(best if average is None else average.result(), extent=extent)


def _central_lines(mask: Tensor | None) -> int:
    assert mask is not None
    return min(region_shape(calibration_region(mask, _WIDE_ENOUGH)))


def _gain(values: Tensor, others: Tensor) -> complex:
    """The factor by which these samples exceed the others, or 1 if they are unlike them."""
    values, others = values.flatten().to(torch.complex128), others.flatten().to(torch.complex128)
    product, norms = torch.vdot(others, values), values.norm() * others.norm()
    return complex(product.sgn() * values.norm() / others.norm()) if product.abs() > _LEAST_AGREEMENT * norms else 1


def _usual(gains: list[complex]) -> float:
    return float(torch.tensor(gains, dtype=torch.complex128).abs().quantile(_BRIGHT_FRAME, interpolation="higher"))


class _Average:
    """The least-squares mean of Cartesian frames."""

    def __init__(self, like: Measurement) -> None:
        self.like, self.gains = like, list[complex]()
        self.total = torch.zeros_like(like.kspace, dtype=torch.complex128)
        self.weights, self.hits, self.energy = torch.zeros(3, *like.shape, dtype=torch.float64)
        self.centre = resize(torch.ones(_CENTRE, _CENTRE, dtype=torch.bool), like.shape)

    def add(self, frame: Measurement) -> None:
        assert frame.mask is not None
        both = frame.mask & (self.hits > 0) & self.centre
        self.gains.append(gain := _gain(frame.kspace[:, both], self.total[:, both] / self.weights[both]))
        self.total.add_(frame.kspace, alpha=gain.conjugate())
        self.weights += frame.mask.double() * abs(gain) ** 2
        self.hits += frame.mask
        self.energy[self.centre] += frame.kspace[:, self.centre].abs().double().square().sum(0)

    def result(self) -> Measurement:
        """Lines that only some frames have disagree with their neighbours, so they calibrate only if they must."""
        mask, common = self.hits > 0, self.hits >= _NEARLY_ALL * len(self.gains)
        mean = self.total / self.weights.where(mask, 1)
        compared = self.centre & (self.hits > 1) & ~resize(torch.ones(_BRIGHT_CENTRE, _BRIGHT_CENTRE) > 0, mask.shape)
        steady = (mean[:, compared].abs().square().sum(0) * self.weights[compared]).sum()
        changes = steady < (1 - _MOST_CHANGE) * self.energy[compared].sum()
        kspace, calibration = (mean * _usual(self.gains)).to(torch.complex64), self.like.calibration
        if calibration is None and _central_lines(common) >= (LEAST_LINES if changes else _WIDE_ENOUGH):
            calibration = None if common.equal(mask) else kspace * common
        return replace(self.like, kspace=kspace, mask=mask, calibration=calibration)


def _of_readouts(first: Measurement, rest: Iterator[Measurement], count: int) -> Measurement:
    """Those of frames that are spread over the series. Readouts along one path are averaged."""
    share, frames = min(_MOST_SCANS * first.acceleration / count, 1), [first]
    for number, frame in enumerate(rest, 1):
        if len(frames) <= share * number and frame.kspace.shape[-1] == first.kspace.shape[-1]:
            frames.append(frame)
    centres = list(map(_at_centre, frames))
    gains = [_gain(centre, max(centres, key=lambda item: float(item.abs().max()))) for centre in centres]
    usual = _usual(gains)
    kspace = torch.cat([frame.kspace * (usual / gain) for frame, gain in zip(frames, gains, strict=True)], 1)
    points = torch.cat([frame.trajectory for frame in frames if frame.trajectory is not None])
    _, paths, repeats = points.flatten(1).round(decimals=2).unique(dim=0, return_inverse=True, return_counts=True)
    if len(repeats) < len(points):
        kspace = torch.zeros_like(kspace[:, : len(repeats)]).index_add_(1, paths, kspace) / repeats[:, None]
        points = torch.zeros_like(points[: len(repeats)]).index_copy_(0, paths, points)
    return replace(first, kspace=kspace, trajectory=points, field_map=None, sample_times=None)


def _at_centre(frame: Measurement) -> Tensor:
    """Each coil's mean, over the readouts, of the sample that is nearest to the centre."""
    assert frame.trajectory is not None
    nearest = frame.trajectory.norm(dim=-1).argmin(1)
    return frame.kspace[:, torch.arange(len(nearest)), nearest].mean(1)
