"""Spiral sampling: interleaved arms from the centre of k-space to its edge."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Acceleration, Count
from mrirecon.core.scan import Sampled, Scan
from mrirecon.sampling.base import GOLDEN, Sampling, frame_of
from mrirecon.sampling.radial import simulate_readouts, stack_along_kz

_STEP = 0.5  # cycles per field of view from one sample to the next
_DENSE_RADIUS = 8  # of the centre that meets the Nyquist rate
_DENSE_SHARE = 0.25  # the most of the samples that this centre takes
_RINGS = 4096  # on which an arm's path is integrated
_WIDEST_SPACING = 1e4


@dataclass(frozen=True)
class Spiral(Sampling):
    """Spirals. R is k-space's area over the arms' length, so uniform turns lie R cycles per field of view apart."""

    R: Acceleration = 4.0
    arms: Count = 8
    density: Literal["variable", "uniform"] = "variable"

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        return simulate_readouts(scan, lambda shape: self.trajectory(shape, frame_of(scan)), noise_seed, stack=True)

    def trajectory(self, shape: tuple[int, ...], frame: int = 0) -> Tensor:
        """The trajectory `(arm, sample, axis)`. In 3D it is a stack. Each frame turns by a golden share of a gap."""
        from scipy.optimize import brentq

        edge = shape[-1] / 2
        radii, length = np.linspace(0, edge, _RINGS), math.pi * edge**2 / self.R / self.arms
        dense = min(_DENSE_RADIUS, edge * math.sqrt(_DENSE_SHARE / self.R))
        growth = np.ones(_RINGS) if self.density == "uniform" else ((radii - dense) / (edge - dense)).clip(0)

        def arm(widening: float) -> tuple[np.ndarray, np.ndarray]:
            """Its angle and the way travelled at each radius, where the turns lie 1 + widening · growth apart."""
            rates, rise = 2 * math.pi / self.arms / (1 + widening * growth), radii[1]
            return np.cumsum(rates) * rise - rates[0] * rise, np.cumsum(np.hypot(1, radii * rates)) * rise - rise

        if arm(_WIDEST_SPACING)[1][-1] >= length:
            raise ConfigError(f"{self.arms} arms are too many for R={self.R:g} at this size. Lower sampling.arms or R.")
        excess = arm(0)[1][-1] - length
        widening = brentq(lambda value: arm(value)[1][-1] - length, 0, _WIDEST_SPACING) if excess > 0 else 0
        angles, travelled = arm(widening)
        way = np.arange(0, travelled[-1], _STEP)
        turned = (
            np.interp(way, travelled, angles)
            + 2 * math.pi * (np.arange(self.arms)[:, None] + frame * GOLDEN % 1) / self.arms
        )
        directions = np.stack([np.cos(turned), np.sin(turned)], -1)
        arms = torch.from_numpy(np.interp(way, travelled, radii)[:, None] * directions)
        return (arms if len(shape) == 2 else stack_along_kz(arms, shape[0])).float()
