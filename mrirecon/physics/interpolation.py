"""Separable resampling of regular grids, as one small matrix product an axis."""

from collections.abc import Sequence

import torch
from torch import Tensor


def along_axes(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes of `array` by its own matrix `(new size, old size)`."""
    for axis, matrix in enumerate(matrices, start=array.ndim - len(matrices)):
        matrix = matrix.to(array)
        if axis == array.ndim - 1:
            array = array @ matrix.T
        else:
            array = (matrix @ array.flatten(axis + 1)).unflatten(-1, array.shape[axis + 1 :])
    return array


def axis_coordinates(size: int) -> Tensor:
    """Pixel centres, in float64, where the field of view spans -1 to 1 and index `size // 2` lies at 0."""
    return (torch.arange(size, dtype=torch.float64) - size // 2) * (2 / size)


def grid_coordinates(shape: Sequence[int]) -> Tensor:
    """`axis_coordinates` for every pixel, `(*shape, axis)`."""
    return torch.stack(torch.meshgrid(*map(axis_coordinates, shape), indexing="ij"), -1)


def periodic_cubic_matrix(old: int, new: int) -> Tensor:
    """Keys' cubic interpolation from `old` to `new` pixels over one periodic field of view."""
    gap = axis_coordinates(new)[:, None] - axis_coordinates(old)
    distance = ((gap + 1) % 2 - 1).abs() * old / 2
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    return torch.where(distance < 1, near, far * (distance < 2)).float()
