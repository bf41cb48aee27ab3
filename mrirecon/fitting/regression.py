"""Regression of a network on a target image: one pass over the pixels, with an update for each random batch."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.core.seeding import draws_on, seeded
from mrirecon.fitting.backpropagation import backpropagate, backpropagate_tiles
from mrirecon.fitting.rendering import PixelGroups
from mrirecon.networks.fields import Field, MlpField, PointField
from mrirecon.networks.tiles import TiledField
from mrirecon.optimisers.groups import Descent, Group, Rate

# Chosen by trial, on training and validation scans.
_LEAST_BATCHES = 24  # a pass over a small image needs as many updates as one over 160² pixels
_SMALLEST_BATCH = 32
_TILE_BATCHES = 4
_TRIED_RATES, _TRIAL_UPDATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2), 96


class Regression(ABC):
    field: Field

    @abstractmethod
    def __call__(self, target: Tensor, descent: Descent, step: int, steps: int) -> Tensor:
        """Pass number `step`. Returns the values that the network gave on the way, which spares drawing it."""


class PointRegression(Regression):
    """Of one network, in batches of `batch_size` pixels, or groups of them."""

    field: PointField

    def __init__(self, field: PointField, batch_size: int, pixels: PixelGroups | None = None) -> None:
        grid = field.design.shape[field.design.columns :]
        self.field, self.inputs = field, field.encoded_grid(grid)
        self.pixels = pixels or PixelGroups.single(grid, field.device)
        count = len(self.pixels.sizes)
        self.batches = max(round(count / batch_size), min(_LEAST_BATCHES, count // _SMALLEST_BATCH), 1)

    def __call__(self, target: Tensor, descent: Descent, step: int, steps: int, most: int | None = None) -> Tensor:
        pixels, device = self.pixels, self.field.device
        columns = target.reshape(-1, len(self.inputs)).T
        targets, weights = pixels.mean(torch.cat([columns.real, columns.imag], 1)), pixels.sizes[:, None].float()
        picks, values = pixels.pick(), torch.zeros_like(targets)
        order = torch.randperm(len(picks), device=draws_on(device)).to(device)
        for number, batch in enumerate(order.tensor_split(self.batches)[:most]):
            given = self.inputs.index_select(0, picks[batch]), targets[batch], weights[batch]

            def gradients(batch: Tensor = batch, given: tuple[Tensor, ...] = given) -> Tensor:
                values[batch] = found = self._backpropagate(*given)
                return (given[2] * (found - given[1]).square()).sum() / 2 if descent.group.make else found.new_zeros(())

            descent.step((step + number / self.batches) / steps, gradients)
        return torch.complex(*pixels.spread(values).chunk(2, 1)).T.reshape(target.shape)

    def _backpropagate(self, inputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        if isinstance(self.field, MlpField):
            return backpropagate(self.field, inputs, targets, weights)
        self.field.zero_grad()
        with torch.enable_grad():
            values = self.field.parts(inputs)
            ((weights * (values - targets).square()).sum() / 2).backward()
        return values.detach()


class TileRegression(Regression):
    """Of all tiles at once. Each batch holds the same places in every tile."""

    field: TiledField

    def __init__(self, field: TiledField) -> None:
        self.field = field

    def __call__(self, target: Tensor, descent: Descent, step: int, steps: int) -> Tensor:
        field, targets = self.field, self.field.in_tiles(target)
        values, order = torch.empty_like(targets), torch.randperm(targets.shape[1], device=draws_on(field.device))
        for number, batch in enumerate(order.to(field.device).tensor_split(_TILE_BATCHES)):

            def gradients(batch: Tensor = batch) -> Tensor:
                wanted = targets.index_select(1, batch)
                values.index_copy_(1, batch, found := backpropagate_tiles(field, field.places[batch], wanted))
                return (found - wanted).square().sum() / 2

            descent.step((step + number / _TILE_BATCHES) / steps, gradients)
        return field.as_image(values)


def tried_rate(field: PointField, group: Group, target: Tensor, batch_size: int) -> float:
    """A learning-rate range test: the rate at which copies of a network come nearest to this image in a few updates."""

    def error(rate: float) -> float:
        trial = PointRegression(copy.deepcopy(field), batch_size)
        passes, most = math.ceil(_TRIAL_UPDATES / trial.batches), min(_TRIAL_UPDATES, trial.batches)
        descent = Descent(replace(group, parameters=trial.field.learned(), rate=Rate(rate)))
        with seeded("rate"):
            for step in range(passes):
                trial(target, descent, step, passes, most)
        return float((trial.field.draw() - target).abs().square().sum().nan_to_num(math.inf))

    return min(_TRIED_RATES, key=error)
