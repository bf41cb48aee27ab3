"""Polynomial coil sensitivity maps, as in JSENSE, with complex coefficients to fit."""

import torch
from torch import Tensor, nn

from mrirecon.physics.interpolation import along_axes, axis_coordinates
from mrirecon.physics.regularisers import to_parts


class CoilPolynomials(nn.Module):
    """Polynomial coil maps: each is Σ c[i, j] pᵢ(y) pⱼ(x) for i and j below `order`.

    Without `start`, p are IMJENSE's monomials, and c starts at random. With it, the polynomial is a correction to
    those maps that starts at zero, in Chebyshev's basis with the high degrees damped. The maps have unit norm.
    """

    def __init__(self, coils: int, shape: tuple[int, ...], order: int, start: Tensor | None = None) -> None:
        super().__init__()
        degrees, size = torch.arange(order), (2, coils, *[order] * len(shape))
        lines = [axis_coordinates(length)[:, None] for length in shape]
        self.bases = [
            (line**degrees if start is None else torch.cos(degrees * line.acos()) / (1 + (degrees / 3) ** 2)).float()
            for line in lines
        ]
        self.coefficients = nn.Parameter(torch.randn(size) if start is None else torch.zeros(size))
        self.start = None if start is None else to_parts(start)
        self.support = 1 if start is None else (start != 0).any(0)

    def forward(self) -> Tensor:
        self.bases = [basis.to(self.coefficients.device) for basis in self.bases]
        parts = along_axes(self.coefficients, self.bases)
        if self.start is not None:
            parts = (parts + self.start) * self.support
        return torch.complex(*(parts * (parts.square().sum((0, 1)) + 1e-12).rsqrt()))
