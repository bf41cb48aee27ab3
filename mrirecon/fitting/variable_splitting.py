"""Variable splitting (a quadratic penalty) to fit an MLP to a scan, as preset=assisted does."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mrirecon.core.devices import upload
from mrirecon.core.progress import Progress
from mrirecon.fitting.loop import fit
from mrirecon.networks.fields import MlpField
from mrirecon.optimisers.groups import Descent, Group, Rate

# Chosen by trial, for an image whose brightness is 1.
_FREE_RATE = Rate(1.0, final=0.5)
_FREE_EPSILON = 0.3  # above the gradients, which turns Adam into momentum and so leaves unsampled k-space alone
_BACKGROUND_ATTENTION = 0.25  # how often a black pixel is drawn, relative to a bright one, as the background is flat
_ATTENTION_PER_BRIGHTNESS = 4


def fit_by_splitting(
    field: MlpField,
    group: Group,
    objective: Callable[[Tensor, float], Tensor],
    start: Tensor,
    steps: int,
    progress: Progress,
    coupling: float,
    pixel_share: float,
    batch_size: int,
) -> None:
    """Variable splitting: minimise L(z) + ρ/2 ‖z - x‖² over a free image z and the network x. ρ is the `coupling`.

    z converges under plain momentum, while the network follows it in small batches, which each step hold `pixel_share`
    of the pixels. With a weak coupling the network only copies z, and adds nothing to it.
    """
    follower, free = _Follower(field, group, start, batch_size), torch.view_as_real(start).clone().requires_grad_()

    def loss(step: int) -> Tensor:
        done = step / steps
        for _ in range(math.ceil(pixel_share * len(follower.inputs) / batch_size)):
            follower.follow(free.detach(), done)
        # The network starts as noise, so its pull grows from nothing.
        pull = coupling * done * (free - follower.drawn).square().sum() / 2
        return objective(torch.view_as_complex(free), done) + pull

    fit([Group([free], _FREE_RATE, epsilon=_FREE_EPSILON)], loss, steps, progress)


class _Follower:
    """The network's half of the splitting, fitted to a moving image. `drawn` holds its last value at each pixel."""

    def __init__(self, field: MlpField, group: Group, start: Tensor, batch_size: int) -> None:
        self.field, self.descent, self.batch_size = field, Descent(group), batch_size
        self.inputs = field.encoded_grid(field.design.shape[field.design.columns :])
        self.drawn = torch.view_as_real(start).clone()
        brightness = start.abs().reshape(-1, len(self.inputs)).amax(0).cpu()
        attention = (_BACKGROUND_ATTENTION + _ATTENTION_PER_BRIGHTNESS * brightness).clamp_max(1)
        self._cumulative = attention.double().cumsum(0)

    def follow(self, image: Tensor, done: float) -> None:
        draws = torch.rand(self.batch_size, dtype=torch.float64) * self._cumulative[-1]
        points = upload(torch.searchsorted(self._cumulative, draws).unique(), image.device)
        values = torch.view_as_real(self.field.decode(self.inputs[points])).transpose(0, 1)
        error = (values - image.view(-1, len(self.inputs), 2)[:, points]).square().mean()
        error.backward()
        self.descent.step(done)
        self.drawn.view(-1, len(self.inputs), 2)[:, points] = values.detach()
