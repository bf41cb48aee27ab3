"""Pixel and ensemble fields, which are no network of their own: free pixels, and the mean of several fields."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrirecon.networks.fields import Field, GridDesign, sample_grid
from mrirecon.physics.interpolation import grid_coordinates


class PixelField(Field):
    """Free pixels, with linear interpolation between them: the control for every coordinate network."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.design = GridDesign(shape, levels=1)
        self.parts = nn.Parameter(torch.zeros(2, *shape))

    @classmethod
    def of(cls, image: Tensor) -> "PixelField":
        field = cls(tuple(image.shape))
        field.parts.data = torch.view_as_real(image.detach()).movedim(-1, 0).contiguous()
        return field

    def forward(self, points: Tensor) -> Tensor:
        return torch.complex(*sample_grid(self.parts, points)).reshape(points.shape[:-1])

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        if shape is None or shape == self.design.shape:
            return torch.complex(*self.parts)
        return self(grid_coordinates(shape))


class MeanField(Field):
    """The mean of an ensemble's fields, which all have one design."""

    def __init__(self, members: Sequence[Field]) -> None:
        super().__init__()
        self.design, self.members = members[0].design, nn.ModuleList(members)

    def forward(self, points: Tensor) -> Tensor:
        return torch.stack([member(points) for member in self.members]).mean(0)

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        return torch.stack([member.draw(shape) for member in self.members]).mean(0)  # type: ignore[operator]
