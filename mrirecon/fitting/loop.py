"""The plain loop that fits a network to one scan: an update for each value of the loss."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.fitting.loss_reports import LossReports
from mrirecon.optimisers.groups import Descent, Group


def fit(groups: Sequence[Group], loss: Callable[[int], Tensor], steps: int, progress: Progress) -> None:
    """Minimise `loss(step)`."""
    descents, reports = list(map(Descent, groups)), LossReports(progress, steps)
    with torch.enable_grad():
        for step in range(steps):
            value = loss(step)
            value.backward()
            for descent in descents:
                descent.step(step / steps)
            reports.add(value)
