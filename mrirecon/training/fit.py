"""The loop that fits a network to one scan."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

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
    optimiser: Literal["adam", "soap"] = "adam"

    def start(self) -> torch.optim.Optimizer:
        parameters = [{"params": list(self.parameters), "betas": self.betas, "eps": self.epsilon}]
        return Soap(parameters) if self.optimiser == "soap" else torch.optim.Adam(parameters, fused=True)


def mlp_group(network: nn.Module, learning_rate: float, final_rate: float, optimiser: Literal["adam", "soap"]) -> Group:
    """Adam with its usual settings, as the papers have it, or SOAP with a warm-up."""
    if optimiser == "adam":
        return Group(network.parameters(), Rate(learning_rate, final_rate), (0.9, 0.999))
    return Group(network.parameters(), Rate(learning_rate, final_rate, warmup=0.05), (0.9, 0.97), optimiser="soap")


def fit(groups: Sequence[Group], loss: Callable[[int], Tensor], steps: int, progress: Progress) -> None:
    """Minimise `loss(step)`."""
    optimisers = [group.start() for group in groups]
    with torch.enable_grad():
        for step in range(steps):
            value = loss(step)
            number = require_finite(value.item(), step, "method.learning_rate")
            value.backward()
            for optimiser, group in zip(optimisers, groups, strict=True):
                advance(optimiser, group.rate.at(step / steps))
            progress(step + 1, steps, number)


def advance(optimiser: torch.optim.Optimizer, learning_rate: float) -> None:
    for group in optimiser.param_groups:
        group["lr"] = learning_rate
    optimiser.step()
    optimiser.zero_grad()


def require_finite(loss: float, step: int, rate_key: str) -> float:
    if not math.isfinite(loss):
        raise ReconstructionError(f"The loss became {loss} at step {step + 1}. Lower {rate_key} and run again.")
    return loss
