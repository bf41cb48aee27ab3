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
from mrirecon.sampling.base import Sampling, frame_of, undersample_by_mask
from mrirecon.sampling.given import checked_mask, checked_trajectory
from mrirecon.sampling.radial import simulate_readouts


@dataclass(frozen=True)
class MaskFile(Sampling):
    path: str | None = None

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        """For a series, a further first axis holds the masks of its frames, which are taken in turn."""

        def mask() -> Tensor:
            values, shape = self._values, scan.acquired.shape
            of_frames = values.ndim > len(shape) and scan.acquired.origin.frame is not None
            return checked_mask(values[frame_of(scan) % len(values)] if of_frames else values, shape, str(self.path))

        return undersample_by_mask(scan, mask, noise_seed)

    @cached_property
    def _values(self) -> np.ndarray:
        """A single row or column is a list of lines. Formats differ in which of the two they make of one."""
        return read_pattern(self.path, single_column=True)[0].squeeze()


@dataclass(frozen=True)
class TrajectoryFile(Sampling):
    path: str | None = None
    units: Literal["cycles_per_fov", "cycles_per_pixel", "radians_per_pixel"] = "cycles_per_fov"

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        def trajectory(shape: tuple[int, ...]) -> Tensor:
            if len(frames := self._frames) > 1 and scan.acquired.origin.frame is None:
                raise ConfigError(
                    f"{self.path} holds {len(frames)} trajectories, and a single scan takes one. Save one alone."
                )
            points = frames[frame_of(scan) % len(frames)]
            if self.units in EDGES and points.shape[-1] == len(shape):
                points = points / (2 * EDGES[self.units]) * shape
            try:
                return checked_trajectory(points, shape, str(self.path))
            except ConfigError as error:
                raise ConfigError(f"{error} Check sampling.units, and the image's size.") from None

        return simulate_readouts(scan, trajectory, noise_seed)

    @cached_property
    def _frames(self) -> np.ndarray:
        values, file = read_pattern(self.path)
        with reading(file):
            return as_frames(values, from_bart=file.suffix.lower() == ".cfl")
