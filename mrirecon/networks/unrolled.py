"""Model-based unrolled networks: a learned denoiser in turns with a least-squares step to the data (MoDL)."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from mrirecon.core.precision import without_autocast
from mrirecon.networks.batch_norm import JointBatchNorm
from mrirecon.networks.image_layers import channels_last, to_channels, to_complex, zeroed
from mrirecon.physics.operators import DataTerm, inner
from mrirecon.physics.solvers import conjugate_gradient, iterate

_FIRST_WEIGHT, _LEAST_WEIGHT = 0.05, 1e-4  # λ; both papers start it at the former
_BLOCK_SCALE, _FIRST_SPREAD = 0.1, 0.05  # of ZS-SSL's residual blocks, and of its first weights


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


class PlainDenoiser(nn.Module):
    """MoDL's denoiser: the image plus a stack of convolutions. With `neutral` it starts by adding nothing."""

    def __init__(self, layers: int, width: int, batch_norm: bool, neutral: bool) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for inputs, outputs in pairwise([2, *[width] * (layers - 1), 2]):
            nn.init.xavier_uniform_((last := _convolution(inputs, outputs)).weight)
            self.layers.extend([last, *([JointBatchNorm(outputs)] if batch_norm else []), nn.ReLU()])
        del self.layers[-1]
        if neutral:
            zeroed(self.layers[-1])

    def forward(self, images: Tensor) -> Tensor:
        return images + self.layers(images)


class ResNetDenoiser(nn.Module):
    """ZS-SSL's ResNet. Each block uses one kernel twice, as the authors' code and their count of parameters have it.

    With `neutral` it is added to the image, and starts by adding nothing.
    """

    def __init__(self, blocks: int, width: int, neutral: bool) -> None:
        super().__init__()
        self.neutral = neutral
        self.first, self.last, self.output = _convolution(2, width), _convolution(width, width), _convolution(width, 2)
        self.blocks = nn.ModuleList(_convolution(width, width) for _ in range(blocks))
        for weight in self.parameters():
            nn.init.kaiming_normal_(weight) if neutral else nn.init.normal_(weight, std=_FIRST_SPREAD)
        if neutral:
            zeroed(self.output)

    def forward(self, images: Tensor) -> Tensor:
        features = start = self.first(images)
        for block in self.blocks:
            features = features.add(block(block(features).relu_()), alpha=_BLOCK_SCALE)
        found = self.output(self.last(features) + start)
        return images + found if self.neutral else found


class Unrolled(nn.Module):
    """z = D(x), then x = (AᴴWA + λ)⁻¹(AᴴWy + λz), `unrolls` times with the same D and a learned λ.

    Each solve takes `iterations` of conjugate gradients: from zero as published, or with `warm` from z. A warm
    one is far from exact, so its gradient is taken through its iterations.
    """

    def __init__(self, denoiser: nn.Module, unrolls: int, iterations: int, warm: bool) -> None:
        super().__init__()
        self.denoiser, self.unrolls, self.iterations, self.warm = denoiser, unrolls, iterations, warm
        self.weight = nn.Parameter(torch.tensor(_FIRST_WEIGHT))

    def forward(self, image: Tensor, data: DataTerm) -> Tensor:
        for _ in range(self.unrolls):
            denoised = to_complex(self.denoiser(channels_last(to_channels(image[None]))))[0]
            with without_autocast(image.device):
                if self.warm:
                    image = denoised - _solved(data, self.weight, data.gradient(denoised), self.iterations)
                else:
                    image = _DataConsistency.apply(denoised, self.weight, data, self.iterations)
        return image

    @torch.no_grad()
    def project(self) -> None:
        self.weight.clamp_(min=_LEAST_WEIGHT)


def _solved(data: DataTerm, weight: Tensor, right: Tensor, iterations: int) -> Tensor:
    return iterate(conjugate_gradient(lambda image: data.operator.normal(image) + weight * image, right), iterations)


class _DataConsistency(torch.autograd.Function):
    """The least-squares step, whose gradient is another such solve (section III-C of Aggarwal et al.)."""

    @staticmethod
    def forward(context: Any, anchor: Tensor, weight: Tensor, data: DataTerm, iterations: int) -> Tensor:
        image = _solved(data, weight, data.zero_filled + weight * anchor, iterations)
        context.data, context.iterations = data, iterations
        context.save_for_backward(anchor - image, weight)
        return image

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        gap, weight = context.saved_tensors
        solved = _solved(context.data, weight, gradient.resolve_conj(), context.iterations)
        return weight * solved, inner(solved, gap), None, None
