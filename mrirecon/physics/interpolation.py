"""Separable resampling of regular grids, as one small matrix product an axis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrirecon.core.precision import without_autocast


def along_axes(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes of `array` by its own matrix `(new size, old size)`."""
    steps = list(enumerate(matrices, start=array.ndim - len(matrices)))
    grows = matrices[-1].shape[0] > matrices[-1].shape[1]
    for axis, matrix in reversed(steps) if grows else steps:  # the last axis is taken while the array is small
        if axis == array.ndim - 1:
            array = array @ matrix.to(array).T
        elif array.is_complex() and not matrix.is_complex():  # half the work of a complex product
            parts = torch.view_as_real(array.resolve_conj())
            with without_autocast(array.device):
                product = matrix.to(parts) @ parts.flatten(axis + 1)
            array = torch.view_as_complex(product.unflatten(-1, parts.shape[axis + 1 :]))
        else:
            array = (matrix.to(array) @ array.flatten(axis + 1)).unflatten(-1, array.shape[axis + 1 :])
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
