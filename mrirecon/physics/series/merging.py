"""The time-averaged k-space of a series: one well-sampled measurement, from which its frames are calibrated.

Frames are brought to one gain and phase first. Echoes are never merged, as their phase turns differently at each place.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from mrirecon.core.readouts import nyquist_diameter
from mrirecon.core.scan import Measurement
from mrirecon.core.series import Axis
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_region, region_shape
from mrirecon.physics.fourier import resize

# Chosen by trial.
_CENTRE, _BRIGHT_CENTRE = 32, 5  # the sides of the squares in which frames are compared, and which is left out of that
_LEAST_AGREEMENT = 0.5  # the correlation of a frame with the others below which its gain cannot be told
_WIDE_ENOUGH = 16  # lines that nearly all frames have, and beside which no others are needed
_NEARLY_ALL, _CLEARLY_WIDER = 0.75, 1.1
_STEADY, _ROUNDS = 0.01, 50  # the change of a gain from frame to frame that counts as none
_MOST_CHANGE = 0.3  # the share of the central energy that may change with time, for lines of several frames to agree
_MOST_SCANS = 1.5  # the readouts that are merged, in full scans
_BRIGHT_FRAME = 0.75  # the quantile of the frames' gains that the merged k-space gets


def merged(frames: Iterable[Measurement], count: int, axis: Axis) -> Measurement:
    """Of `count` frames, which are held one at a time. It has the extent of all, and else the first one's facts."""
    first = next(rest := iter(frames))
    if first.mask is None and axis != "echo":
        return _of_readouts(first, rest, count)
    best, extent = first, first.extent
    average = None if axis == "echo" else _Average(first)
    for frame in chain([first], rest):
        extent = None if extent is None or frame.extent is None else extent | frame.extent
        if average is not None:
            average.add(frame)
        elif _centre_width(frame) > _CLEARLY_WIDER * _centre_width(best):
            best = frame
    return replace(best if average is None else average.result(), extent=extent)


def _centre_width(echo: Measurement) -> float:
    """Of its fully sampled centre, as far as more would help. An empty echo has none."""
    width = _central_lines(echo.mask) if echo.trajectory is None else nyquist_diameter(echo.trajectory)
    return min(width, _WIDE_ENOUGH) if echo.kspace.any() else 0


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


def _between_groups(gains: Tensor, groups: Tensor) -> Tensor:
    """A factor for each group of interleaved frames, whose `gains` are known only among themselves.

    With these the gains drift evenly, and jump as seldom as they can: least absolute deviations, by reweighting.
    """
    members = torch.nn.functional.one_hot(groups)[:, 1:].double()
    design = torch.block_diag(members.diff(dim=0), torch.zeros(1, 0))
    design = torch.cat([design, torch.tensor([*[-1.0] * (len(groups) - 1), 0.3])[:, None]], 1)  # the drift, rather 0
    found = []
    for steps in torch.view_as_real(torch.cat([(gains[1:] / gains[:-1]).log(), gains.new_zeros(1)])).T:
        weights = torch.ones_like(steps)
        for _ in range(_ROUNDS):
            best = torch.linalg.lstsq(design * weights[:, None], -(steps * weights)[:, None]).solution[:, 0]
            weights = ((design @ best + steps).square() + _STEADY**2) ** -0.25
        found.append(torch.cat([best.new_zeros(1), best[:-1]]))
    return torch.complex(*found).exp()


class _Average:
    """The least-squares mean of Cartesian frames."""

    def __init__(self, like: Measurement) -> None:
        self.like, self.gains, self.groups = like, list[complex](), list[int]()
        self.group_of = torch.full(like.shape, -1)  # of frames that share samples
        self.total = torch.zeros_like(like.kspace, dtype=torch.complex128)
        self.weights, self.hits, self.energy = torch.zeros(3, *like.shape, dtype=torch.float64)
        self.centre = resize(torch.ones(_CENTRE, _CENTRE, dtype=torch.bool), like.shape)

    def add(self, frame: Measurement) -> None:
        assert frame.mask is not None
        both = frame.mask & (self.hits > 0) & self.centre
        self.gains.append(gain := _gain(frame.kspace[:, both], self.total[:, both] / self.weights[both]))
        known = self.group_of[both].unique().tolist()
        self.groups.append(-1 if len(known) > 1 else known[0] if known else len(set(self.groups)))
        self.group_of[frame.mask & (self.hits == 0)] = self.groups[-1]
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
        gains = torch.tensor(self.gains, dtype=torch.complex128)
        if min(self.groups) == 0 < max(self.groups):
            factors = _between_groups(gains, groups := torch.tensor(self.groups))
            mean, gains = mean / factors[self.group_of], gains * factors[groups]
        kspace, calibration = (mean * _usual(gains.tolist())).to(torch.complex64), self.like.calibration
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
    timed = [frame.sample_times for frame in frames if frame.sample_times is not None]
    times = torch.cat(timed) if timed else None
    _, paths, repeats = points.flatten(1).round(decimals=2).unique(dim=0, return_inverse=True, return_counts=True)
    if len(repeats) < len(points):
        kspace = torch.zeros_like(kspace[:, : len(repeats)]).index_add_(1, paths, kspace) / repeats[:, None]
        rows = torch.zeros_like(repeats).index_copy_(0, paths, torch.arange(len(paths)))
        points, times = points[rows], None if times is None else times[rows]
    return replace(first, kspace=kspace, trajectory=points, sample_times=times)


def _at_centre(frame: Measurement) -> Tensor:
    """Each coil's mean, over the readouts, of the sample that is nearest to the centre."""
    assert frame.trajectory is not None
    nearest = frame.trajectory.norm(dim=-1).argmin(1)
    return frame.kspace[:, torch.arange(len(nearest)), nearest].mean(1)
