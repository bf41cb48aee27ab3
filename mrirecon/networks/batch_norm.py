"""Batch normalisation for a batch that is not one tensor: its images differ in size, or lie in several processes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from mrirecon.networks.image_layers import full_precision

_PIXELS = (0, 2, 3)


class JointBatchNorm(nn.BatchNorm2d):
    """`nn.BatchNorm2d`, with the same weights. If `total` is set, it sums over the processes that share the batch."""

    total: Callable[[Tensor], Tensor] | None = None

    def together(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        """Normalise stacks (batch, channel, y, x) of any sizes by the mean and variance of all their pixels."""
        if not self.training or (len(stacks) == 1 and self.total is None):
            return list(map(self, stacks))
        stacks = list(map(full_precision, stacks))
        count = self._add([stack.new_tensor(stack[:, 0].numel()) for stack in stacks])
        mean = self._add([stack.sum(_PIXELS) for stack in stacks]) / count
        centred = [stack - mean[:, None, None] for stack in stacks]
        variance = self._add([stack.square().sum(_PIXELS) for stack in centred]) / count
        self._track(mean.detach(), variance.detach() * count / (count - 1))
        gain = self.weight * (variance + self.eps).rsqrt()
        return [stack * gain[:, None, None] + self.bias[:, None, None] for stack in centred]

    def _add(self, terms: list[Tensor]) -> Tensor:
        own = torch.stack(terms).sum(0)
        return own if self.total is None else self.total(own)

    def _track(self, mean: Tensor, variance: Tensor) -> None:
        assert self.running_mean is not None and self.running_var is not None
        assert self.num_batches_tracked is not None and self.momentum is not None
        self.running_mean.lerp_(mean, self.momentum)
        self.running_var.lerp_(variance, self.momentum)
        self.num_batches_tracked += 1
