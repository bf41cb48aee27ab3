"""TransUNet (Chen et al., 2021): a ResNet and a vision transformer on the way down, convolutions on the way up."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.networks.batch_norm import JointBatchNorm
from mrirecon.networks.image_layers import (
    SelfAttention,
    channels_last,
    convolution,
    full_precision,
    group_norm,
    pad_to_multiple,
    zeroed,
)

_GRID = 14  # the side of the learned positions, in tokens
PATCH = 16  # the side of the square of pixels behind each token


class StandardisedConvolution(nn.Conv2d):
    """Weight standardisation: a convolution without bias whose filters get mean 0 and variance 1 before use."""

    def __init__(self, in_channels: int, out_channels: int, kernel_size: int, stride: int = 1) -> None:
        super().__init__(in_channels, out_channels, kernel_size, stride, padding=kernel_size // 2, bias=False)

    def forward(self, images: Tensor) -> Tensor:
        weight = functional.layer_norm(self.weight, self.weight.shape[1:], eps=1e-5)
        return functional.conv2d(images, weight, stride=self.stride, padding=self.padding)


def _normalised(in_channels: int, out_channels: int, kernel_size: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        StandardisedConvolution(in_channels, out_channels, kernel_size, stride),
        group_norm(out_channels, min(32, out_channels // 2)),
    )


class Bottleneck(nn.Module):
    """ResNet's bottleneck: ReLU(h + branch(h)), by 1×1, 3×3 and 1×1 convolutions through a quarter of the channels."""

    def __init__(self, in_channels: int, out_channels: int, stride: int = 1) -> None:
        super().__init__()
        narrow = out_channels // 4
        self.branch = nn.Sequential(
            _normalised(in_channels, narrow, 1),
            nn.ReLU(),
            _normalised(narrow, narrow, 3, stride),
            nn.ReLU(),
            _normalised(narrow, out_channels, 1),
        )
        self.shortcut: nn.Module = nn.Identity()
        if stride != 1 or in_channels != out_channels:
            self.shortcut = nn.Sequential(
                StandardisedConvolution(in_channels, out_channels, 1, stride), group_norm(out_channels, out_channels)
            )

    def forward(self, hidden: Tensor) -> Tensor:
        return functional.relu(full_precision(self.shortcut(hidden)) + self.branch(hidden))


def _resnet_stage(in_channels: int, out_channels: int, units: int, stride: int) -> nn.Sequential:
    rest = (Bottleneck(out_channels, out_channels) for _ in range(units - 1))
    return nn.Sequential(Bottleneck(in_channels, out_channels, stride), *rest)


class TransformerLayer(nn.Module):
    """A transformer layer on (batch, token, channel): z ← z + attention(norm(z)), then z ← z + MLP(norm(z))."""

    def __init__(self, width: int, heads: int, mlp_width: int, dropout: float) -> None:
        super().__init__()
        self.attention = nn.Sequential(nn.LayerNorm(width, eps=1e-6), SelfAttention(width, heads))
        self.mlp = nn.Sequential(
            nn.LayerNorm(width, eps=1e-6),
            nn.Linear(width, mlp_width),
            nn.GELU(),
            nn.Dropout(dropout),
            nn.Linear(mlp_width, width),
            nn.Dropout(dropout),
        )

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.attention(tokens)
        return tokens + self.mlp(tokens)


class VisionTransformer(nn.Module):
    """A transformer over the pixels of a feature map, with learned positions resampled from a 14² grid to its size.

    Shapes: (batch, in_channels, y, x) to (batch, width, y, x).
    """

    def __init__(self, in_channels: int, width: int, layers: int, heads: int, mlp_width: int, dropout: float) -> None:
        super().__init__()
        self.embed = convolution(in_channels, width, 1)
        self.positions = nn.Parameter(0.02 * torch.randn(1, width, _GRID, _GRID))
        self.layers = nn.Sequential(
            nn.Dropout(dropout),
            *(TransformerLayer(width, heads, mlp_width, dropout) for _ in range(layers)),
            nn.LayerNorm(width, eps=1e-6),
        )

    def forward(self, features: Tensor) -> Tensor:
        shape = features.shape[-2:]
        embedded = self.embed(features) + functional.interpolate(self.positions, shape, mode="bilinear")
        return self.layers(embedded.flatten(2).mT).mT.unflatten(2, shape)


class DecoderLayer(nn.Sequential):
    """A convolution, a normalisation and ReLU, on a batch that is a list of stacks (batch, channel, y, x)."""

    def __init__(self, in_channels: int, out_channels: int, batch_norm: bool) -> None:
        norm = JointBatchNorm(out_channels) if batch_norm else group_norm(out_channels, min(32, out_channels // 4))
        super().__init__(nn.Conv2d(in_channels, out_channels, 3, padding=1, bias=False), norm)

    def forward(self, stacks: list[Tensor]) -> list[Tensor]:
        convolve, norm = self
        stacks = [convolve(channels_last(stack)) for stack in stacks]
        stacks = norm.together(stacks) if isinstance(norm, JointBatchNorm) else list(map(norm, stacks))
        return list(map(functional.relu, stacks))


class TransUNet(nn.Module):
    """TransUNet: a ResNet down to 1/16 of the size, a transformer, and four doublings that rejoin its features.

    Shapes: (batch, in_channels, y, x) to (batch, out_channels, y, x).

    The defaults are the published R50+ViT-B/16, with random weights in place of its ImageNet start. `decoder_channels`
    are the widths at 1/16, 1/8, 1/4, 1/2 and the full size. For short trainings in small batches: `batch_norm=False`
    normalises the decoder by groups, `input_skip` shows the input to the last doubling, which otherwise sees nothing at
    full resolution, and `zero_output` starts the output at zero, for callers that add it to a first estimate.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        stem_channels: int = 64,
        units: Sequence[int] = (3, 4, 9),
        width: int = 768,
        layers: int = 12,
        heads: int = 12,
        mlp_width: int = 3072,
        dropout: float = 0.1,
        decoder_channels: Sequence[int] = (512, 256, 128, 64, 16),
        batch_norm: bool = True,
        input_skip: bool = False,
        zero_output: bool = False,
    ) -> None:
        super().__init__()
        if len(units) != 3 or len(decoder_channels) != 5:
            raise ValueError("TransUNet needs 3 entries in units and 5 in decoder_channels.")
        self.input_skip = input_skip
        half, quarter, eighth, sixteenth = (factor * stem_channels for factor in (1, 4, 8, 16))
        self.encoder = nn.ModuleList(
            [
                nn.Sequential(_normalised(in_channels, half, 7, stride=2), nn.ReLU()),
                nn.Sequential(nn.MaxPool2d(3, 2, padding=1), _resnet_stage(half, quarter, units[0], stride=1)),
                _resnet_stage(quarter, eighth, units[1], stride=2),
                _resnet_stage(eighth, sixteenth, units[2], stride=2),
            ]
        )
        self.transformer = VisionTransformer(sixteenth, width, layers, heads, mlp_width, dropout)
        self.bridge = DecoderLayer(width, decoder_channels[0], batch_norm)
        skips = (eighth, quarter, half, in_channels if input_skip else 0)
        self.decoder = nn.ModuleList(
            nn.Sequential(DecoderLayer(coarse + skip, fine, batch_norm), DecoderLayer(fine, fine, batch_norm))
            for coarse, skip, fine in zip(decoder_channels[:-1], skips, decoder_channels[1:], strict=True)
        )
        head = convolution(decoder_channels[-1], out_channels)
        self.head = zeroed(head) if zero_output else head

    def forward(self, images: Tensor) -> Tensor:
        return self.together([images])[0]

    def together(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        """The outputs for stacks of different sizes that make up one batch, and so share its statistics."""
        skips = list(map(self._encode, stacks))
        hidden = self.bridge([self.transformer(own.pop()) for own in skips])
        for stage in self.decoder:
            hidden = stage(list(map(_doubled, hidden, skips)))
        return [
            full_precision(self.head(features))[..., : images.shape[-2], : images.shape[-1]]
            for features, images in zip(hidden, stacks, strict=True)
        ]

    def _encode(self, images: Tensor) -> list[Tensor]:
        """The ResNet's features, from fine to coarse."""
        hidden = channels_last(pad_to_multiple(images, PATCH, at_least=2 * PATCH))  # one token has no variance
        skips = [hidden] if self.input_skip else []
        for stage in self.encoder:
            hidden = stage(hidden)
            skips.append(hidden)
        return skips


def _doubled(hidden: Tensor, skips: list[Tensor]) -> Tensor:
    """At twice the size, and joined by the last of `skips`, which is taken from the list."""
    hidden = functional.interpolate(hidden, scale_factor=2, mode="bilinear", align_corners=True)
    return torch.cat([hidden, skips.pop().to(hidden.dtype)], 1) if skips else hidden
