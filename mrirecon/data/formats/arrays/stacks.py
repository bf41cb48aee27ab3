"""A stack of stars in hybrid space. Where every kz has the same spokes, a transform along kz separates its planes."""

import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.data.formats.arrays.samples import Samples
from mrirecon.data.formats.guards import to_tensor
from mrirecon.data.formats.stored import NamedArray, position_of
from mrirecon.physics.fourier import to_planes

STACK = ("coil", "z", "spoke", "sample")
_HELD_BYTES = 2**28  # of planes that one pass through the file gives
_LEAST_SHIFT, _SHIFT_DIVISOR, _CLEAR_PEAK = 2, 16, 2  # for a peak along kz that is not at the middle; chosen by trial

_last_block: dict[tuple[uuid.UUID, int, int], Tensor] = {}


@dataclass(frozen=True)
class StackPlanes(Samples):
    """The hybrid-space planes of a stack of stars, as a sequence of scans.

    Attributes:
        centre: the stored partition at kz = 0.
        planes: the size of the grid along z.
    """

    centre: int
    planes: int
    key: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def counts(self) -> dict[str, int]:
        outer = self.array.others(STACK)
        return {"slab" if name == "slice" else name: size for name, size in outer.items()} | {"slice": self.planes}

    def read(self, index: int, what: str = "slice") -> Tensor:
        sizes = self.array.sizes
        at_once = max(_HELD_BYTES // (8 * math.prod(sizes.get(name, 1) for name in self.wanted)), 1)
        stack, plane = divmod(index, self.planes)
        key = self.key, stack, (first := plane - plane % at_once)
        if key not in _last_block:
            _last_block.clear()
            heights = torch.arange(first, min(first + at_once, self.planes)) - self.planes // 2
            waves = to_planes(heights, torch.arange(sizes["z"]) - self.centre, self.planes)
            block = waves.new_empty(len(waves), *(sizes.get(name, 1) for name in self.wanted))
            for spoke, values in enumerate(_spokes(self.array, position_of(stack, self.array.others(STACK)))):
                block[:, :, spoke] = torch.einsum("pz,czs->pcs", waves, values)
            _last_block[key] = block
        return _last_block[key][plane - first].clone()


def _spokes(array: NamedArray, position: Mapping[str, int]) -> Iterator[Tensor]:
    """`(coil, z, sample)` for each spoke."""
    if 8 * math.prod(array.sizes.get(name, 1) for name in STACK) <= _HELD_BYTES // 4:
        yield from to_tensor(array.read(STACK, position), "it").unbind(2)
    else:
        for spoke in range(array.sizes["spoke"]):
            yield to_tensor(array.read(("coil", "z", "sample"), {**position, "spoke": spoke}), f"spoke {spoke}")


@dataclass(frozen=True)
class Partitions:
    """The kz partitions of a stack, as its samples show them. `separable` if the measured ones have the same spokes."""

    centre: int
    planes: int
    separable: bool


def survey_partitions(array: NamedArray) -> Partitions:
    """Find kz = 0. With partial Fourier it is not in the middle, and the grid is widened until it is."""
    peaks = np.stack([values.abs().amax((0, 2)).numpy() for values in _spokes(array, {})])
    if not peaks.any():
        raise DataError("it is empty: every sample is zero. Export the scan again.")
    measured, profile, size = peaks > 0, peaks.max(0), peaks.shape[1]
    found, peak = np.flatnonzero(profile), int(profile.argmax())
    separable = len(found) == np.ptp(found) + 1 and (measured[:, found] == measured.any(1, keepdims=True)).all()
    is_off = abs(peak - size // 2) >= max(_LEAST_SHIFT, size // _SHIFT_DIVISOR)
    if is_off and profile[peak] > _CLEAR_PEAK * profile[size // 2] and peak:
        return Partitions(peak, 2 * max(peak, size - peak), bool(separable))
    return Partitions(size // 2, size, bool(separable))
