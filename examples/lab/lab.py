"""A lab's own methods, parts of a fit, sampling and reader. Run from here: mrirecon -cd conf experiment=ours"""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch

import mrirecon


@dataclass(frozen=True)
class Landweber:
    """Gradient descent on the data term, with a pull towards zero."""

    tunable: ClassVar = ("weight",)

    rounds: int
    rate: float = 0.8
    weight: float = 0.001

    def reconstruct(self, measured, progress):
        data = mrirecon.DataTerm(measured)
        image = data.zero_filled
        for done in range(self.rounds):
            gradient = data.gradient(image) + self.weight * image
            image = image - self.rate * gradient / (data.largest_eigenvalue + self.weight)
            progress(done + 1, self.rounds, None)
        return image


class Cascade(torch.nn.Module):
    """Gradient steps on the data term, with a small learned correction after each."""

    def __init__(self, stages: int = 4, width: int = 16):
        super().__init__()
        self.stages = torch.nn.ModuleList(
            torch.nn.Sequential(
                torch.nn.Conv2d(2, width, 3, padding=1), torch.nn.ReLU(), torch.nn.Conv2d(width, 2, 3, padding=1)
            )
            for _ in range(stages)
        )

    def forward(self, measured):
        data = mrirecon.DataTerm(measured)
        image = data.zero_filled
        for stage in self.stages:
            image = image + 0.1 * torch.complex(*stage(torch.stack([image.real, image.imag])))
            image = image - data.gradient(image) / data.largest_eigenvalue
        return image


class Gabor(torch.nn.Module):
    """An MLP whose activation is a Gabor wavelet: a sine under a Gaussian."""

    def __init__(self, inputs: int, outputs: int, width: int = 64, frequency: float = 10, spread: float = 2):
        super().__init__()
        self.hidden = torch.nn.ModuleList(torch.nn.Linear(size, width) for size in (inputs, width, width))
        self.last, self.frequency, self.spread = torch.nn.Linear(width, outputs), frequency, spread

    def forward(self, points):
        for layer in self.hidden:
            points = layer(points)
            points = torch.sin(self.frequency * points) * torch.exp(-((self.spread * points) ** 2).clamp(max=20))
        return self.last(points)


def curvature(image, weight: float = 0.001):
    """The L1 norm of the second differences along each axis."""
    return weight * sum(image.diff(n=2, dim=axis).abs().sum() for axis in range(image.ndim))


@dataclass(frozen=True)
class DenserCentre:
    """Whole lines at random, more of them near the centre, of which `acs` are always taken."""

    R: float
    acs: int

    def mask(self, shape, seed):
        distance = np.abs(np.arange(shape[-1]) - (shape[-1] - 1) / 2)
        rank = np.random.default_rng(seed).random(shape[-1]) * distance * (distance > self.acs / 2)
        return rank <= np.quantile(rank, 1 / self.R)


@dataclass(frozen=True)
class ConsoleFiles:
    """Files that hold nothing but complex k-space, as (slice, coil, y, x)."""

    pattern: ClassVar = "*.raw"

    coils: int
    size: int

    def read(self, path: Path):
        values = np.fromfile(path, np.complex64)
        if values.size % (self.coils * self.size**2):
            raise mrirecon.DataError(f"it is not made of slices with {self.coils} coils. Check dataset.coils and size.")
        slices = values.reshape(-1, self.coils, self.size, self.size)
        return [mrirecon.Measurement(kspace, kspace.shape[1:], mask=kspace.any(0)) for kspace in slices]
