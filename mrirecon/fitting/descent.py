"""Gradient descent on the loss of an image: over a network, in mini-batches of pixels, and over free pixels.

Both follow the loss's gradient with respect to the image, under Nesterov's momentum. So a network and its control
have the same loss and steps. Free pixels need no tuning, and ignore the network's learning rate and momentum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.core.seeding import draws_on
from mrirecon.fitting.backpropagation import backpropagate
from mrirecon.fitting.loss_reports import LossReports
from mrirecon.fitting.rendering import PixelGroups
from mrirecon.networks.fields import MlpField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.optimisers.groups import Descent, Group, Rate

# All chosen by trial, on training and validation scans.
_LEAST_BATCHES = 24  # a pass over a small image needs as many updates as one over 160² pixels
_SMALLEST_BATCH = 32
_PIXEL_MOMENTUM = 0.95
_PIXEL_RATE = Rate(1.0, final=0.1)  # it falls, so that the kinks of an L1 norm are not stepped over for ever


@dataclass(frozen=True)
class Objective:
    """The objective function that a method minimises.

    Attributes:
        loss: of an image, when a share of the steps lies behind.
        step: a safe length for a step along the gradient: the inverse of the loss's largest curvature.
        others: unknowns of the loss besides the image.
    """

    loss: Callable[[Tensor, float], Tensor]
    step: float
    others: Sequence[Group] = ()


class _NesterovSteps:
    """Gradient steps with Nesterov's momentum: where the loss would have an image go next."""

    def __init__(self, objective: Objective, momentum: float) -> None:
        self.objective, self.momentum = objective, momentum
        self.loss = torch.zeros(())
        self._others, self._velocity = list(map(Descent, objective.others)), torch.zeros(())

    def __call__(self, image: Tensor, step: int, steps: int) -> Tensor:
        image = image.detach().requires_grad_()
        with torch.enable_grad():
            value = self.objective.loss(image, step / steps)
            self.loss = value.detach()
            value.backward()
        for descent in self._others:
            descent.step(step / steps)
        assert image.grad is not None
        self._velocity = self.momentum * self._velocity + image.grad
        return -self.objective.step * (image.grad + self.momentum * self._velocity)


@torch.no_grad()
def fit_pixels(field: PixelField, objective: Objective, steps: int, progress: Progress) -> None:
    moves, reports = _NesterovSteps(objective, _PIXEL_MOMENTUM), LossReports(progress, steps)
    for step in range(steps):
        move = moves(field.draw(), step, steps) * _PIXEL_RATE.at(step / steps)
        field.parts.add_(torch.view_as_real(move).movedim(-1, 0))
        reports.add(moves.loss)


@torch.no_grad()
def fit_in_batches(
    field: MlpField,
    group: Group,
    objective: Objective,
    steps: int,
    progress: Progress,
    batch_size: int,
    momentum: float,
    pixels: PixelGroups | None = None,
) -> None:
    """Mini-batch fit: each step takes the loss's gradient once, then updates on each random batch of the pixels.

    Every k-space sample depends on every pixel, so a plain fit gets one update from a pass over the image. Here the
    loss is taken at the values that the network gave in the last pass, and bounded from above by a squared distance to
    one gradient step from there, which splits by pixels. A pass then gives dozens of updates. Those values are only
    ever overwritten by the network, which stays the one unknown: at rest, its gradient is that of the loss itself.
    """
    shape = field.design.shape
    grid = shape[field.design.columns :]
    inputs, pixels = field.encoded_grid(grid), pixels or PixelGroups.single(grid, field.device)
    count, weights = len(pixels.sizes), pixels.sizes[:, None].float()
    batches = max(round(count / batch_size), min(_LEAST_BATCHES, count // _SMALLEST_BATCH), 1)
    moves, descent, reports = _NesterovSteps(objective, momentum), Descent(group), LossReports(progress, steps)
    field.start_at_zero()
    field.start_as_he()
    values = inputs.new_zeros(count, 2 * shape[0] if field.design.columns else 2)
    for step in range(steps):
        image = torch.complex(*pixels.spread(values).chunk(2, 1)).T.reshape(shape)
        move = moves(image, step, steps).reshape(-1, len(inputs)).T
        targets = values + pixels.mean(torch.cat([move.real, move.imag], 1))
        picks, order = pixels.pick(), torch.randperm(count, device=draws_on(field.device)).to(field.device)
        for number, batch in enumerate(order.tensor_split(batches)):
            values[batch] = backpropagate(field, inputs.index_select(0, picks[batch]), targets[batch], weights[batch])
            descent.step((step + number / batches) / steps)
        reports.add(moves.loss)
