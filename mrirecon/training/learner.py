"""A network under training: its optimiser, its exponential moving average (EMA), and one step of both."""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mrirecon.core.errors import ConfigError
from mrirecon.core.precision import mixed_precision
from mrirecon.core.settings import TrainingSettings
from mrirecon.networks.batch_norm import JointBatchNorm
from mrirecon.optimisers.groups import Rate
from mrirecon.optimisers.iipg import IIPG
from mrirecon.optimisers.muon import MuonAndAdam
from mrirecon.optimisers.soap import Soap
from mrirecon.training.distributed import ProcessGroup, unsynchronised
from mrirecon.training.trainable import Example, Trainable


class _Objective(nn.Module):
    """The loss as a module, since DistributedDataParallel needs all of it to be one module's `forward`."""

    def __init__(self, method: Trainable, network: nn.Module) -> None:
        super().__init__()
        self.method, self.network = method, network

    def forward(self, batch: Sequence[Example]) -> Tensor:
        return self.method.loss(self.network, batch)


class Learner:
    """A network with its optimiser. `share` is how many examples of each batch this process takes."""

    def __init__(self, method: Trainable, network: nn.Module, settings: TrainingSettings, world: ProcessGroup) -> None:
        self.method, self.network, self.settings, self.world = method, network, settings, world
        if settings.batch_size % world.size:
            raise ConfigError(
                f"training.batch_size={settings.batch_size} is the total, so make it a multiple of the {world.size} "
                "processes."
            )
        if settings.beta2 == 1:
            raise ConfigError("training.beta2=1 is not valid. It must be below 1, such as 0.999.")
        self.share = settings.batch_size // world.size
        self.device = next(network.parameters()).device
        self.averaged = copy.deepcopy(network).requires_grad_(False) if settings.average else network
        if settings.batch_part and world.size > 1:
            for module in network.modules():
                if isinstance(module, JointBatchNorm):
                    module.total = world.total
        self._objective = world.wrap(_Objective(method, network))
        self._project = method.projection(network)
        self._rate = Rate(settings.learning_rate, settings.final_rate, "cosine", settings.warmup)
        self._optimiser: torch.optim.Optimizer
        betas = 0.9, settings.beta2
        if settings.optimiser == "iipg":
            self._optimiser = IIPG(network.parameters(), self._project)
        elif settings.optimiser == "muon":
            self._optimiser = MuonAndAdam(network, betas)
        elif settings.optimiser == "soap":
            self._optimiser = Soap(network.parameters(), betas=betas, refresh=20)
        else:
            real = all(parameter.is_floating_point() for parameter in network.parameters())
            amsgrad = settings.optimiser == "amsgrad"
            self._optimiser = torch.optim.Adam(network.parameters(), betas=betas, amsgrad=amsgrad, fused=real)
            if self.device.type == "cpu":  # these would ask CUDA at every step, even a card that was passed over
                for kind in ("cuda", "accelerator"):
                    setattr(self._optimiser, f"_{kind}_graph_capture_health_check", lambda: None)

    def step(self, batch: Iterable[Example], number: int, done: float) -> float:
        """One update from this process's share of a batch. `done` is the share of the budget that is spent."""
        self.network.train()
        if isinstance(self._optimiser, IIPG):
            examples = list(batch)
            loss = self._optimiser.step(lambda: self._loss(examples))
        else:
            self._optimiser.zero_grad()
            total = self._loss(batch)
            for group in self._optimiser.param_groups:
                group["lr"] = self._rate.at(done)
            self._optimiser.step()
            self._project()
            loss = float(total)  # this waits for the device, so it comes once the whole step is under way
        if self.averaged is not self.network:
            decay = self._decay(number)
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

    def _decay(self, number: int) -> float:
        """Of the average. Early on that is short, so that it forgets the random start."""
        longest, ramp = self.settings.average, self.settings.average_ramp
        if ramp is None:
            return min(longest, (1 + number) / (10 + number))
        return min(longest, 0.5 ** (1 / (ramp * number))) if number else 0.0

    def _loss(self, batch: Iterable[Example]) -> Tensor:
        """The mean over all processes, whose gradient is accumulated part by part if gradients are on."""
        examples, size = iter(batch), self.method.part_size(self.settings.batch_part, self.device) or self.share
        total = torch.zeros((), device=self.device)
        for start in range(0, self.share, size):
            part = [example.to(self.device) for example in itertools.islice(examples, size)]
            with unsynchronised(self._objective, start + size < self.share):
                with mixed_precision(self.device, self.settings.mixed_precision):
                    loss = self._objective(part) / (self.share / len(part))
                if loss.requires_grad:
                    loss.backward()
            total += loss.detach()
        return self.world.reduce(total, "SUM") / self.world.size
