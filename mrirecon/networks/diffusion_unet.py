"""The noise-conditioned U-Net of DDPM++ (Song et al., 2021), as EDM uses it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrirecon.networks.image_layers import (
    SelfAttention,
    channels_last,
    convolution,
    full_precision,
    group_norm,
    pad_to_multiple,
    zeroed,
)


def _norm(channels: int) -> nn.GroupNorm:
    return group_norm(channels, min(32, channels // 4))


class NoiseBlock(nn.Module):
    """A residual block conditioned on the noise level.

    h ← (h + conv(act(conv(act(h)) + b(σ)))) / √2, where act is GroupNorm then SiLU; then attention, added likewise.

    Shapes: (batch, in_channels, y, x) and an embedding of σ give (batch, out_channels, y, x), after any `resample`.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        embedding_size: int,
        dropout: float,
        attention: bool = False,
        resample: nn.Module | None = None,
    ) -> None:
        super().__init__()
        projected = resample is not None or in_channels != out_channels
        resample = nn.Identity() if resample is None else resample
        self.first = nn.Sequential(_norm(in_channels), nn.SiLU(), resample, convolution(in_channels, out_channels))
        self.noise_bias = nn.Linear(embedding_size, out_channels)
        self.second = nn.Sequential(
            _norm(out_channels), nn.SiLU(), nn.Dropout(dropout), zeroed(convolution(out_channels, out_channels))
        )
        self.shortcut = nn.Sequential(resample, convolution(in_channels, out_channels, 1)) if projected else resample
        self.attention_norm = _norm(out_channels) if attention else nn.Identity()
        self.attention = SelfAttention(out_channels, heads=1) if attention else None
        if self.attention is not None:
            zeroed(self.attention.output)

    def forward(self, hidden: Tensor, embedding: Tensor) -> Tensor:
        branch = self.second(self.first(hidden) + self.noise_bias(embedding)[:, :, None, None])
        hidden = (full_precision(self.shortcut(hidden)) + branch) / math.sqrt(2)
        if self.attention is not None:
            attended = self.attention(self.attention_norm(hidden).flatten(2).mT)
            hidden = (hidden + attended.mT.unflatten(2, hidden.shape[-2:])) / math.sqrt(2)
        return hidden


class DiffusionUNet(nn.Module):
    """The diffusion U-Net F(x, label) of `Denoiser`. Every block is told the noise level; the output starts at zero.

    Shapes: images (batch, image_channels, y, x) and noise labels (batch,) give the shape of the images.

    Level i has `channels · multipliers[i]` channels at 1/2^i of the size, `blocks` blocks on the way down and one more
    on the way up. The levels in `attention_levels`, and the bottom, use self-attention. The defaults have about 65 M
    parameters, and on 192² images they reach 12².
    """

    frequencies: Tensor

    def __init__(
        self,
        image_channels: int = 2,
        channels: int = 128,
        multipliers: Sequence[int] = (1, 1, 2, 2, 2),
        blocks: int = 4,
        attention_levels: Sequence[int] = (),
        dropout: float = 0.13,
    ) -> None:
        super().__init__()
        if not set(attention_levels) <= set(range(len(multipliers))):
            raise ValueError(f"Attention levels must lie in 0 to {len(multipliers) - 1}, not {list(attention_levels)}.")
        self.multiple = 2 ** (len(multipliers) - 1)
        size = 4 * channels
        self.register_buffer("frequencies", torch.logspace(0, -4, channels // 2), persistent=False)
        self.embed = nn.Sequential(nn.Linear(channels // 2 * 2, size), nn.SiLU(), nn.Linear(size, size), nn.SiLU())
        self.first = convolution(image_channels, channels)

        self.down = nn.ModuleList()
        widths = [channels]
        for level, multiplier in enumerate(multipliers):
            if level:
                self.down.append(NoiseBlock(widths[-1], widths[-1], size, dropout, resample=nn.AvgPool2d(2)))
                widths.append(widths[-1])
            for _ in range(blocks):
                self.down.append(
                    NoiseBlock(widths[-1], channels * multiplier, size, dropout, attention=level in attention_levels)
                )
                widths.append(channels * multiplier)

        width = widths[-1]
        self.up = nn.ModuleList(
            NoiseBlock(width, width, size, dropout, attention=attention) for attention in (True, False)
        )
        self.takes_skip = [False, False]
        for level, multiplier in reversed(list(enumerate(multipliers))):
            for index in range(blocks + 1):
                attention = index == blocks and level in attention_levels
                self.up.append(
                    NoiseBlock(width + widths.pop(), channels * multiplier, size, dropout, attention=attention)
                )
                self.takes_skip.append(True)
                width = channels * multiplier
            if level:
                self.up.append(NoiseBlock(width, width, size, dropout, resample=nn.Upsample(scale_factor=2)))
                self.takes_skip.append(False)
        self.last = nn.Sequential(_norm(width), nn.SiLU(), zeroed(convolution(width, image_channels)))

    def forward(self, images: Tensor, noise_labels: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        angles = noise_labels[:, None] * self.frequencies
        embedding = self.embed(torch.cat([angles.sin(), angles.cos()], -1))
        skips = [self.first(channels_last(pad_to_multiple(images, self.multiple)))]
        for block in self.down:
            skips.append(block(skips[-1], embedding))
        hidden = skips[-1]
        for block, takes_skip in zip(self.up, self.takes_skip, strict=True):
            hidden = block(torch.cat([hidden, skips.pop()], 1) if takes_skip else hidden, embedding)
        return full_precision(self.last(hidden))[..., :height, :width]
