"""The exchangeable parts of a fit: its network, data term, regulariser and optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

NetworkFactory = Callable[[int, int, tuple[int, ...]], nn.Module]
"""From the counts of inputs and outputs, and the grid, to a module from `(point, inputs)` to `(point, outputs)`."""


@dataclass(frozen=True)
class Parts:
    """Those that take the place of a method's own. None leaves that as it is.

    Attributes:
        network: `pixels` is the control.
        data_term: from the predicted and the measured samples, both `(coil, sample)`, to a real scalar.
        regulariser: from the complex image to a real scalar, with its weight in it.
        optimiser: from the parameters and a learning rate, which it may overrule with its own.
        strength: the factor on that regulariser, which `holdout=tune` searches.
    """

    network: NetworkFactory | Literal["pixels"] | None = None
    data_term: Callable[[Tensor, Tensor], Tensor] | None = None
    regulariser: Callable[[Tensor], Tensor] | None = None
    optimiser: Callable[[list[Tensor], float], torch.optim.Optimizer] | None = None
    strength: float = 1.0
