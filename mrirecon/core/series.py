"""A series: the frames or echoes of one slice, which are reconstructed as one problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import torch

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement

Axis = Literal["frame", "echo"]


@dataclass(frozen=True)
class Series:
    """A dynamic or multi-echo series: 2D measurements on one grid, by the same coils, each with its own sampling.

    Attributes:
        frames: the measurements, in order. Time is no image axis, so each is `(coil, ...)` as a single slice is.
        times: of each frame in milliseconds, rising; for echoes, the echo times. None is evenly spaced.
        axis: `echo` says that the phase turns from one to the next, so that their samples are never merged.
    """

    frames: Sequence[Measurement]
    times: Sequence[float] | None = None
    axis: Axis = "frame"

    def __post_init__(self) -> None:
        object.__setattr__(self, "frames", frames := tuple(self.frames))
        if not frames or not all(isinstance(frame, Measurement) for frame in frames):
            raise DataError("A series takes one Measurement or more, such as [item.measured for item in sampled].")
        if self.axis not in ("frame", "echo"):
            raise DataError(f"A series' axis is frame or echo, not {self.axis}.")
        if len(frames[0].shape) != 2:
            raise DataError("A series is made of 2D slices. Reconstruct volumes one by one.")
        for number, frame in enumerate(frames):
            if likeness(frame) != likeness(frames[0]):
                raise DataError(
                    f"The frames of a series need one grid, crop, number of coils and kind of sampling, and "
                    f"{self.axis} {number} differs from the first."
                )
        if self.times is not None:
            object.__setattr__(self, "times", times := tuple(map(float, self.times)))
            if len(times) != len(frames) or not are_rising(times):
                raise DataError(f"A series of {len(frames)} needs as many times, finite and rising, or times=None.")

    def __len__(self) -> int:
        return len(self.frames)

    def __iter__(self) -> Iterator[Measurement]:
        return iter(self.frames)

    def __getitem__(self, index: int) -> Measurement:
        return self.frames[index]

    @property
    def shape(self) -> tuple[int, ...]:
        """`(frame, y, x)`."""
        return len(self), *self.frames[0].shape

    @property
    def coils(self) -> int:
        return self.frames[0].coils

    @property
    def device(self) -> torch.device:
        return self.frames[0].device

    @property
    def maps(self) -> torch.Tensor | None:
        """The coil sensitivities, which all frames share."""
        return self.frames[0].maps

    @property
    def fully_sampled(self) -> bool:
        return all(frame.fully_sampled for frame in self.frames)

    def mapped(self, change: Callable[[Measurement], Measurement]) -> Series:
        return replace(self, frames=tuple(map(change, self.frames)))

    def to(self, device: torch.device | str) -> Series:
        return self.mapped(lambda frame: frame.to(device))


def likeness(frame: Measurement) -> tuple[object, ...]:
    """What is equal for the frames of one series."""
    return frame.shape, frame.crop or frame.shape, frame.coils, frame.mask is None, frame.device


def are_rising(times: Sequence[float]) -> bool:
    return all(map(math.isfinite, times)) and all(early < late for early, late in pairwise(times))
