"""Shared memory through which workers hand over their examples.

torch makes new shared memory for every tensor, and at fastMRI's size the page faults take half as long as making the
example. These shelves are made once, and used in turn.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.training.trainable import Example

_ALIGNMENT = 64


@dataclass(frozen=True)
class Shelved:
    """`outline` has the shapes of an example's tensors, and `shelf` their values."""

    outline: Example
    shelf: int


class Shelves:
    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self._bytes = torch.empty(count, _aligned(size), dtype=torch.uint8).share_memory_()

    def put(self, example: Example, turn: int) -> Shelved | Example:
        """An example that is too large goes torch's way."""
        outline = example.mapped(lambda tensor: torch.empty_like(tensor, device="meta"))
        if sum(_aligned(tensor.nbytes) for tensor in outline.tensors) > self._bytes.shape[1]:
            return example
        shelved = Shelved(outline, turn % self.count)
        for place, tensor in zip(self._places(shelved).tensors, example.tensors, strict=True):
            place.copy_(tensor)
        return shelved

    def take(self, shelved: Shelved, pinned: bool) -> Example:
        """A copy, so that the shelf is free again. From `pinned` memory a GPU fetches it while the program goes on."""
        return self._places(shelved).mapped(lambda place: torch.empty_like(place, pin_memory=pinned).copy_(place))

    def _places(self, shelved: Shelved) -> Example:
        free = self._bytes[shelved.shelf]

        def place(like: Tensor) -> Tensor:
            nonlocal free
            taken, free = free[: like.nbytes], free[_aligned(like.nbytes) :]
            return taken.view(like.dtype).as_strided(like.shape, like.stride())

        return shelved.outline.mapped(place)


def _aligned(size: int) -> int:
    return math.ceil(size / _ALIGNMENT) * _ALIGNMENT
