"""Variable splitting (a quadratic penalty) to fit an MLP to a scan, as preset=assisted does."""

import math
from functools import partial

import torch
from torch import Tensor

from mrirecon.core.devices import upload
from mrirecon.fitting.loop import Fit
from mrirecon.fitting.objective import Objective
from mrirecon.networks.fields import PointField
from mrirecon.optimisers.groups import Group, Rate

# Chosen by trial, for an image whose brightness is 1.
_FREE_RATE = Rate(1.0, final=0.5)
_FREE_EPSILON = 0.3  # above the gradients, which turns Adam into momentum and so leaves unsampled k-space alone
_BACKGROUND_ATTENTION = 0.25  # how often a black pixel is drawn, relative to a bright one, as the background is flat
_ATTENTION_PER_BRIGHTNESS = 4


class SplittingFit(Fit):
    """Variable splitting: minimise L(z) + ρ/2 ‖z - x‖² over a free image z and the network x. ρ is the `coupling`.

    z converges under plain momentum, while the network follows it in small batches, which each step hold `pixel_share`
    of the pixels. With a weak coupling, and no dual variable, the network only copies z, and adds nothing to it.
    """

    def __init__(
        self,
        field: PointField,
        group: Group,
        objective: Objective,
        start: Tensor,
        steps: int,
        coupling: float,
        pixel_share: float,
        batch_size: int,
    ) -> None:
        self.free = torch.view_as_real(start).clone().requires_grad_()
        super().__init__(field, [Group([self.free], _FREE_RATE, epsilon=_FREE_EPSILON), group], steps)
        self.field, self.objective, self.coupling, self.batch_size = field, objective, coupling, batch_size
        self.inputs = field.encoded_grid(field.design.shape[field.design.columns :])
        self.updates, self.carried["drawn"] = (
            math.ceil(pixel_share * len(self.inputs) / batch_size),
            self.free.detach().clone(),
        )
        brightness = start.abs().reshape(-1, len(self.inputs)).amax(0).cpu()
        attention = (_BACKGROUND_ATTENTION + _ATTENTION_PER_BRIGHTNESS * brightness).clamp_max(1)
        self._cumulative, self.generators = attention.double().cumsum(0), objective.generators

    def step(self, step: int) -> Tensor:
        for _ in range(self.updates):
            draws = torch.rand(self.batch_size, dtype=torch.float64) * self._cumulative[-1]
            points = upload(torch.searchsorted(self._cumulative, draws).unique(), self.free.device)
            self.descents[1].step(step / self.steps, partial(self._follow, points))
        with torch.enable_grad():
            (loss := self._loss(step)).backward()
        self.descents[0].step(step / self.steps)
        return loss.detach()

    def _loss(self, step: int) -> Tensor:
        done = step / self.steps
        pull = (
            self.coupling * done * (self.free - self.carried["drawn"]).square().sum() / 2
        )  # the network starts as noise
        return self.objective(torch.view_as_complex(self.free), done) + pull

    @torch.enable_grad()
    def _follow(self, points: Tensor) -> Tensor:
        self.descents[1].clear()
        values = torch.view_as_real(self.field.decode(self.inputs[points])).transpose(0, 1)
        error = (values - self.free.detach().view(-1, len(self.inputs), 2)[:, points]).square().mean()
        error.backward()
        self.carried["drawn"].view(-1, len(self.inputs), 2)[:, points] = values.detach()
        return error.detach()
