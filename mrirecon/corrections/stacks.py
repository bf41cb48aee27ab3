"""A stack of stars or spirals, whose readouts each keep to one kz."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from mrirecon.core.scan import Measurement

_SAME_PLACE = 1e-3  # cycles per field of view


@dataclass(frozen=True)
class Stack:
    """A stack of stars or spirals. `partitions` holds the readouts at each kz."""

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
        return self.plane(self.partitions[min(self.partitions, key=abs)])

    @property
    def separable(self) -> bool:
        """Whether the partitions have no gaps and the same readouts, so that a transform along kz parts the planes."""
        first, *others = (self._points(rows) for rows in self.partitions.values())
        whole = max(self.partitions) - min(self.partitions) + 1 == len(self.partitions)
        whole &= self.measured.field_map is None
        return whole and all(item.shape == first.shape and (item - first).abs().max() <= _SAME_PLACE for item in others)

    def _points(self, rows: Tensor) -> Tensor:
        assert self.measured.trajectory is not None
        return self.measured.trajectory[rows, :, 1:]

    def plane(self, rows: Tensor) -> Measurement:
        """These readouts, as a 2D measurement."""
        whole = self.measured
        kspace, crop = whole.kspace[:, rows], whole.crop and whole.crop[1:]
        whole = replace(whole, field_map=None, sample_times=None)
        return replace(whole, kspace=kspace, shape=whole.shape[1:], trajectory=self._points(rows), maps=None, crop=crop)
