"""RAKI's small convolutional networks, one for each real channel of k-space, run side by side as groups."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class RakiNetworks(nn.Module):
    """RAKI's CNNs: from lines 0, R and 2R of `(batch, channel, readout, line)`, the R - 1 between the first two.

    The output `(batch, channel, R - 1, readout, line)` is 6 readout points and 2 lines shorter. It comes as a pair:
    that of the networks, and that of residual RAKI's linear kernel, which is zero without `linear`.
    """

    def __init__(
        self, channels: int, step: int, features: int, bottleneck: int, linear: bool, spread: float, curved: bool = True
    ) -> None:
        super().__init__()
        self.channels, self.curved = channels, curved
        outputs = channels * (step - 1)
        self.layers = nn.ModuleList(
            [
                nn.Conv2d(channels, channels * features, (5, 2), bias=False),
                nn.Conv2d(channels * features, channels * bottleneck, 1, groups=channels, bias=False),
                nn.Conv2d(channels * bottleneck, outputs, (3, 2), groups=channels, bias=False),
            ]
        )
        self.linear = nn.Conv2d(channels, outputs, (5, 2), bias=False) if linear else None
        for weight in self.parameters():
            nn.init.trunc_normal_(weight, std=spread, a=-2 * spread, b=2 * spread)

    def forward(self, kspace: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
        """Interpolate. The sampled lines lie `spacing` apart in `kspace`: R in the ACS region, and 1 outside it."""
        values = kspace
        for index, layer in enumerate(self.layers):
            assert isinstance(layer, nn.Conv2d)
            values = values.relu() if index and self.curved else values
            values = functional.conv2d(values, layer.weight, dilation=(1, spacing), groups=layer.groups)
        straight = torch.zeros_like(values)
        if self.linear is not None:
            straight = functional.conv2d(kspace[..., 1:-1, :-spacing], self.linear.weight, dilation=(1, spacing))
        return values.unflatten(1, (self.channels, -1)), straight.unflatten(1, (self.channels, -1))
