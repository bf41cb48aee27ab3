"""Small pieces that the image-to-image networks have in common."""

from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

Layer = TypeVar("Layer", bound=nn.Module)


def to_channels(image: Tensor) -> Tensor:
    """Complex (batch, y, x) to real (batch, 2, y, x): the real part, then the imaginary one."""
    return torch.view_as_real(image.resolve_conj()).permute(0, 3, 1, 2)


def to_complex(channels: Tensor) -> Tensor:
    """The inverse of `to_channels`, in single precision at least."""
    return torch.complex(*full_precision(channels).unbind(1))


def full_precision(values: Tensor) -> Tensor:
    """Raise half precision to float32, and leave float32 and float64 alone."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def channels_last(images: Tensor) -> Tensor:
    """The memory layout in which convolutions are fastest. The axes stay (batch, channel, y, x)."""
    return images.contiguous(memory_format=torch.channels_last)


def pad_to_multiple(images: Tensor, multiple: int, at_least: int = 1) -> Tensor:
    """Repeat the last row and column until both sides are multiples of `multiple`. `[..., :y, :x]` undoes it."""
    height, width = images.shape[-2:]
    rows, columns = (-(-max(side, at_least) // multiple) * multiple - side for side in (height, width))
    return functional.pad(images, (0, columns, 0, rows), mode="replicate") if rows or columns else images


def convolution(in_channels: int, out_channels: int, kernel_size: int = 3) -> nn.Conv2d:
    """A zero-padded convolution that keeps the image size."""
    return nn.Conv2d(in_channels, out_channels, kernel_size, padding=kernel_size // 2)


def group_norm(channels: int, groups: int) -> nn.GroupNorm:
    """Group normalisation with the most groups, up to `groups`, that divide the channels evenly."""
    count = max(count for count in range(1, max(groups, 1) + 1) if channels % count == 0)
    return nn.GroupNorm(count, channels, eps=1e-6)


def zeroed(layer: Layer) -> Layer:
    """Set a layer's parameters to zero, so that the residual branch it ends starts by adding nothing."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class SelfAttention(nn.Module):
    """Multi-head self-attention: softmax(QKᵀ / √d) V, then a linear map. (batch, token, channel) in and out."""

    def __init__(self, channels: int, heads: int) -> None:
        super().__init__()
        if channels % heads:
            raise ValueError(f"{heads} attention heads cannot share {channels} channels evenly.")
        self.heads = heads
        self.query_key_value = nn.Linear(channels, 3 * channels)
        self.output = nn.Linear(channels, channels)

    def forward(self, tokens: Tensor) -> Tensor:
        query, key, value = self.query_key_value(tokens).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        return self.output(functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))
