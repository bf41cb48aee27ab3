"""Groups of parameters under Adam or SOAP, and their learning rates."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from mrirecon.core.errors import ReconstructionError
from mrirecon.optimisers.soap import soap_step

_ADAM_BETAS = (0.9, 0.999)  # Adam's defaults (Kingma and Ba, 2015)
# Chosen by trial.
_SOAP_BETAS, _SOAP_WARMUP = (0.9, 0.97), 0.05
_WARMUP_START = 0.02  # the share of the rate at the first step, which would otherwise be lost


@dataclass(frozen=True)
class Rate:
    """A learning-rate schedule: a linear warm-up, and a decay to `final` times the `peak`.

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
        return self.peak * factor * (min(1.0, _WARMUP_START + done / self.warmup) if self.warmup else 1.0)


@dataclass(frozen=True)
class Group:
    """Parameters and their optimiser settings."""

    parameters: Iterable[Tensor]
    rate: Rate
    betas: tuple[float, float] = (0.9, 0.99)
    epsilon: float = 1e-12
    optimiser: Literal["adam", "soap"] = "adam"


class Descent:
    """Adam or SOAP on one group. torch's optimiser classes would import its compiler, which takes two seconds."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._states: dict[Tensor, dict[str, Any]] = {parameter: {} for parameter in group.parameters}

    @torch.no_grad()
    def step(self, done: float) -> None:
        """Follow the gradients and clear them, when the share `done` of the run lies behind."""
        rate = self.group.rate.at(done)
        moved = [parameter for parameter in self._states if parameter.grad is not None]
        if self.group.optimiser == "soap":
            for parameter in moved:
                soap_step(parameter, self._states[parameter], rate, self.group.betas)
        elif moved:
            self._adam_step(moved, rate)
        for parameter in moved:
            parameter.grad = None

    def _adam_step(self, parameters: list[Tensor], rate: float) -> None:
        states = [self._states[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state.update(mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
                state.update(count=torch.zeros((), device=parameter.device))
        adam(
            params=parameters,
            grads=[parameter.grad for parameter in parameters if parameter.grad is not None],
            exp_avgs=[state["mean"] for state in states],
            exp_avg_sqs=[state["square"] for state in states],
            max_exp_avg_sqs=[],
            state_steps=[state["count"] for state in states],
            fused=True,
            amsgrad=False,
            beta1=self.group.betas[0],
            beta2=self.group.betas[1],
            lr=rate,
            weight_decay=0,
            eps=self.group.epsilon,
            maximize=False,
        )


def mlp_group(network: nn.Module, learning_rate: float, final_rate: float, optimiser: Literal["adam", "soap"]) -> Group:
    """Adam with its usual settings, as the papers have it, or SOAP with a warm-up."""
    if optimiser == "adam":
        return Group(network.parameters(), Rate(learning_rate, final_rate), _ADAM_BETAS)
    rate = Rate(learning_rate, final_rate, warmup=_SOAP_WARMUP)
    return Group(network.parameters(), rate, _SOAP_BETAS, optimiser="soap")


def require_finite(loss: float, step: int, rate_key: str) -> float:
    if not math.isfinite(loss):
        raise ReconstructionError(f"The loss became {loss} at step {step + 1}. Lower {rate_key} and run again.")
    return loss
