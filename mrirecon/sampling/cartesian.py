"""Cartesian sampling: masks of whole lines, and Poisson discs."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Acceleration, Weight
from mrirecon.core.scan import Sampled, Scan
from mrirecon.core.seeding import derive_seed
from mrirecon.sampling.base import GOLDEN, Sampling, frame_of, undersample_by_mask
from mrirecon.sampling.poisson import poisson_disc

_CENTRE_SHARE = 0.32  # over R: fastMRI's centres are 0.08 of the lines at R=4, and 0.04 at R=8
_CENTRAL_SPACING = 0.4  # of golden-ratio lines, as a share of their mean spacing
_SLAB_DIVISOR = 3  # a slab too thin for acs has a third of its planes as its centre; chosen by trial


@dataclass(frozen=True)
class Cartesian(Sampling):
    """Cartesian undersampling. `acs` is the autocalibration signal: a number of lines, or below 1 a fraction."""

    R: Acceleration = 4.0
    acs: Weight | None = None

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        return undersample_by_mask(scan, lambda: self.mask(scan, seed), noise_seed)

    @abstractmethod
    def mask(self, scan: Scan, seed: int) -> Tensor:
        """The undersampling mask: bool, in a shape that broadcasts to the scan's grid."""

    def centre(self, size: int) -> np.ndarray:
        """The ACS lines of an axis, placed as fastMRI places them. Without `acs` they are its 0.32 / R."""
        acs = _CENTRE_SHARE / self.R if self.acs is None else self.acs
        count = round(size * acs) if acs < 1 else acs
        if count != int(count) or count > size:
            raise ConfigError(f"acs={acs:g} must be a whole number of lines up to {size}, or a fraction below 1.")
        start = (size - int(count) + 1) // 2
        return (np.arange(size) >= start) & (np.arange(size) < start + count)

    def require_room(self, centre: np.ndarray) -> None:
        if self.R > 1 and max(centre.sum(), 1) >= centre.size / self.R:
            raise ConfigError(
                f"acs is too large for R={self.R:g}: the centre alone takes {centre.sum()} of the "
                f"{int(centre.size / self.R)} positions that R allows. Lower acs or R."
            )


def _phase_axes(scan: Scan) -> list[int]:
    dimensions = len(scan.acquired.shape)
    return [axis for axis in range(dimensions) if axis != scan.readout_axis % dimensions]


@dataclass(frozen=True)
class Lines(Cartesian):
    """Masks of whole phase-encoding lines, chosen along the last axis that is not the readout."""

    def mask(self, scan: Scan, seed: int) -> Tensor:
        shape, axis = scan.acquired.shape, _phase_axes(scan)[-1]
        lines = self.lines(shape[axis], seed, scan.name, frame_of(scan)) if self.R > 1 else np.ones(shape[axis], bool)
        if not lines.any():
            raise ConfigError(f"R={self.R:g} with acs={self.acs} keeps none of the {shape[axis]} lines. Lower R.")
        return torch.from_numpy(lines).reshape(-1, *[1] * (len(shape) - 1 - axis))

    @abstractmethod
    def lines(self, size: int, seed: int, name: str = "", frame: int = 0) -> np.ndarray: ...


@dataclass(frozen=True)
class Equispaced(Lines):
    """Equispaced undersampling: every R-th line and the ACS, so the achieved R is lower than the nominal one.

    The frames of a series are interleaved: each takes the lines next to those of the last.
    """

    through: Literal["centre", "first"] = "centre"

    def lines(self, size: int, seed: int, name: str = "", frame: int = 0) -> np.ndarray:
        if self.R % 1:
            raise ConfigError(f"sampling=equispaced needs a whole R, not {self.R:g}. Use sampling=equispaced_fraction.")
        origin = size // 2 if self.through == "centre" else 0
        lines = self.centre(size) | ((np.arange(size) - origin - frame) % self.R == 0)
        if lines.all():
            raise ConfigError(f"acs is too large: it leaves none of the {size} lines out. Lower acs.")
        return lines


@dataclass(frozen=True)
class FastMriLines(Lines):
    """fastMRI's masks, whose R counts the centre. The same seed, or file name, gives the same lines as its code."""

    spacing: Literal["even", "random"] = "even"
    seed_by_file_name: bool = False

    def lines(self, size: int, seed: int, name: str = "", frame: int = 0) -> np.ndarray:
        by_name = [*map(ord, name), *[frame] * bool(frame)]
        random = np.random.RandomState(by_name if self.seed_by_file_name and name else seed)
        lines = self.centre(size)
        self.require_room(lines)
        central = int(lines.sum())
        if self.spacing == "random":
            return lines | (random.uniform(size=size) < (size / self.R - central) / (size - central))
        step = self.R * (size - central) / (size - central * self.R)
        lines[np.around(np.arange(random.randint(0, round(step)), size - 1, step)).astype(int)] = True
        return lines


@dataclass(frozen=True)
class GoldenLines(Lines):
    """Variable-density lines in a golden-ratio order that runs on from frame to frame. R counts the centre too."""

    def lines(self, size: int, seed: int, name: str = "", frame: int = 0) -> np.ndarray:
        lines, count = self.centre(size), round(size / self.R)
        self.require_room(lines)
        drawn = frame * (count - int(lines.sum()))
        while lines.sum() < count:
            even, drawn = 2 * (drawn * GOLDEN % 1) - 1, drawn + 1
            wanted = size / 2 * (1 + even * (_CENTRAL_SPACING + (1 - _CENTRAL_SPACING) * even**2)) - 0.5
            free = np.flatnonzero(~lines)
            lines[free[np.abs(free - wanted).argmin()]] = True
        return lines


@dataclass(frozen=True)
class Poisson(Cartesian):
    """A Poisson disc with a square centre, at exactly R. In 3D it lies in the plane across the readout.

    On zero-padded k-space it is drawn on the acquired box, and R counts the positions of that box.
    """

    density: Literal["variable", "uniform"] = "variable"

    def mask(self, scan: Scan, seed: int) -> Tensor:
        shape = scan.acquired.shape
        axes = _phase_axes(scan) if len(shape) == 3 else [0, 1]
        extent = np.ones(shape, bool) if scan.acquired.extent is None else scan.acquired.extent.numpy()
        extent = extent.max(scan.readout_axis) if len(shape) == 3 else extent
        found = [np.flatnonzero(extent.any(other)) for other in (1, 0)]
        reaches = [
            max(size // 2 - lines[0], lines[-1] + 1 - size // 2)
            for size, lines in zip(extent.shape, found, strict=True)
        ]
        box = tuple(
            slice(max(size // 2 - reach, 0), size // 2 + reach)
            for size, reach in zip(extent.shape, reaches, strict=True)
        )
        sides = [
            replace(self, acs=size // _SLAB_DIVISOR).centre(size)
            if len(shape) == 3 and (self.acs or 0) > size // _SLAB_DIVISOR
            else self.centre(size)
            for size in extent[box].shape
        ]
        centre = np.outer(*sides)
        self.require_room(centre)
        plane, count = np.zeros_like(extent), max(round(len(found[0]) * len(found[1]) / self.R), centre.sum())
        plane[box] = poisson_disc(
            centre, count, variable=self.density == "variable", seed=derive_seed("disc", seed), allowed=extent[box]
        )
        return torch.from_numpy(plane).reshape([size if axis in axes else 1 for axis, size in enumerate(shape)])
