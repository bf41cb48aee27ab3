"""An array as a sequence of scans."""

import math
from dataclasses import dataclass

from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import to_tensor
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
        return to_tensor(self.array.read(self.wanted, position_of(index, self.counts)), f"{what} {index}")

    def example(self) -> tuple[int, Tensor]:
        """The scan nearest the middle that is not empty."""
        for index in sorted(range(self.count), key=lambda index: abs(index - self.count // 2)):
            if (values := self.read(index)).numpy().any():
                return index, values
        raise DataError("it is empty: every sample is zero. Export the scan again.")
