"""Fitting an MLP to a scan, directly or by variable splitting."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mrirecon.config.kinds import Count, Positive
from mrirecon.networks.fields import MlpField
from mrirecon.progress import Progress
from mrirecon.training.fit import Descent, Group, Rate, fit, mlp_group

Objective = Callable[[Tensor, float], Tensor]
"""The loss of an image, when a share of the steps lies behind."""


@dataclass(frozen=True)
class MlpFit:
    """The settings of that fit.

    Directly, every step draws the whole image, and both the physics and the MLP are badly conditioned: the papers take
    thousands of steps. With a `coupling` ρ, the loss L is carried by a free image z instead, and the fit minimises
    L(z) + ρ/2 ‖z - x‖² over z and the network x. Then z converges under plain momentum, while the network follows it
    in small batches, which each step hold `pixel_share` of the pixels.
    As ρ grows, the two problems become the same.
    """

    steps: Count
    optimiser: Literal["adam", "soap"]
    learning_rate: Positive
    final_rate: Positive
    coupling: Positive | None
    pixel_share: Positive
    batch_size: Count

    def fit_field(self, field: MlpField, objective: Objective, start: Tensor, progress: Progress) -> None:
        group = mlp_group(field, self.learning_rate, self.final_rate, self.optimiser)
        if self.coupling is None:
            fit([group], lambda step: objective(field.draw(), step / self.steps), self.steps, progress)
            return
        coupling, follower = self.coupling, _Follower(field, group, start, self.batch_size)
        free = torch.view_as_real(start).clone().requires_grad_()

        def loss(step: int) -> Tensor:
            done = step / self.steps
            for _ in range(math.ceil(self.pixel_share * len(follower.inputs) / self.batch_size)):
                follower.follow(free.detach(), done)
            # The network starts as noise, so its pull grows from nothing.
            pull = coupling * done * (free - follower.drawn).square().sum() / 2
            return objective(torch.view_as_complex(free), done) + pull

        # An epsilon above the gradients turns Adam into momentum, which leaves unsampled k-space alone.
        fit([Group([free], Rate(1.0, final=0.5), epsilon=0.3)], loss, self.steps, progress)


class _Follower:
    """Fits a field to a moving image. `drawn` holds the value that the field last gave at each pixel."""

    def __init__(self, field: MlpField, group: Group, start: Tensor, batch_size: int) -> None:
        self.field, self.descent, self.batch_size = field, Descent(group), batch_size
        self.inputs = field.encoded_grid(field.design.shape[field.design.columns :])
        self.drawn = torch.view_as_real(start).clone()
        # The background is flat, so it gets a quarter of the attention.
        brightness = start.abs().reshape(-1, len(self.inputs)).amax(0).cpu()
        self._cumulative = (0.25 + 4 * brightness).clamp_max(1).double().cumsum(0)

    def follow(self, image: Tensor, done: float) -> None:
        draws = torch.rand(self.batch_size, dtype=torch.float64) * self._cumulative[-1]
        points = torch.searchsorted(self._cumulative, draws).unique().to(image.device)
        values = torch.view_as_real(self.field.decode(self.inputs[points])).transpose(0, 1)
        error = (values - image.view(-1, len(self.inputs), 2)[:, points]).square().mean()
        error.backward()
        self.descent.step(done)
        self.drawn.view(-1, len(self.inputs), 2)[:, points] = values.detach()
