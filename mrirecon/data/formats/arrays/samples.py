"""An array as a sequence of scans."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.data.formats.drift import ALIGNED, drift_between
from mrirecon.data.formats.guards import LARGE_BYTES, check_size, to_tensor
from mrirecon.data.formats.stored import NamedArray, position_of

AVERAGE = "average"


@dataclass(frozen=True)
class Samples:
    """Each scan has the axes `wanted`."""

    array: NamedArray
    wanted: tuple[str, ...]
    aligns: bool = field(default=True, kw_only=True)

    @property
    def counts(self) -> dict[str, int]:
        """The axes that tell the scans apart, the last one fastest."""
        return self.array.others((*self.wanted, AVERAGE))

    @property
    def count(self) -> int:
        return math.prod(self.counts.values())

    def read(self, index: int, what: str = "slice") -> Tensor:
        return self._averaged(index, what)[0]

    def notes(self) -> list[str]:
        if (count := self.array.sizes.get(AVERAGE, 1)) == 1:
            return []
        return [f"Took the mean of its {count} averages.", *[ALIGNED] * self._averaged(self.count // 2, "slice")[1]]

    def _averaged(self, index: int, what: str) -> tuple[Tensor, bool]:
        """The mean over the averages that hold each sample, and whether any of them drifted."""
        first = self._read(index, 0, what)
        if (count := self.array.sizes.get(AVERAGE, 1)) == 1:
            return first, False
        total, hits, drifted = first.clone(), first.any(0).float(), False
        for average in range(1, count):
            values = self._read(index, average, what)
            drifted |= self.aligns and _align(values.numpy(), first.numpy(), 1 if "sample" in self.wanted else 0)
            total, hits = total.add_(values), hits.add_(values.any(0))
        return total.div_(hits.clamp_min(1)), drifted

    def _read(self, index: int, average: int, what: str) -> Tensor:
        position = position_of(index, self.counts) | {AVERAGE: average}
        shape = [self.array.sizes.get(name, 1) for name in self.wanted]
        if 8 * math.prod(shape) < LARGE_BYTES:
            return to_tensor(self.array.read(self.wanted, position), f"{what} {index}")
        check_size(shape)
        names = [name for name, size in self.array.sizes.items() if name in self.wanted and size > 1]
        slowest = names[-1 if self.array.stored.backwards else 0]
        values, axis = torch.empty(shape, dtype=torch.complex64), self.wanted.index(slowest)
        for number, part in enumerate(values.unbind(axis)):  # so that only one copy is ever whole
            stored = self.array.read([name for name in self.wanted if name != slowest], position | {slowest: number})
            part.copy_(to_tensor(stored, f"{what} {index}", copy=False))
        return values

    def sample(self) -> Tensor:
        """As `example`, but of a large scan only a coil or two, which tell as much."""
        shape = [self.array.sizes.get(name, 1) for name in self.wanted]
        if 8 * math.prod(shape) >= LARGE_BYTES:
            position = position_of(self.count // 2, self.counts)
            coils = [self.array.read(self.wanted[1:], position | {"coil": n}) for n in {0, shape[0] // 2}]
            if (values := to_tensor(np.stack(coils), "it", copy=False)).numpy().any():
                return values
        return self.example()[1]

    def example(self) -> tuple[int, Tensor]:
        """The scan nearest the middle that is not empty."""
        for index in sorted(range(self.count), key=lambda index: abs(index - self.count // 2)):
            if (values := self.read(index)).numpy().any():
                return index, values
        raise DataError("it is empty: every sample is zero. Export the scan again.")


def _align(values: np.ndarray, first: np.ndarray, last_axes: int) -> bool:
    """In place, along the axis that explains most, since an array does not say which is its readout."""
    axes = range(1, values.ndim)[-last_axes:]
    drifts = {axis: drift_between(np.moveaxis(first, axis, -1), np.moveaxis(values, axis, -1)) for axis in axes}
    found = [(drift.gain, axis, drift) for axis, drift in drifts.items() if drift]
    if found:
        _, axis, drift = max(found)
        np.moveaxis(values, axis, -1)[...] *= drift.undone(np.arange(values.shape[axis]))
    return bool(found)
