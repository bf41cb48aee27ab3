"""Locally low rank (LLR; Trzasko and Manduca, 2011): the few curves along time that the pixels of a block share."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

_SHIFTS = (0.7548776662, 0.5698402910)  # the R2 sequence, whose points cover a square evenly


@dataclass(frozen=True)
class Blocks:
    """A tiling of images `(frame, ..., y, x)` by squares, each of which is a Casorati matrix `(frame, pixel)`."""

    shape: tuple[int, ...]
    side: int
    shift: tuple[int, int]

    @classmethod
    def at(cls, shape: tuple[int, ...], side: int, step: int) -> Blocks:
        """Each step has a shift of its own, so that no pattern of blocks remains (cycle spinning)."""
        rows, columns = (int(step * share % 1 * side) for share in _SHIFTS)
        return cls(tuple(shape), side, (rows, columns))

    def split(self, images: Tensor) -> Tensor:
        """`(block, frame, pixel)`."""
        (top, left), (rows, columns), side = self.shift, self._counts, self.side
        margins = (left, columns * side - left - self.shape[-1], top, rows * side - top - self.shape[-2])
        squares = functional.pad(images, margins).reshape(len(images), -1, rows, side, columns, side)
        return squares.permute(1, 2, 4, 0, 3, 5).reshape(-1, len(images), side**2)

    def join(self, matrices: Tensor) -> Tensor:
        (top, left), (rows, columns), side = self.shift, self._counts, self.side
        squares = matrices.reshape(-1, rows, columns, self.shape[0], side, side).permute(3, 0, 1, 4, 2, 5)
        padded = squares.reshape(*self.shape[:-2], rows * side, columns * side)
        return padded[..., top : top + self.shape[-2], left : left + self.shape[-1]]

    @property
    def _counts(self) -> list[int]:
        return [-(-(size + shift) // self.side) for size, shift in zip(self.shape[-2:], self.shift, strict=True)]


@dataclass(frozen=True)
class TemporalBasis:
    """The principal components along time of each block of a series.

    Attributes:
        curves: `(block, frame, component)`, orthonormal.
        sizes: `(block, component)`, the singular values over the block's side: what a typical pixel holds of each.
    """

    blocks: Blocks
    curves: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, images: Tensor, side: int, step: int) -> TemporalBasis:
        blocks = Blocks.at(images.shape, side, step)
        matrices = blocks.split(images.detach())
        # Small Hermitian matrices are a CPU's work, and not every device can decompose them.
        energies, curves = torch.linalg.eigh((matrices @ matrices.mH).cpu().nan_to_num_(0, 0, 0))
        return cls(blocks, curves.to(images.device), (energies.clamp_min(1e-24).sqrt() / side).to(images.device))

    def filter(self, factors: Tensor) -> TemporalFilter:
        """The filter with these `factors` on the components."""
        return TemporalFilter(self.blocks, (self.curves * factors[:, None]) @ self.curves.mH)

    def shrinkage(self, threshold: float, power: float = 1) -> TemporalFilter:
        """Singular value thresholding. Power 1 is soft; 2, the garrote, takes less from the large values."""
        return self.filter((1 - (threshold / self.sizes) ** power).clamp_min(0))


@dataclass(frozen=True)
class TemporalFilter:
    """A linear map along time, with a matrix `(frame, frame)` for each block."""

    blocks: Blocks
    matrices: Tensor

    def __call__(self, images: Tensor) -> Tensor:
        return self.blocks.join(self.matrices @ self.blocks.split(images))
