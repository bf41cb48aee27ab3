"""The loop that fits a network to one scan."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mrirecon.errors import ReconstructionError
from mrirecon.progress import Progress
from mrirecon.training.soap import Soap


@dataclass(frozen=True)
class Rate:
    """A learning rate over a run: a linear warm-up, and a decay to `final` times the `peak`.

    `warmup` is a share of the run. `stairs` holds the rate level for each third of it.
    """

    peak: float
    final: float = 1.0
    decay: Literal["exponential", "cosine", "stairs"] = "cosine"
    warmup: float = 0.0

    def at(self, done: float) -> float:
        """The rate when the share `done` of the run lies behind."""
        if self.decay == "cosine":
            factor = self.final + (1 - self.final) * (1 + math.cos(math.pi * done)) / 2
        else:
            factor = self.final ** (done if self.decay == "exponential" else int(3 * done) / 2)
        return self.peak * factor * (min(1.0, 0.02 + done / self.warmup) if self.warmup else 1.0)


@dataclass(frozen=True)
class Group:
    """Parameters and their optimiser settings."""

    parameters: Iterable[Tensor]
    rate: Rate
    betas: tuple[float, float] = (0.9, 0.99)
    epsilon: float = 1e-12


def fit(
    groups: Sequence[Group],
    loss: Callable[[int], Tensor],
    steps: int,
    progress: Progress,
    optimiser: Literal["adam", "soap"] = "adam",
) -> None:
    """Minimise `loss(step)`."""
    parameters = [{"params": list(group.parameters), "betas": group.betas, "eps": group.epsilon} for group in groups]
    stepper = Soap(parameters) if optimiser == "soap" else torch.optim.Adam(parameters, fused=True)
    with torch.enable_grad():
        for step in range(steps):
            for settings, group in zip(stepper.param_groups, groups, strict=True):
                settings["lr"] = group.rate.at(step / steps)
            stepper.zero_grad()
            value = loss(step)
            number = require_finite(value.item(), step, "method.learning_rate")
            value.backward()
            stepper.step()
            progress(step + 1, steps, number)


def require_finite(loss: float, step: int, rate_key: str) -> float:
    if not math.isfinite(loss):
        raise ReconstructionError(f"The loss became {loss} at step {step + 1}. Lower {rate_key} and run again.")
    return loss
