"""An array as a sequence of scans."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import LARGE_BYTES, check_size, to_tensor
from mrirecon.data.formats.stored import NamedArray, position_of


@dataclass(frozen=True)
class Samples:
    """Each scan has the axes `wanted`."""

    array: NamedArray
    wanted: tuple[str, ...]

    @property
    def counts(self) -> dict[str, int]:
        """The axes that tell the scans apart, the last one fastest."""
        return self.array.others(self.wanted)

    @property
    def count(self) -> int:
        return math.prod(self.counts.values())

    def read(self, index: int, what: str = "slice") -> Tensor:
        position, shape = position_of(index, self.counts), [self.array.sizes.get(name, 1) for name in self.wanted]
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
