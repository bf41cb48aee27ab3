"""ReconFormer (Guo et al., 2023): a recurrent transformer at three scales, with data consistency after every unit."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from mrirecon.core.precision import without_autocast
from mrirecon.networks.image_layers import (
    channels_last,
    convolution,
    full_precision,
    pad_to_multiple,
    to_channels,
    to_complex,
    zeroed,
)

Memory = tuple[Tensor, Tensor]
"""Queries and keys, (batch, window, head, token, depth), whose product is an attention layer's latest logits."""


def _on_tokens(layer: nn.Module, tokens: Tensor) -> Tensor:
    """Apply a convolution to (batch, y, x, channel)."""
    return layer(tokens.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def _bottleneck(in_channels: int, channels: int, out_channels: int, kernel_size: int) -> nn.Sequential:
    return nn.Sequential(
        convolution(in_channels, channels, kernel_size),
        nn.LeakyReLU(0.2),
        convolution(channels, channels, 1),
        nn.LeakyReLU(0.2),
        convolution(channels, out_channels, kernel_size),
    )


class RecurrentAttention(nn.Module):
    """Window attention with logits Cₜ = λ Cₜ₋₁ + (1 - λ)(QKᵀ / √d + position bias), where t counts iterations.

    Shapes: (batch, y, x, channel) in and out, with sides that are multiples of the window.

    A third of the heads each take Q and K from 1×1, 3×3 and 5×5 neighbourhoods. The bias is the same at every t, and
    a blend of products is the product of concatenations, so the memory holds Q and K and not the far larger logits.
    """

    offsets: Tensor

    def __init__(self, channels: int, heads: int, window: int, shifted: bool) -> None:
        super().__init__()
        if heads % 3 or channels % heads:
            raise ValueError(f"The heads must be a multiple of 3 that divides the {channels} channels, not {heads}.")
        self.heads, self.window, self.shift = heads, window, window // 2 if shifted else 0
        share = 2 * channels // 3
        self.queries_and_keys = nn.ModuleList(
            [
                convolution(channels, share, 1),
                _bottleneck(channels, max(share // 4, 1), share, 3),
                _bottleneck(channels, max(share // 8, 1), share, 5),
            ]
        )
        self.values = nn.Linear(channels, channels)
        self.output = nn.Linear(channels, channels)
        self.blend = nn.Parameter(torch.tensor(0.25))
        self.position_bias = nn.Parameter(0.02 * torch.randn(heads, (2 * window - 1) ** 2))
        steps = torch.arange(window)[:, None] - torch.arange(window) + window - 1
        offsets = steps[:, None, :, None] * (2 * window - 1) + steps[None, :, None, :]
        self.register_buffer("offsets", offsets.reshape(window**2, window**2), persistent=False)

    def forward(self, tokens: Tensor, memory: Memory | None) -> tuple[Tensor, Memory]:
        batch, height, width, channels = tokens.shape
        pairs = [_on_tokens(branch, tokens).chunk(2, -1) for branch in self.queries_and_keys]
        joined = torch.cat([*(pair[0] for pair in pairs), *(pair[1] for pair in pairs), self.values(tokens)], -1)
        queries, keys, values = self._windows(self._roll(joined, -self.shift), 3, self.heads)
        queries = queries * (channels // self.heads) ** -0.5
        if memory is not None:
            queries = torch.cat([self.blend * memory[0], (1 - self.blend) * queries], -1)
            keys = torch.cat([memory[1], keys], -1)
        logits = queries @ keys.mT
        logits += self.position_bias[:, self.offsets].to(logits.dtype)
        if self.shift:
            logits += self._seam_penalty(height, width, logits)
        mixed = logits.softmax(-1) @ values
        mixed = mixed.view(batch, height // self.window, width // self.window, self.heads, self.window, self.window, -1)
        mixed = mixed.permute(0, 1, 4, 2, 5, 3, 6).reshape(tokens.shape)
        return self.output(self._roll(mixed, self.shift)), (queries, keys)

    @staticmethod
    def _roll(tokens: Tensor, shift: int) -> Tensor:
        return tokens.roll((shift, shift), (1, 2)) if shift else tokens

    def _windows(self, tokens: Tensor, parts: int, heads: int) -> Tensor:
        """(batch, y, x, part · head · depth) to (part, batch, window, head, token, depth)."""
        batch, height, width, _ = tokens.shape
        rows, columns = height // self.window, width // self.window
        tiles = tokens.reshape(batch, rows, self.window, columns, self.window, parts, heads, -1)
        return tiles.permute(5, 0, 1, 3, 6, 2, 4, 7).reshape(parts, batch, rows * columns, heads, self.window**2, -1)

    def _seam_penalty(self, height: int, width: int, logits: Tensor) -> Tensor:
        """-∞ between pixels that share a window only because the shift wrapped them round the image."""
        y, x = (torch.arange(side, device=logits.device) >= side - self.shift for side in (height, width))
        region = self._windows((2 * y[:, None] + x)[None, :, :, None], 1, 1)[0]
        apart = region != region.mT
        return logits.new_zeros(apart.shape).masked_fill_(apart, -math.inf)


class TransformerBlock(nn.Module):
    """A transformer block on (batch, y, x, channel): h ← h + attention(norm(h)), then h ← h + MLP(norm(h))."""

    def __init__(self, channels: int, heads: int, window: int, shifted: bool) -> None:
        super().__init__()
        width = 2 * channels
        self.norm = nn.LayerNorm(channels)
        self.attention = RecurrentAttention(channels, heads, window, shifted)
        self.mlp = nn.Sequential(
            nn.LayerNorm(channels), nn.Linear(channels, width), nn.GELU(), nn.Linear(width, channels)
        )

    def forward(self, tokens: Tensor, memory: Memory | None) -> tuple[Tensor, Memory]:
        attended, latest = self.attention(self.norm(tokens), memory)
        tokens = tokens + attended
        return tokens + self.mlp(tokens), latest


class RecurrentTransformer(nn.Module):
    """A recurrent transformer of two residual layers: `depth` blocks, every other one shifted, and a convolution.

    Shapes: (batch, channel, y, x) in and out, with one memory for each block.
    """

    def __init__(self, channels: int, depth: int, heads: int, window: int, recompute: bool) -> None:
        super().__init__()
        self.depth, self.recompute = depth, recompute
        self.first_norm, self.last_norm = nn.LayerNorm(channels), nn.LayerNorm(channels)
        self.blocks = nn.ModuleList(
            TransformerBlock(channels, heads, window, shifted=index % 2 == 1) for index in range(2 * depth)
        )
        self.convolutions = nn.ModuleList(convolution(channels, channels) for _ in range(2))

    def forward(self, hidden: Tensor, memories: Sequence[Memory]) -> tuple[Tensor, list[Memory]]:
        tokens = skipped = self.first_norm(hidden.permute(0, 2, 3, 1))
        latest = []
        for index, block in enumerate(self.blocks):
            memory = memories[index] if memories else None
            if self.recompute and torch.is_grad_enabled():
                tokens, memory = checkpoint(block, tokens, memory, use_reentrant=False)
            else:
                tokens, memory = block(tokens, memory)
            latest.append(memory)
            if (index + 1) % self.depth == 0:
                tokens = skipped = skipped + _on_tokens(self.convolutions[index // self.depth], tokens)
        return self.last_norm(tokens).permute(0, 3, 1, 2), latest


class _Rescale(nn.Module):
    """Nearest-neighbour resampling by an exact ratio."""

    def __init__(self, ratio: Fraction) -> None:
        super().__init__()
        self.ratio = ratio

    def forward(self, images: Tensor) -> Tensor:
        return functional.interpolate(images, [int(side * self.ratio) for side in images.shape[-2:]])


State = tuple[Tensor, list[Memory]]
"""What a unit hands to its next iteration: the hidden image and the attention memories."""


class RecurrentUnit(nn.Module):
    """A recurrent unit: hₜ = PReLU(encode(x) + transform(hₜ₋₁)), at `scale` times x's sides. It gives decode(hₜ)."""

    def __init__(
        self, parts: int, channels: int, scale: Fraction, transformer: RecurrentTransformer, zero_output: bool
    ) -> None:
        super().__init__()
        inward: list[nn.Module] = [convolution(channels, channels)]
        outward: list[nn.Module] = [convolution(channels, channels)]
        if scale > 1:
            inward, outward = [_Rescale(scale), *inward], [*outward, _Rescale(1 / scale)]
        elif scale < 1:
            stride = scale.denominator
            if scale.numerator != 1 or stride % 2:
                raise ValueError(f"A scale below 1 must be one over an even number, not {float(scale):g}.")
            inward = [nn.Conv2d(channels, channels, 2 * stride, stride, padding=stride // 2)]
            outward = [nn.ConvTranspose2d(channels, channels, 2 * stride, stride, padding=stride // 2)]
        last = convolution(channels, parts)
        self.encoder = nn.Sequential(convolution(parts, channels), nn.ReLU(), *inward)
        self.transformer = transformer
        self.activation = nn.PReLU()
        self.decoder = nn.Sequential(*outward, nn.ReLU(), zeroed(last) if zero_output else last)

    def forward(self, images: Tensor, state: State | None) -> tuple[Tensor, State]:
        hidden = self.encoder(images)
        memories: list[Memory] = []
        if state is not None:
            carried, memories = self.transformer(*state)
            hidden = hidden + carried
        hidden = self.activation(hidden)
        return self.decoder(hidden), (full_precision(hidden), memories)


class ReconFormer(nn.Module):
    """ReconFormer: each iteration runs x ← keep_measured(unit(x)) for each unit, and fuses those by convolutions.

    Shapes: complex (batch, y, x) in and out, also for `keep_measured`, which puts the measured samples back.

    `channels`, `scales` and `depths` have one entry for each unit, and the defaults are the published size. Iterations
    share their weights. The transformers take part from the second, and blend their attention from the third.

    `recompute` saves most of the training memory by running each transformer block again in the backward pass. For
    short trainings, `residual` makes every unit a correction that starts at zero, and `patch` folds squares of that
    side into the channels, so that the whole network runs on a coarser grid.
    """

    def __init__(
        self,
        channels: Sequence[int] = (96, 48, 24),
        scales: Sequence[float] = (0.5, 1.0, 1.5),
        depths: Sequence[int] = (2, 1, 1),
        iterations: int = 5,
        heads: int = 6,
        window: int = 8,
        patch: int = 1,
        residual: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        if not len(channels) == len(scales) == len(depths):
            raise ValueError("channels, scales and depths must each have one entry for every unit.")
        if iterations < 2:
            raise ValueError(f"The transformers only take part with at least 2 iterations, not {iterations}.")
        self.iterations, self.patch, self.residual = iterations, patch, residual
        ratios = [Fraction(scale).limit_denominator(64) for scale in scales]
        self.multiple = patch * math.lcm(*((ratio / window).denominator for ratio in ratios))
        parts, width = 2 * patch**2, channels[-1]
        self.units = nn.ModuleList(
            RecurrentUnit(parts, count, ratio, RecurrentTransformer(count, depth, heads, window, recompute), residual)
            for count, ratio, depth in zip(channels, ratios, depths, strict=True)
        )
        last = convolution(width, parts)
        self.fuse = nn.Sequential(
            convolution(parts * len(channels), width),
            nn.ReLU(),
            convolution(width, width),
            nn.ReLU(),
            convolution(width, width),
            zeroed(last) if residual else last,
        )
        if iterations == 2:  # no blend is ever used, and distributed training rejects parameters without a gradient
            for module in self.modules():
                if isinstance(module, RecurrentAttention):
                    module.blend.requires_grad_(False)

    def forward(self, image: Tensor, keep_measured: Callable[[Tensor], Tensor]) -> Tensor:
        states: list[State | None] = [None] * len(self.units)
        for _ in range(self.iterations):
            folded, estimates = self._fold(image), []
            for index, unit in enumerate(self.units):
                output, states[index] = unit(folded, states[index])
                image = self._accept(output, image, keep_measured)
                folded = self._fold(image)
                estimates.append(folded)
            image = self._accept(self.fuse(torch.cat(estimates, 1)), image, keep_measured)
        return image

    def _fold(self, image: Tensor) -> Tensor:
        return channels_last(functional.pixel_unshuffle(pad_to_multiple(to_channels(image), self.multiple), self.patch))

    def _accept(self, output: Tensor, image: Tensor, keep_measured: Callable[[Tensor], Tensor]) -> Tensor:
        """Turn a network output into the estimate that follows `image`."""
        height, width = image.shape[-2:]
        estimate = to_complex(functional.pixel_shuffle(output, self.patch)[..., :height, :width])
        with without_autocast(image.device):
            return keep_measured(image + estimate if self.residual else estimate)
