"""Reporting the losses of a fit without making the program wait for its device at every step."""

import time

import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.optimisers.groups import require_finite

_MOST_STEPS, _MOST_SECONDS = 32, 2.0  # between two readings


class LossReports:
    """Loss reports for every step, in order. From a GPU they come several at a time."""

    def __init__(self, progress: Progress, steps: int) -> None:
        self.progress, self.steps = progress, steps
        self._unread: list[Tensor] = []
        self.done, self.first, self.last, self._read_at = 0, 0.0, 0.0, time.monotonic()

    def resume(self, done: int, first: float, last: float) -> None:
        self.done, self.first, self.last = done, first, last
        if done == self.steps:
            self.progress(done, done, last)

    def add(self, loss: Tensor) -> None:
        self._unread.append(loss.detach())
        due = len(self._unread) == min(_MOST_STEPS, self.steps - self.done)
        if due or loss.is_cpu or time.monotonic() - self._read_at > _MOST_SECONDS:
            self.flush()

    def flush(self) -> None:
        for value in torch.stack(self._unread).tolist() if self._unread else ():
            self.last = require_finite(value, self.done, "method.learning_rate")
            self.done, self.first = self.done + 1, self.first if self.done else value
            self.progress(self.done, self.steps, value)
        self._unread, self._read_at = [], time.monotonic()
