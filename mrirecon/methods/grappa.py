"""GRAPPA (Griswold et al., 2002): parallel imaging in k-space, from the autocalibration signal (ACS)."""

import logging
from bisect import bisect
from collections import defaultdict
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Count, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.physics.data_consistency import from_coil_images
from mrirecon.physics.equispaced import EquispacedLines, find_equispaced
from mrirecon.physics.noise import noise_level

log = logging.getLogger(__name__)

_LEAST_WEIGHT = 1e-12  # well above the precision of float64, so that the fit has a solution with a weight of 0


@dataclass(frozen=True)
class Grappa:
    """GRAPPA: each missing sample is a weighted sum of the sampled ones around it in all coils, fitted on the ACS.

    The Tikhonov weight is relative to ‖SᴴS‖ over its size, as in pygrappa. A second term treats the sources as noisier
    than they are, since the kernel is used far from the bright centre that it is fitted on.
    """

    needs: ClassVar[Needs] = Needs(
        sampling="cartesian",
        maps=False,
        several_coils=True,
        volumes=False,
        equispaced=True,
        weights=("weight", "noise_weight"),
    )

    readout_points: Count
    window: Count | None
    weight: Weight
    noise_weight: Weight

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        if self.readout_points % 2 == 0 or (self.window or 1) % 2 == 0:
            raise ConfigError("method.readout_points and method.window must be odd, so that the kernel has a centre.")
        pattern = find_equispaced(measured, "grappa")
        variance = (self.noise_weight * noise_level(measured)) ** 2
        if self.window is not None and self.window < pattern.step:
            log.warning(
                f"method.window={self.window} leaves some lines of R={pattern.step} without a source, and so empty."
            )
        filled = torch.zeros_like(pattern.kspace)
        padded = torch.nn.functional.pad(pattern.kspace, (0, 0, self.readout_points // 2, self.readout_points // 2))
        for offsets, lines in self._patterns(pattern).items():
            weights = self._calibrate(pattern, offsets, variance)
            predicted = self._sources(padded, torch.tensor(lines), offsets) @ weights
            filled[..., lines] = predicted.T.unflatten(1, (-1, len(lines)))
        return from_coil_images(pattern.coil_images(filled))

    def _patterns(self, pattern: EquispacedLines) -> dict[tuple[int, ...], list[int]]:
        """The missing lines, grouped by where their sources lie. Without a window, those are the two nearest lines."""
        sampled = pattern.sampled.nonzero()[:, 0].tolist()
        patterns = defaultdict(list)
        for line in pattern.missing.nonzero()[:, 0].tolist():
            reach = pattern.step - 1 if self.window is None else self.window // 2
            offsets = [source - line for source in sampled if abs(source - line) <= reach]
            if self.window is None:
                middle = bisect(offsets, 0)
                offsets = offsets[max(middle - 1, 0) : middle + 1]
            if offsets:
                patterns[tuple(offsets)].append(line)
        return patterns

    def _calibrate(self, pattern: EquispacedLines, offsets: tuple[int, ...], variance: float) -> Tensor:
        before, after = max(-offsets[0], 0), max(offsets[-1], 0)
        pattern.require_calibration(max(before + after, pattern.step) + 1, self.readout_points, "grappa")
        block, half = pattern.calibration.cpu().to(torch.complex128), self.readout_points // 2
        lines = torch.arange(before, block.shape[-1] - after)
        sources = self._sources(block, lines, offsets)
        targets = block[:, half : block.shape[1] - half, lines].flatten(1).T
        gram = sources.mH @ sources
        ridge = max(self.weight, _LEAST_WEIGHT) * torch.linalg.norm(gram) / len(gram) + variance * len(sources)
        return torch.linalg.solve(gram + ridge * torch.eye(len(gram)), sources.mH @ targets).to(pattern.kspace)

    def _sources(self, kspace: Tensor, lines: Tensor, offsets: tuple[int, ...]) -> Tensor:
        """A row for each target `(readout, line)`, holding its neighbourhood in every coil."""
        around = kspace[..., lines[:, None] + torch.tensor(offsets)].unfold(1, self.readout_points, 1)
        return around.movedim(0, 2).flatten(2).flatten(0, 1)
