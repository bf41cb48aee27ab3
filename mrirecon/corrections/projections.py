"""Radial projections (the sinogram) of the object, which show how far it reaches."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.readouts import Readout, readout_kind
from mrirecon.core.scan import Measurement

# Chosen by trial.
_MOST_SPOKES, _MOST_SAMPLES = 128, 256
_EVEN = 0.02  # by which the steps along a spoke may differ
_FLOOR_QUANTILE, _ABOVE_FLOOR = 0.1, 3
_CLEAR_ECHO = 4  # in energy
_BLUR = 3  # bins
_PARALLEL, _LEAST_APART = 1 - 1e-6, 0.4  # a cosine, and cycles per field of view


@dataclass(frozen=True)
class Projections:
    """The energy of some spokes' projections, by position across the field of view.

    Attributes:
        energy: `(spoke, position)` above the noise, with a sum of 1.
        reach: the width, in fields of view, of the smallest central box whose shadow falls on each position.
        widest: the width beyond which the readout itself folds the object over.
        has_echo: whether the signal peaks anywhere. That of noise, or of a point, does not.
    """

    energy: Tensor
    reach: Tensor
    widest: float
    has_echo: bool

    @classmethod
    def of(cls, measured: Measurement) -> Projections | None:
        """The projections, or None unless the readouts are evenly sampled spokes through the centre."""
        points = measured.trajectory
        if points is None or readout_kind(points) is Readout.CURVE or points.shape[1] < 4 * _BLUR:
            return None
        chosen = spread_out(len(points), _MOST_SPOKES)
        points, steps = points[chosen], points[chosen].diff(dim=1)
        step = steps.mean(1)
        if ((steps - step[:, None]).norm(dim=-1).median(1).values > _EVEN * step.norm(dim=-1)).any():
            return None
        if _side_by_side(points[:, 0], step):
            return None
        centre = int(points.norm(dim=-1).argmin(1).median())
        half = min(centre, points.shape[1] - centre, _MOST_SAMPLES // 2)
        if half < 2 * _BLUR:
            return None
        spokes, window = measured.kspace[:, chosen], torch.hann_window(2 * half)
        spokes = spokes / spokes.abs().max().clamp_min(1e-30)
        profile = spokes.abs().square().sum(0).mean(0)
        outer = profile.quantile(_FLOOR_QUANTILE)
        energy = torch.fft.fft(spokes[..., centre - half : centre + half] * window).abs().square().sum(0)
        floor = energy.mean(0).quantile(_FLOOR_QUANTILE)
        if not floor * _ABOVE_FLOOR**2 < energy.mean():  # the object fills the readout, or there is much noise
            floor = min(floor, outer * window.square().sum())
        energy = torch.where(energy > _ABOVE_FLOOR * floor, energy - floor, 0)
        positions = (torch.fft.fftfreq(2 * half).abs() - _BLUR / (4 * half)).clamp_min(0)
        reach = 2 * positions / step.abs().sum(-1, keepdim=True)
        widest, has_echo = float(1 / step.norm(dim=-1).median()), bool(profile.max() > _CLEAR_ECHO * profile.median())
        return cls(energy / energy.sum().clamp_min(1e-30), reach, widest, has_echo)

    def outside(self, width: float) -> float:
        """The share of the energy that lies outside a box."""
        return float(self.energy[self.reach > width].sum())

    def width_holding(self, all_but: float) -> float:
        reach, order = self.reach.flatten().sort(descending=True)
        return float(reach[(self.energy.flatten()[order].cumsum(0) > all_but).int().argmax()])


def _side_by_side(starts: Tensor, steps: Tensor) -> bool:
    """Whether most lines have another beside them, as in PROPELLER or EPI. Those are not meant to cross the centre."""
    directions = torch.nn.functional.normalize(steps.double(), dim=-1)
    feet = starts - directions * (starts * directions).sum(-1, keepdim=True)
    beside = (directions @ directions.T > _PARALLEL) & (torch.cdist(feet, feet) > _LEAST_APART)
    return bool(beside.any(1).float().mean() > 0.5)


def spread_out(count: int, most: int) -> Tensor:
    """A random subset of `count` readouts. Any regular choice would fall into step with some order of the angles."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))[:most].sort().values
