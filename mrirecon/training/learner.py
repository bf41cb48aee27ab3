"""A network under training: its optimiser, its running average, and one step of both."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mrirecon.config.settings import TrainingSettings
from mrirecon.precision import mixed_precision
from mrirecon.training.fit import Rate
from mrirecon.training.iipg import IIPG
from mrirecon.training.soap import Soap
from mrirecon.training.trainable import Example, Trainable
from mrirecon.training.world import World, unsynchronised


class _Objective(nn.Module):
    """DistributedDataParallel needs the whole loss to be one module's `forward`."""

    def __init__(self, method: Trainable, network: nn.Module) -> None:
        super().__init__()
        self.method, self.network = method, network

    def forward(self, batch: Sequence[Example]) -> Tensor:
        return self.method.loss(self.network, batch)


class Learner:
    def __init__(self, method: Trainable, network: nn.Module, settings: TrainingSettings, world: World) -> None:
        self.method, self.network, self.settings, self.world = method, network, settings, world
        self.device = next(network.parameters()).device
        self.averaged = copy.deepcopy(network).requires_grad_(False) if settings.average else network
        self._objective = world.wrap(_Objective(method, network))
        self._project = method.projection(network)
        self._rate = Rate(settings.learning_rate, settings.final_rate, "cosine", settings.warmup)
        self._optimiser: torch.optim.Optimizer
        if settings.optimiser == "iipg":
            self._optimiser = IIPG(network.parameters(), self._project)
        elif settings.optimiser == "soap":
            self._optimiser = Soap(network.parameters(), betas=(0.9, 0.99), refresh=20)
        else:
            amsgrad = settings.optimiser == "amsgrad"
            self._optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), amsgrad=amsgrad, fused=True)

    def step(self, batch: Sequence[Example], number: int, done: float) -> float:
        """One update from this process's share of a batch. `done` is the share of the budget that is spent."""
        self.network.train()
        if isinstance(self._optimiser, IIPG):
            loss = self._optimiser.step(lambda: self._loss(batch))
        else:
            self._optimiser.zero_grad()
            loss = float(self._loss(batch))
            for group in self._optimiser.param_groups:
                group["lr"] = self._rate.at(done)
            self._optimiser.step()
            self._project()
        if self.averaged is not self.network:
            # Early on the average is short, so that it forgets the random start.
            decay = min(self.settings.average, (1 + number) / (10 + number))
            for mean, value in zip(
                self.averaged.state_dict().values(), self.network.state_dict().values(), strict=True
            ):
                mean.copy_(mean.lerp(value, 1 - decay) if mean.is_floating_point() else value)
        return loss

    def validate(self, examples: Sequence[Example]) -> float:
        self.averaged.eval()
        with torch.no_grad(), mixed_precision(self.device, self.settings.mixed_precision):
            errors = [self.method.validation_error(self.averaged, example.to(self.device)) for example in examples]
        return sum(errors) / len(errors)

    def state(self) -> dict[str, Any]:
        return {
            "weights": self.averaged.state_dict(),
            "live": self.network.state_dict(),
            "optimiser": self._optimiser.state_dict(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.averaged.load_state_dict(state["weights"])
        self.network.load_state_dict(state["live"])
        self._optimiser.load_state_dict(state["optimiser"])

    def _loss(self, batch: Sequence[Example]) -> Tensor:
        """The mean over all processes, whose gradient is accumulated if gradients are on."""
        parts = [batch] if self.method.whole_batches else [[example] for example in batch]
        total = torch.zeros(())
        for part in parts:
            with unsynchronised(self._objective, part is not parts[-1]):
                with mixed_precision(self.device, self.settings.mixed_precision):
                    loss = self._objective([example.to(self.device) for example in part]) / len(parts)
                if loss.requires_grad:
                    loss.backward()
            total += loss.detach().cpu()
        return self.world.reduce(total, "SUM") / self.world.size
