"""The small shipped options of the groups `network`, `regulariser`, `data_term` and `optimiser`."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Builtin:
    """An option that every fitted method has in itself: its own part, or its control."""


@dataclass(frozen=True)
class NoRegulariser:
    """`regulariser=none`: zero, with a gradient of zero."""

    def __call__(self, image: Tensor) -> Tensor:
        return 0 * image.real.sum()


@dataclass(frozen=True)
class SquaredError:
    """`data_term=l2`: ½ |predicted − measured|²."""

    def __call__(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return torch.view_as_real((predicted - measured).resolve_conj()).square().sum() / 2
