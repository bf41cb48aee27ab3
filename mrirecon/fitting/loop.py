"""The plain loop that fits a network to one scan: an update for each value of the loss."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.optimisers.groups import Descent, Group, require_finite


def fit(groups: Sequence[Group], loss: Callable[[int], Tensor], steps: int, progress: Progress) -> None:
    """Minimise `loss(step)`."""
    descents = list(map(Descent, groups))
    with torch.enable_grad():
        for step in range(steps):
            value = loss(step)
            number = require_finite(value.item(), step, "method.learning_rate")
            value.backward()
            for descent in descents:
                descent.step(step / steps)
            progress(step + 1, steps, number)
