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
        self._done, self._read_at = 0, time.monotonic()

    def add(self, loss: Tensor) -> None:
        self._unread.append(loss.detach())
        due = len(self._unread) == min(_MOST_STEPS, self.steps - self._done)
        if due or loss.is_cpu or time.monotonic() - self._read_at > _MOST_SECONDS:
            for value in torch.stack(self._unread).tolist():
                require_finite(value, self._done, "method.learning_rate")
                self._done += 1
                self.progress(self._done, self.steps, value)
            self._unread, self._read_at = [], time.monotonic()
