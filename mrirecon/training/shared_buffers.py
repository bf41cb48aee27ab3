"""Shared memory through which workers hand over their examples.

torch makes new shared memory for every tensor, and at fastMRI's size the page faults take half as long as making the
example. These buffers are made once, and used in turn.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.training.trainable import Example

_ALIGNMENT = 64


@dataclass(frozen=True)
class Buffered:
    """An example in shared memory. `outline` has the shapes of its tensors, and `buffer` their values."""

    outline: Example
    buffer: int


class SharedBuffers:
    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self._bytes = torch.empty(count, _aligned(size), dtype=torch.uint8).share_memory_()

    def put(self, example: Example, turn: int) -> Buffered | Example:
        """Put an example into a buffer. One that is too large goes torch's way."""
        outline = example.mapped(lambda tensor: torch.empty_like(tensor, device="meta"))
        if sum(_aligned(tensor.nbytes) for tensor in outline.tensors) > self._bytes.shape[1]:
            return example
        buffered = Buffered(outline, turn % self.count)
        for place, tensor in zip(self._places(buffered).tensors, example.tensors, strict=True):
            place.copy_(tensor)
        return buffered

    def take(self, buffered: Buffered, pinned: bool) -> Example:
        """Copy an example out, to free its buffer. From `pinned` memory a GPU fetches it while the program goes on."""
        return self._places(buffered).mapped(lambda place: torch.empty_like(place, pin_memory=pinned).copy_(place))

    def _places(self, buffered: Buffered) -> Example:
        free = self._bytes[buffered.buffer]

        def place(like: Tensor) -> Tensor:
            nonlocal free
            taken, free = free[: like.nbytes], free[_aligned(like.nbytes) :]
            return taken.view(like.dtype).as_strided(like.shape, like.stride())

        return buffered.outline.mapped(place)


def _aligned(size: int) -> int:
    return math.ceil(size / _ALIGNMENT) * _ALIGNMENT
