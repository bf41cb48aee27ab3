"""A mask or a trajectory from a file, with which full scans are undersampled."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.scan import Sampled, Scan
from mrirecon.data.formats.guards import reading
from mrirecon.data.formats.patterns import read_pattern
from mrirecon.data.formats.trajectory import EDGES, as_frames
from mrirecon.sampling.base import undersample_by_mask
from mrirecon.sampling.given import checked_mask, checked_trajectory
from mrirecon.sampling.radial import simulate_readouts


@dataclass(frozen=True)
class MaskFile:
    path: str | None = None

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        return undersample_by_mask(
            scan, lambda: checked_mask(self._values, scan.acquired.shape, str(self.path)), noise_seed
        )

    @cached_property
    def _values(self) -> np.ndarray:
        """A single row or column is a list of lines. Formats differ in which of the two they make of one."""
        return read_pattern(self.path, single_column=True)[0].squeeze()


@dataclass(frozen=True)
class TrajectoryFile:
    path: str | None = None
    units: Literal["cycles_per_fov", "cycles_per_pixel", "radians_per_pixel"] = "cycles_per_fov"

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        def trajectory(shape: tuple[int, ...]) -> Tensor:
            points = self._points
            if self.units in EDGES and points.shape[-1] == len(shape):
                points = points / (2 * EDGES[self.units]) * shape
            try:
                return checked_trajectory(points, shape, str(self.path))
            except ConfigError as error:
                raise ConfigError(f"{error} Check sampling.units, and the image's size.") from None

        return simulate_readouts(scan, trajectory, noise_seed)

    @cached_property
    def _points(self) -> np.ndarray:
        values, file = read_pattern(self.path)
        with reading(file):
            frames = as_frames(values, from_bart=file.suffix.lower() == ".cfl")
        if len(frames) > 1:
            raise ConfigError(f"{file} holds {len(frames)} trajectories, and sampling.path takes one. Save one alone.")
        return frames[0]
