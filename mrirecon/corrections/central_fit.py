"""Gaussian-process fit of central k-space: how well a few hundred samples agree with any object within a box.

The object is taken to be white noise in that box, which makes the samples a Gaussian process whose covariance is a
product of sincs. No image is formed, so this serves readouts of any shape, in 2D and 3D.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_NUGGETS = torch.logspace(-7, 0, 15, dtype=torch.float64)  # the shares of a sample's variance that may be error


@dataclass(frozen=True)
class CentralFit:
    """A Gaussian process fitted to the central samples of k-space.

    Attributes:
        gaps: `(sample, sample, axis)`, the differences of the positions, times the box's width.
        modes, variances: the eigenvectors and eigenvalues of the covariance, with the likeliest error added.
        values: `(sample, column)`, the real and imaginary parts of each coil.
        cost: the negative log likelihood of a value, up to a constant.
    """

    gaps: Tensor
    width: float
    modes: Tensor
    variances: Tensor
    values: Tensor
    cost: float

    @classmethod
    def of(cls, points: Tensor, values: Tensor, width: float, least_error: float = 0) -> CentralFit:
        """Fit it. `points` are `(sample, axis)` in cycles per field of view, and `width` is in fields of view."""
        gaps = (points[:, None] - points) * width
        spectrum, modes = torch.linalg.eigh(gaps.sinc().prod(-1))
        variances = spectrum.clamp_min(0) + _NUGGETS.clamp_min(least_error)[:, None]
        costs = ((modes.T @ values).square().mean(1) / variances).mean(1).log() + variances.log().mean(1)
        return cls(gaps, width, modes, variances=variances[costs.argmin()], values=values, cost=float(costs.min()) / 2)

    def whitened(self, values: Tensor) -> Tensor:
        """Whitened values `(..., sample, column)`: independent and equal under the model."""
        return self.modes.T @ values / self.variances.sqrt()[:, None]

    def slopes(self) -> Tensor:
        """The gradient of the fitted k-space at each sample, `(axis, sample, column)`."""
        weights = self.modes @ (self.modes.T @ self.values / self.variances[:, None])
        sincs = self.gaps.sinc()
        rises = ((torch.pi * self.gaps).cos() - sincs) / self.gaps.where(self.gaps.abs() > 1e-7, torch.inf)
        axes = range(sincs.shape[-1])
        kernels = (rises[..., axis] * sincs[..., [other for other in axes if other != axis]].prod(-1) for axis in axes)
        return self.width * torch.stack([kernel @ weights for kernel in kernels])


def as_columns(kspace: Tensor) -> Tensor:
    """k-space `(..., coil, sample)` as the `values` of a fit."""
    return torch.view_as_real(kspace.mT.contiguous()).flatten(-2).double()
