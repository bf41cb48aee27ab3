"""The denoising U-Net of the shipped diffusion prior, without normalisation or attention, sized for a CPU."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional

from mrirecon.core.precision import without_autocast
from mrirecon.networks.image_layers import channels_last, convolution, pad_to_multiple, zeroed

_EMBEDDING = 32
_PATCH = 2  # squares of pixels are folded into channels, so no convolution runs at full resolution


class _Block(nn.Module):
    """A residual block whose thresholds follow the noise level."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first, self.second = convolution(channels, channels), zeroed(convolution(channels, channels))
        self.shift = zeroed(nn.Linear(_EMBEDDING, channels))

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        return features + self.second((self.first(features) + self.shift(embedding)[..., None, None]).relu_())


class SmallDenoiser(nn.Module):
    """A small U-Net as F of `Denoiser`: images `(batch, 2, y, x)` of any size and noise labels `(batch,)` to images.

    Level l has `channels[l]` channels at 1 / 2^(l + 1) of the size, and `blocks` blocks on the way down and up.
    """

    def __init__(self, channels: Sequence[int], blocks: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(1, _EMBEDDING), nn.SiLU(), nn.Linear(_EMBEDDING, _EMBEDDING), nn.SiLU())
        self.stem = convolution(2 * _PATCH**2, channels[0])
        # At low noise the output is the noise scaled up to 1. Most channels start as high-pass filters with that gain.
        self.gain = nn.Linear(1, channels[0])
        detail = channels[0] * 3 // 4
        kernels = self.stem.weight.data[:detail].unflatten(1, (2, -1))
        kernels -= kernels.mean((2, 3, 4), keepdim=True)
        for parameter in (self.gain.weight, self.gain.bias, self.stem.bias):
            assert parameter is not None
            nn.init.zeros_(parameter)
        self.gain.weight.data[:detail] = -3.0

        def stage(width: int) -> nn.ModuleList:
            return nn.ModuleList(_Block(width) for _ in range(blocks))

        self.encoder = nn.ModuleList(map(stage, channels))
        self.decoder = nn.ModuleList(map(stage, channels[:-1]))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairwise(channels))
        self.up = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, 2) for fine, coarse in pairwise(channels))
        self.head = zeroed(convolution(channels[0], 2 * _PATCH**2))
        for weight in self.parameters():
            weight.data = channels_last(weight.data) if weight.ndim == 4 else weight.data

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        folded = functional.pixel_unshuffle(pad_to_multiple(images, _PATCH * 2 ** len(self.down)), _PATCH)
        with without_autocast(images.device):  # bfloat16 would round faint noise away before it is filtered out
            features = self.stem(channels_last(folded)) * self.gain(labels[:, None]).exp()[..., None, None]
        embedding = self.embed(4 * labels[:, None] + 2.5)
        features = features.to(embedding.dtype)
        skipped = []
        for level, blocks in enumerate(self.encoder):
            features = _through(blocks, self.down[level - 1](features) if level else features, embedding)
            skipped.append(features)
        for level in reversed(range(len(self.up))):
            features = _through(self.decoder[level], self.up[level](features) + skipped[level], embedding)
        return functional.pixel_shuffle(self.head(features), _PATCH)[..., :height, :width]


def _through(blocks: nn.Module, features: Tensor, embedding: Tensor) -> Tensor:
    for block in blocks.children():
        features = block(features, embedding)
    return features
