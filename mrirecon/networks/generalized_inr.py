"""The Generalized INR: one coordinate network for many scans, conditioned on an encoding of the zero-filled images."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from mrirecon.core.precision import without_autocast
from mrirecon.networks.image_layers import (
    channels_last,
    convolution,
    full_precision,
    group_norm,
    pad_to_multiple,
    zeroed,
)

CHUNK_PIXELS, _DEVICE_CHUNK_PIXELS = 8192, 65536  # a chunk stays in a CPU's cache, or fills a GPU
_SCALE_FREQUENCIES = 64  # of the scale embedding
STORED_ACTIVATIONS = 2**26  # beyond this many hidden values, the backward pass computes each chunk again


def _cosines_and_sines(angles: Tensor) -> Tensor:
    return torch.cat([angles.cos(), angles.sin()], -1)


class ScaleBlock(nn.Module):
    """A residual block conditioned on the scale.

    h + conv(act(conv(act(h)) + b(s))), where act is GroupNorm then SiLU, and b is linear in the scale embedding.
    """

    def __init__(self, channels: int, kernel_size: int, embedding_size: int) -> None:
        super().__init__()
        self.first, self.second = (
            nn.Sequential(group_norm(channels, channels // 4), nn.SiLU(), convolution(channels, channels, kernel_size))
            for _ in range(2)
        )
        self.scale_bias = nn.Linear(embedding_size, channels) if embedding_size else None
        if self.scale_bias is not None:
            nn.init.xavier_uniform_(zeroed(self.scale_bias).weight)

    def forward(self, hidden: Tensor, embedding: Tensor) -> Tensor:
        branch = self.first(hidden)
        if self.scale_bias is not None:
            branch = branch + self.scale_bias(embedding)[:, :, None, None]
        return hidden + self.second(branch)


class ScaleEmbeddedEncoder(nn.Module):
    """The encoder v: images (batch, channel, y, x) and scales s (batch,) give (batch, y, x, feature).

    With `patch` above 1, squares of that side are folded into the channels on the way in and unfolded on the way out.
    """

    frequencies: Tensor

    def __init__(
        self,
        in_channels: int,
        channels: int,
        features: int,
        blocks: int,
        kernel_size: int,
        frequencies: int,
        patch: int,
    ) -> None:
        super().__init__()
        self.patch, self.kernel_size = patch, kernel_size
        self.register_buffer("frequencies", 2 * math.pi * torch.randn(frequencies))
        padding = kernel_size // 2
        self.first = nn.Conv2d(in_channels * patch**2, channels, kernel_size, padding=padding, padding_mode="reflect")
        self.blocks = nn.ModuleList(ScaleBlock(channels, kernel_size, 2 * frequencies) for _ in range(blocks))
        self.last = nn.Conv2d(channels, features * patch**2, kernel_size, padding=padding, padding_mode="reflect")

    def forward(self, images: Tensor, scales: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        embedding = functional.silu(_cosines_and_sines(scales[:, None] * self.frequencies))
        padded = pad_to_multiple(images, self.patch, at_least=self.kernel_size * self.patch)
        hidden = full_precision(self.first(channels_last(functional.pixel_unshuffle(padded, self.patch))))
        for block in self.blocks:
            hidden = block(hidden, embedding)
        patches = self.last(hidden).permute(0, 2, 3, 1).unflatten(-1, (self.patch, self.patch, -1))
        features = patches.transpose(2, 3).reshape(len(images), *padded.shape[-2:], -1)
        return features if padded is images else features[:, :height, :width]


class GeneralizedINR(nn.Module):
    """Generalized INR: i(x) = MLP(γ(x), v(x)) and φ(x) = Linear(last hidden layer, zero-filled phases at x).

    Here v = Encoder(images, s), and γ(x) = [cos 2πBx, sin 2πBx] for x in [-1, 1]² and a fixed Gaussian B.

    Shapes: images (batch, in_channels, y, x), scales (batch,) and phases (batch, out_channels, y, x) give intensities
    and phases, both (batch, out_channels, y, x). In the paper both channel counts are the number of coils, the images
    are zero-filled magnitudes and the scale is the acceleration. The defaults are the published size. For a part of
    an image, `coordinates` are those that its rows and its columns have in the whole.

    `skips` are the hidden layers, counted from 0, that see the MLP's input again. The three ablations: without
    `positional_encoding` the MLP gets plain coordinates; without `scale_embedding` the scales are ignored; without
    `phase_prediction` no phases go in and None comes out. For short trainings, `patch` runs the encoder on a coarser
    grid, and `zero_output` starts the heads at zero, for callers that add them to a first estimate.
    """

    frequencies: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        encoder_channels: int = 64,
        encoder_blocks: int = 5,
        kernel_size: int = 5,
        features: int = 128,
        frequencies: int = 128,
        width: int = 256,
        layers: int = 7,
        skips: Sequence[int] = (3, 6),
        positional_encoding: bool = True,
        scale_embedding: bool = True,
        phase_prediction: bool = True,
        patch: int = 1,
        zero_output: bool = False,
    ) -> None:
        super().__init__()
        if kernel_size % 2 == 0:
            raise ValueError(f"The kernel size must be odd, not {kernel_size}.")
        if not all(0 < skip < layers for skip in skips):
            raise ValueError(f"With {layers} hidden layers, skips must lie in 1 to {layers - 1}, not {list(skips)}.")
        self.skips, self.width, self.positional_encoding = tuple(skips), width, positional_encoding
        scale_frequencies = _SCALE_FREQUENCIES if scale_embedding else 0
        self.encoder = ScaleEmbeddedEncoder(
            in_channels, encoder_channels, features, encoder_blocks, kernel_size, scale_frequencies, patch
        )
        self.register_buffer("frequencies", 2 * math.pi * torch.randn(2, frequencies))
        inputs = features + (2 * frequencies if positional_encoding else 2)
        sizes = [inputs] + [width + inputs * (layer in self.skips) for layer in range(1, layers)]
        self.hidden = nn.ModuleList(nn.Linear(size, width) for size in sizes)
        self.intensity_head = nn.Linear(width, out_channels)
        self.phase_head = nn.Linear(width + out_channels, out_channels) if phase_prediction else None
        if zero_output:
            zeroed(self.intensity_head)
            if self.phase_head is not None:
                zeroed(self.phase_head)

    def forward(
        self, images: Tensor, scales: Tensor, phases: Tensor | None = None, coordinates: Sequence[Tensor] | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if (phases is None) != (self.phase_head is None):
            raise ValueError("Give the zero-filled phases if, and only if, the network predicts phase.")
        batch, _, height, width = images.shape
        features = self.encoder(images, scales)
        y, x = coordinates or (torch.linspace(-1, 1, side, device=images.device) for side in (height, width))
        rows = max((CHUNK_PIXELS if images.is_cpu else _DEVICE_CHUNK_PIXELS) // (batch * width), 1)
        pieces = [y.split(rows), features.split(rows, 1)]
        if phases is not None:
            pieces.append(phases.permute(0, 2, 3, 1).split(rows, 1))
        large = batch * height * width * self.width * len(self.hidden) > STORED_ACTIVATIONS
        chunks = [
            checkpoint(self._decode, x, *piece, use_reentrant=False)
            if large and torch.is_grad_enabled()
            else self._decode(x, *piece)
            for piece in zip(*pieces, strict=True)
        ]
        outputs = [full_precision(torch.cat(head, 1)).permute(0, 3, 1, 2) for head in zip(*chunks, strict=True)]
        return outputs[0], None if phases is None else outputs[1]

    def _decode(self, x: Tensor, y: Tensor, features: Tensor, phases: Tensor | None = None) -> list[Tensor]:
        """Run the MLP on some rows of the image. Shapes: (batch, y, x, channel) in, and out for each head."""
        if self.positional_encoding:
            position = _cosines_and_sines(y[:, None, None] * self.frequencies[0] + x[:, None] * self.frequencies[1])
        else:
            position = torch.stack(torch.meshgrid(y, x, indexing="ij"), -1)
        hidden = inputs = torch.cat([position.to(features.dtype).expand(len(features), -1, -1, -1), features], -1)
        for index, layer in enumerate(self.hidden):
            hidden = functional.silu(layer(torch.cat([inputs, hidden], -1) if index in self.skips else hidden))
        outputs = [self.intensity_head(hidden)]
        if self.phase_head is not None and phases is not None:
            with without_autocast(hidden.device):  # bfloat16 would round an angle by up to 0.008
                outputs.append(self.phase_head(torch.cat([full_precision(hidden), phases], -1)))
        return outputs
