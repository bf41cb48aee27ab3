"""A stack of stars or spirals, whose readouts each keep to one kz."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement, Sampled

_SAME_PLACE = 1e-3  # cycles per field of view


@dataclass(frozen=True)
class Stack:
    """`partitions` holds the readouts at each kz."""

    measured: Measurement
    partitions: dict[int, Tensor]

    @classmethod
    def of(cls, measured: Measurement) -> Stack | None:
        if measured.trajectory is None or len(measured.shape) != 3:
            return None
        heights = measured.trajectory[:, 0, 0].round()
        if (measured.trajectory[..., 0] - heights[:, None]).abs().max() > _SAME_PLACE:
            return None
        return cls(measured, {int(height): (heights == height).nonzero()[:, 0] for height in heights.unique()})

    @property
    def projection(self) -> Measurement:
        """The partition nearest to kz = 0, which is the sum of the planes."""
        return self._plane(self.partitions[min(self.partitions, key=abs)])

    @property
    def separable(self) -> bool:
        """Whether the partitions have no gaps and the same readouts, so that a transform along kz parts the planes."""
        first, *others = (self._points(rows) for rows in self.partitions.values())
        whole = max(self.partitions) - min(self.partitions) + 1 == len(self.partitions)
        return whole and all(item.shape == first.shape and (item - first).abs().max() <= _SAME_PLACE for item in others)

    def planes(self, sampled: Sampled) -> Iterator[Sampled]:
        """Those that the crop keeps, each beside its part of the truth."""
        measured, size = self.measured, self.measured.shape[0]
        kept, rows = (measured.crop or measured.shape)[0], torch.stack(list(self.partitions.values()))
        partitions, template = measured.kspace[:, rows], self._plane(rows[0])
        for number, plane in enumerate(range((size - kept) // 2, (size - kept) // 2 + kept)):
            turns = torch.tensor(list(self.partitions), dtype=torch.float64) * (plane - size // 2) / size
            wave = (torch.exp(2j * math.pi * turns) / math.sqrt(size)).to(partitions)
            maps = None if measured.maps is None else measured.maps[:, plane]
            yield Sampled(
                replace(template, kspace=torch.einsum("z,czps->cps", wave, partitions), maps=maps),
                None if sampled.reference is None else sampled.reference[number],
                None if sampled.coil_images is None else sampled.coil_images[:, plane],
            )

    def _points(self, rows: Tensor) -> Tensor:
        assert self.measured.trajectory is not None
        return self.measured.trajectory[rows, :, 1:]

    def _plane(self, rows: Tensor) -> Measurement:
        whole = self.measured
        kspace, crop = whole.kspace[:, rows], whole.crop and whole.crop[1:]
        return replace(whole, kspace=kspace, shape=whole.shape[1:], trajectory=self._points(rows), maps=None, crop=crop)
