"""Groups of parameters under Adam or SOAP, and their learning rates."""

import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.utils._pytree import tree_map_only

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.own_code import name_of, their_code
from mrirecon.optimisers.soap import soap_update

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
    """Parameters and their optimiser settings. `make` gives a torch optimiser that takes the place of ours.

    `weight_decay` is decoupled, as in AdamW, and spares the biases.
    """

    parameters: Iterable[Tensor]
    rate: Rate
    betas: tuple[float, float] = (0.9, 0.99)
    epsilon: float = 1e-12
    weight_decay: float = 0
    optimiser: Literal["adam", "soap"] = "adam"
    make: Callable[[list[Tensor], float], torch.optim.Optimizer] | None = None

    def of(self, parameters: Iterable[Tensor], peak: float) -> "Group":
        """The same settings for these parameters, at this learning rate."""
        return replace(self, parameters=parameters, rate=replace(self.rate, peak=peak))


class Descent:
    """An optimiser on one group. Adam and SOAP do without torch's classes, which take two seconds to import."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._states: dict[Tensor, dict[str, Any]] = {parameter: {} for parameter in group.parameters}
        self._given = None if group.make is None else group.make(list(self._states), group.rate.peak)
        self._peaks = [item["lr"] for item in self._given.param_groups] if self._given else []

    @torch.no_grad()
    def step(self, done: float, gradients: Callable[[], Tensor] = lambda: torch.zeros(())) -> Tensor:
        """One update, when the share `done` of the run lies behind. `gradients` sets them, and returns the loss.

        Without it they must be there already. Either way they are cleared afterwards.
        """
        rate, losses = self.group.rate.at(done), list[Tensor]()

        def closure() -> Any:
            losses.append(gradients())
            return losses[-1]

        if self._given is not None:
            for item, peak in zip(self._given.param_groups, self._peaks, strict=True):
                item["lr"] = peak * rate / self.group.rate.peak
            with their_code(name_of(self._given)):
                # One that searches along a line calls it again and again. Another may not take it at all.
                self._given.step(closure) if needs_closure(type(self._given).step) else (closure(), self._given.step())
            self._decay(rate)
        else:
            closure()
            self._decay(rate)
            self._own_step([parameter for parameter in self._states if parameter.grad is not None], rate)
        self.clear()
        return losses[0]

    def clear(self) -> None:
        for parameter in self._states:
            parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        """With the parameters' values."""
        values, given = [parameter.detach() for parameter in self._states], self._given and self._given.state_dict()
        return {"values": values, "states": list(self._states.values()), "given": given}

    @torch.no_grad()
    def load_state_dict(self, stored: dict[str, Any]) -> None:
        for parameter, values, state in zip(list(self._states), stored["values"], stored["states"], strict=True):
            parameter.copy_(values)
            self._states[parameter] = tree_map_only(Tensor, partial(Tensor.to, device=parameter.device), state)
        if self._given is not None:
            self._given.load_state_dict(stored["given"])

    def _decay(self, rate: float) -> None:
        if self.group.weight_decay and (matrices := [item for item in self._states if _is_matrix(item)]):
            torch._foreach_mul_(matrices, 1 - self.group.weight_decay * rate)

    def _own_step(self, moved: list[Tensor], rate: float) -> None:
        states, moved = [self._states[parameter] for parameter in moved], list(map(_as_real, moved))
        if self.group.optimiser == "soap":
            for shape in dict.fromkeys(item.shape for item in moved):  # those of one shape keep the first one's state
                alike = [item for item in moved if item.shape == shape]
                state = next(state for item, state in zip(moved, states, strict=True) if item.shape == shape)
                updates = soap_update(torch.stack([item.grad for item in alike]), state, self.group.betas)  # type: ignore[misc]
                torch._foreach_sub_(alike, updates.unbind(), alpha=rate)
        elif moved:
            self._adam_step(moved, states, rate)

    def _adam_step(self, parameters: list[Tensor], states: list[dict[str, Any]], rate: float) -> None:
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


def _is_matrix(parameter: Tensor) -> bool:
    """Or a stack of them; a stack of biases has one row in each."""
    return parameter.ndim > 1 and parameter.shape[-2] > 1


def _as_real(parameter: Tensor) -> Tensor:
    """A complex one as a view of its two parts, with their gradient."""
    if not parameter.is_complex() or parameter.grad is None:
        return parameter
    parts = torch.view_as_real(parameter.detach())
    parts.grad = torch.view_as_real(parameter.grad.resolve_conj())
    return parts


@cache
def needs_closure(step: Callable[..., Any]) -> bool:
    closure = inspect.signature(step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def mlp_group(final_rate: float, optimiser: Literal["adam", "soap"]) -> Group:
    """Adam with its usual settings, as the papers have it, or SOAP with a warm-up; but for parameters and peak rate."""
    if optimiser == "adam":
        return Group((), Rate(1, final_rate), _ADAM_BETAS)
    return Group((), Rate(1, final_rate, warmup=_SOAP_WARMUP), _SOAP_BETAS, optimiser="soap")


def require_finite(loss: float, step: int, rate_key: str) -> float:
    if not math.isfinite(loss):
        raise ReconstructionError(f"The loss became {loss} at step {step + 1}. Lower {rate_key} and run again.")
    return loss
