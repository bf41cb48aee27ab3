"""The temporal prior: `RecurrentPrior` for the frames of a series, which see each other."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.networks.image_layers import zeroed

TIES = 3  # the pulls towards the low-rank model, the frame before and the frame after


class SeriesPrior(RecurrentPrior):
    """Its batch is a series. At each level a frame's features hear those of its neighbours, and the mean of all."""

    def __init__(self, channels: Sequence[int]) -> None:
        super().__init__(channels, more_pulls=TIES)
        self.tell = nn.ModuleList(zeroed(nn.Conv2d(count, 3 * count, 1, bias=False)) for count in channels)

    @classmethod
    def from_prior(cls, prior: RecurrentPrior) -> "SeriesPrior":
        """One that does what the prior of single slices does, and has all its own weights at zero."""
        grown, given = cls(prior.channels), prior.state_dict()
        for name, values in grown.state_dict().items():
            if name in given:
                values.zero_()[tuple(map(slice, given[name].shape))] = given[name]
        return grown

    def shared(self, features: Tensor, level: int) -> Tensor:
        to_next, to_last, to_all = self.tell[level](features).chunk(3, 1)
        heard = features + to_all.mean(0, keepdim=True)
        heard[1:] += to_next[:-1]
        heard[:-1] += to_last[1:]
        return heard.contiguous(memory_format=torch.channels_last)
