"""The learned part of `method=auto`: a small U-Net with a memory, which decides each step of the iteration."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.core.precision import without_autocast
from mrirecon.networks.image_layers import (
    channels_last,
    convolution,
    full_precision,
    pad_to_multiple,
    to_complex,
    zeroed,
)
from mrirecon.physics.series.motion import gaussian_blur

# Chosen by trial, and now fixed by the weights of the shipped prior, which was trained with them.
FACTS = 7
_EMBEDDING = 32
_PATCH = 2  # squares of pixels are folded into channels, so no convolution runs at full resolution
_BLUR = 3.0  # in pixels
# In units of the error. Unbounded, the network would ring at edges far brighter than those it was trained on.
_INPUT_KNEE, _MOST_OUTPUT = 8.0, 8.0
_MOST_LOG_UNIT = 3  # bounds the logarithm of the learned factor on that unit
_MOST_GATE = 2  # on the data's correction, so that an untrained network takes it exactly once
_MOST_FEATURE = 8  # bounds the memory, which is fed back at every step
_UNCERTAINTY_CHANNELS, _USUAL_LOG_ERROR = 16, -4.0
_MEMORY_DIVISOR, _CONTEXT_DIVISOR = 2, 2  # scale the memory and the brightness, which enter together


class _Block(nn.Module):
    """A residual block whose thresholds follow the facts of the scan."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.second = zeroed(nn.Conv2d(channels, channels, 3, padding=1, bias=False))
        self.shift = zeroed(nn.Linear(_EMBEDDING, channels))

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        shift = self.shift(embedding)
        if len(shift) == 1:  # as the convolution's bias it costs nothing
            hidden = functional.conv2d(features, self.first.weight, shift[0], padding=1)
        else:
            hidden = self.first(features).add_(shift[..., None, None])
        return self.second(hidden.relu_()).add_(features)


class RecurrentPrior(nn.Module):
    """One step: from the estimate and what the data ask of it, the next estimate.

    The step is the data's correction and the last move, each gated patch by patch, plus a term of the network's own.
    The image's smooth phase is taken out first, so the result does not depend on it. Level l has `channels[l]`
    channels at 1 / 2^(l + 1) of the size. With `uncertainty` it also tells how far off each pixel is likely to be.
    """

    def __init__(self, channels: Sequence[int], uncertainty: bool = True, more_pulls: int = 0) -> None:
        super().__init__()
        self.channels = list(channels)
        self.embed = nn.Sequential(
            nn.Linear(FACTS, _EMBEDDING), nn.SiLU(), nn.Linear(_EMBEDDING, _EMBEDDING), nn.SiLU()
        )
        self.log_unit = zeroed(nn.Linear(_EMBEDDING, 1))
        self.stem = convolution(2 * (4 + more_pulls) * _PATCH**2, channels[0])
        self.recall = nn.Conv2d(channels[0] + 1, channels[0], 1, bias=False)
        self.encoder = nn.ModuleList(map(_Block, channels))
        self.decoder = nn.ModuleList(map(_Block, channels[:-1]))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2, bias=False) for fine, coarse in pairwise(channels))
        self.up = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1, bias=False) for fine, coarse in pairwise(channels))
        self.head = zeroed(convolution(channels[0], (4 + more_pulls) * _PATCH**2))
        layers = (
            convolution(channels[0], _UNCERTAINTY_CHANNELS),
            nn.ReLU(),
            zeroed(convolution(_UNCERTAINTY_CHANNELS, _PATCH**2)),
        )
        self.doubt = nn.Sequential(*layers) if uncertainty else None  # the uncertainty head, by its stored name
        for weight in self.parameters():
            weight.data = channels_last(weight.data) if weight.ndim == 4 else weight.data

    def forward(
        self, image: Tensor, pulls: Tensor, memory: Tensor, facts: Tensor, unit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next estimate and the next memory.

        Args:
            image: the estimate, complex `(batch, y, x)`.
            pulls: complex `(batch, pull, y, x)`: the data's correction, their descent direction, the last move, and
                any more that it was made for. Those are gated as the last move is.
            memory: from the last step, or `blank_memory`.
            facts: `(batch, FACTS)`.
            unit: `(batch,)`, roughly the size of the estimate's errors.
        """
        height, width = image.shape[-2:]
        with without_autocast(image.device):
            embedding = self.embed(facts)
            unit = (unit * self.log_unit(embedding)[:, 0].clamp(-_MOST_LOG_UNIT, _MOST_LOG_UNIT).exp())[:, None, None]
        corrected = image + pulls[:, 0]
        smooth = blur(corrected)
        turn = torch.where(smooth.detach() == 0, 1, smooth.detach().sgn())
        brightness = (smooth.detach() * turn.conj()).real
        # Only differences enter, as bfloat16 would round faint errors away from the image itself.
        features = self._stem(corrected - smooth, pulls, turn.conj() * unit.reciprocal())
        context = functional.avg_pool2d(self._pad(torch.asinh(brightness / unit)[:, None] / _CONTEXT_DIVISOR), _PATCH)
        recalled = torch.cat([item.to(features.dtype).permute(0, 2, 3, 1) for item in (memory, context)], -1)
        features = features + self.recall(recalled.permute(0, 3, 1, 2))
        features = self._u_net(features, embedding)
        output = full_precision(functional.pixel_shuffle(self.head(features), _PATCH)[..., :height, :width])
        own = to_complex((output[:, :2] / _MOST_OUTPUT).tanh()) * (turn * (_MOST_OUTPUT * unit))
        step = _MOST_GATE * output[:, 2].sigmoid() * pulls[:, 0] + output[:, 3].tanh() * pulls[:, 2] + own
        for more in range(3, pulls.shape[1]):
            step = step + output[:, more + 1].tanh() * pulls[:, more]
        return image + step, functional.hardtanh(features, -_MOST_FEATURE, _MOST_FEATURE) / _MEMORY_DIVISOR

    def log_error(self, memory: Tensor, shape: Sequence[int]) -> Tensor:
        """`(batch, y, x)`: the logarithm of the magnitude's expected error, after the step that left this memory."""
        assert self.doubt is not None
        output = full_precision(functional.pixel_shuffle(self.doubt(memory), _PATCH))
        return output[:, 0, : shape[-2], : shape[-1]] + _USUAL_LOG_ERROR

    def blank_memory(self, image: Tensor) -> Tensor:
        height, width = self._pad(image.real[:, None]).shape[-2:]
        return channels_last(image.real.new_zeros(len(image), self.channels[0], height // _PATCH, width // _PATCH))

    def shared(self, features: Tensor, level: int) -> Tensor:
        """What the images of a batch tell each other at this level, which for slices is nothing."""
        return features

    def _stem(self, detail: Tensor, pulls: Tensor, factor: Tensor) -> Tensor:
        """The first features. Their inputs are several times as large, and are let go here."""
        parts = torch.view_as_real(torch.cat([detail[:, None], pulls], 1) * factor[:, None])
        return self.stem(self._fold(parts * (1 + parts.square() / _INPUT_KNEE**2).rsqrt().sqrt()))

    def _u_net(self, features: Tensor, embedding: Tensor) -> Tensor:
        skipped = []
        for level, block in enumerate(self.encoder):
            features = self.shared(block(self.down[level - 1](features) if level else features, embedding), level)
            skipped.append(features)
        for level in reversed(range(len(self.up))):
            features = self.decoder[level](_unfold(self.up[level](features)) + skipped[level], embedding)
        return features

    def _pad(self, images: Tensor) -> Tensor:
        return pad_to_multiple(images, _PATCH * 2 ** len(self.down))

    def _fold(self, parts: Tensor) -> Tensor:
        """`pixel_unshuffle` of `(batch, input, y, x, real and imaginary)`, straight into the layout of convolutions."""
        padded = self._pad(parts.permute(0, 1, 4, 2, 3).flatten(0, 1)).unflatten(0, parts.shape[:2])
        patches = padded.unflatten(-1, (-1, _PATCH)).unflatten(-3, (-1, _PATCH))
        return patches.permute(0, 3, 5, 1, 2, 4, 6).flatten(3).permute(0, 3, 1, 2)


def _unfold(features: Tensor) -> Tensor:
    """Four times fewer channels at twice the size, moving whole runs of channels."""
    batch, channels, height, width = features.shape
    squares = features.permute(0, 2, 3, 1).reshape(batch, height, width, 2, channels // 2).transpose(2, 3)
    return squares.reshape(batch, 2 * height, 2 * width, channels // 4).permute(0, 3, 1, 2)


def blur(images: Tensor) -> Tensor:
    return gaussian_blur(images, _BLUR)
