"""DC offset: a constant that each receiver adds to its samples, which makes a bright dot in the middle of the image.

Where the receiver's phase alternates from line to line, so does the constant, and the dot lies at the edge.
"""

import itertools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.physics.operators import fourier_operator

# Chosen by trial. All but the last compare energies.
_LEAST_SIGNIFICANCE = 25  # of the dot, over the mean pixel of the outer samples' image
_LEAST_CONTRAST = 2.5  # over the brightest other pixel of that
_MOST_SIZE = 0.1  # of the strongest sample. A larger constant is a point in the object


@dataclass(frozen=True)
class ReceiverOffset:
    """Each coil's offset, which is taken off the measurement that it is called with.

    Attributes:
        alternating: for each axis of the samples, whether its sign alternates along that.
        size: its norm over that of an outer sample.
    """

    values: Tensor
    alternating: tuple[bool, ...]
    size: float = 0

    def __call__(self, measured: Measurement) -> Measurement:
        pattern = _signs(measured.kspace.shape[1:], self.alternating) * (1 if measured.mask is None else measured.mask)
        return replace(measured, kspace=measured.kspace - self.values.view(-1, *[1] * pattern.ndim) * pattern)


def estimate_offset(measured: Measurement) -> ReceiverOffset | None:
    """From the outer half of the samples, where the object has little signal. None unless it stands out there."""
    outer, kspace = _outer(measured), measured.kspace
    scale, count = float(torch.view_as_real(kspace).abs().max()), int(outer.sum())
    if not count:
        return None
    corners = list(itertools.product((0, 1), repeat=outer.ndim))
    sums, energy = torch.zeros(len(kspace), len(corners), dtype=kspace.dtype), 0.0
    for number, coil in enumerate(kspace):
        values = coil * (outer / scale)
        sums[number] = torch.stack([values[tuple(slice(first, None, 2) for first in at)].sum() for at in corners])
        energy += float(torch.view_as_real(values).square().sum())
    patterns = torch.tensor(corners if measured.mask is not None else [(0, 0), (1, 0)])
    totals = sums @ ((-1.0) ** (torch.tensor(corners) @ patterns.T)).to(sums)
    best = int(totals.norm(dim=0).argmax())
    dot, mean = float(totals[:, best].norm()) ** 2, totals[:, best] / count
    if not dot > _LEAST_SIGNIFICANCE * energy or mean.abs().max() > _MOST_SIZE:
        return None
    found = ReceiverOffset(scale * mean, tuple(patterns[best].bool().tolist()), (dot / count / energy) ** 0.5)
    fourier, rest = fourier_operator(measured, density_weighted=False), found(measured).kspace
    others = sum(fourier.adjoint(coil * (outer / scale)).abs().square() for coil in rest)
    return found if dot > _LEAST_CONTRAST * float(others.max()) * others.numel() else None  # type: ignore[union-attr]


def _signs(shape: torch.Size, alternating: tuple[bool, ...]) -> Tensor:
    signs = torch.ones(())
    for size, alternates in zip(shape, alternating, strict=True):
        signs = signs[..., None] * (-1.0 if alternates else 1.0) ** torch.arange(size)
    return signs


def _outer(measured: Measurement) -> Tensor:
    if measured.mask is None:
        assert measured.trajectory is not None
        return (radii := measured.trajectory.norm(dim=-1)) > radii.median()
    radii = torch.zeros(())
    for size in measured.shape:
        radii = radii[..., None] + ((torch.arange(size) - size // 2) / size).square()
    return measured.mask & (radii > radii[measured.mask].median())
