"""The data sets whose k-space is simulated: the demos, a phantom, and the user's images."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from mrirecon.data.formats.images.scans import open_images
from mrirecon.data.formats.images.stack import ImageStack
from mrirecon.data.simulation import Simulation
from mrirecon.data.source import Source, SourceInfo

ASSETS = Path(__file__).parents[1] / "assets"

# The 3D Shepp-Logan head, with Toft's contrasts: value, half-axes (x, y, z), centre (x, y, z), turn in degrees.
_ELLIPSOIDS = (
    (1.0, (0.69, 0.92, 0.81), (0, 0, 0), 0),
    (-0.8, (0.6624, 0.874, 0.78), (0, -0.0184, 0), 0),
    (-0.2, (0.11, 0.31, 0.22), (0.22, 0, 0), -18),
    (-0.2, (0.16, 0.41, 0.28), (-0.22, 0, 0), 18),
    (0.1, (0.21, 0.25, 0.41), (0, 0.35, 0), 0),
    (0.1, (0.046, 0.046, 0.05), (0, 0.1, 0), 0),
    (0.1, (0.046, 0.046, 0.05), (0, -0.1, 0), 0),
    (0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0), 0),
    (0.1, (0.023, 0.023, 0.02), (0, -0.606, 0), 0),
    (0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0), 0),
)


@dataclass(frozen=True)
class Images(Simulation):
    """NIfTI files and DICOM series."""

    path: str | None = None

    def open(self) -> list[Source]:
        return self.sources(open_images(self.path))


@dataclass(frozen=True)
class Demo(Simulation):
    """Forty axial slices of the Colin27 T1 image."""

    def open(self) -> list[Source]:
        return self.sources(open_images(str(ASSETS / "colin27.nii.gz")))


@dataclass(frozen=True)
class DemoCine(Simulation):
    """Twenty cardiac phases of one short-axis slice, from the Sunnybrook Cardiac Data."""

    def open(self) -> list[Source]:
        return self.sources(open_images(str(ASSETS / "cine.nii.gz")))


@dataclass(frozen=True)
class Phantom(Simulation):
    """Forty slices through the Shepp-Logan head."""

    def open(self) -> list[Source]:
        sizes = self.image_size or 256
        if isinstance(sizes, int) and self.volume and self.image_size:
            return replace(self, image_size=[sizes] * 3).open()
        return self.sources([_PhantomStack(sizes if isinstance(sizes, int) else max(sizes))])


class _PhantomStack(ImageStack):
    def __init__(self, size: int) -> None:
        self.size = size
        self.info = SourceInfo("phantom", "phantom", 40, simulated=True)

    def read(self, index: int) -> torch.Tensor:
        """There is no file to guard against."""
        return torch.from_numpy(self.load(index)).float()

    def load(self, index: int) -> np.ndarray:
        line = (np.arange(self.size) - self.size // 2) * 2 / self.size
        x, y, z = line[None], -line[:, None], 1.4 * (index / self.info.count - 0.5)
        image = np.zeros((self.size, self.size))
        for value, (a, b, c), (x0, y0, z0), degrees in _ELLIPSOIDS:
            cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
            u, v = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
            image += value * ((u / a) ** 2 + (v / b) ** 2 + ((z - z0) / c) ** 2 <= 1)
        return image.clip(0)
