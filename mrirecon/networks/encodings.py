"""Positional and Fourier-feature encodings, which turn coordinates in [-1, 1] into the inputs of an MLP."""

import math

import torch
from torch import Tensor, nn


class Encoding(nn.Module):
    """The identity encoding. Subclasses work in the points' precision, so pass float64 for high frequencies."""

    def __init__(self, dimensions: int) -> None:
        super().__init__()
        self.width = dimensions

    def forward(self, points: Tensor) -> Tensor:
        return points


class PositionalEncoding(Encoding):
    """NeRF's positional encoding: v, then cos(2ˡπv) and sin(2ˡπv) for l below `bands` along each axis."""

    def __init__(self, dimensions: int, bands: int) -> None:
        super().__init__(dimensions * (1 + 2 * bands))
        self.dimensions, self.bands = dimensions, bands

    def forward(self, points: Tensor) -> Tensor:
        angles = points[..., None] * (
            math.pi * 2.0 ** torch.arange(self.bands, dtype=points.dtype, device=points.device)
        )
        return torch.cat([points, torch.stack([angles.cos(), angles.sin()], -1).flatten(-3)], -1)

    def cycles(self) -> Tensor:
        """Each output's frequency in cycles per field of view."""
        bands = (2.0 ** torch.arange(self.bands)).repeat_interleave(2).repeat(self.dimensions)
        return torch.cat([torch.zeros(self.dimensions), bands])


class GaussianEncoding(Encoding):
    """Fourier features (Tancik et al., 2020): cos and sin of 2π b·v for v in [0, 1] and b drawn from N(0, scale²)."""

    frequencies: Tensor

    def __init__(self, dimensions: int, features: int, scale: float) -> None:
        super().__init__(features // 2 * 2)
        self.register_buffer("frequencies", torch.randn(dimensions, features // 2) * scale)

    def forward(self, points: Tensor) -> Tensor:
        angles = math.pi * (points + 1) @ self.frequencies.to(points.device).to(points.dtype)
        return torch.cat([angles.cos(), angles.sin()], -1)
