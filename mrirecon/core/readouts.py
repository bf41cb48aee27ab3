"""Non-Cartesian readouts: spokes, centre-out spokes or spirals, and how many of them meet the Nyquist rate."""

import math
from enum import StrEnum

import torch
from torch import Tensor

_STRAIGHT = 0.95  # of a readout's length, the least that its ends lie apart
_NEXT_SAMPLE = 1.5  # steps
_NEARLY_FULL = 0.9
_LEAST_SIDE = 0.2  # of the longer side of a spoke, the least that the shorter one has


class Readout(StrEnum):
    SPOKE = "spoke"
    CENTRE_OUT = "centre-out spoke"
    CURVE = "curved readout"


def readout_kind(trajectory: Tensor) -> Readout:
    """Whether a trajectory `(readout, sample, axis)` is of spokes, centre-out spokes, or curves such as spirals."""
    if not len(trajectory) or trajectory.shape[1] < 2:
        return Readout.SPOKE
    chords = trajectory[:, -1] - trajectory[:, 0]
    if chords.norm(dim=-1).sum() < _STRAIGHT * _length(trajectory):
        return Readout.CURVE
    sides = torch.stack([-(trajectory[:, 0] * chords).sum(-1), (trajectory[:, -1] * chords).sum(-1)])
    return Readout.SPOKE if sides.amin(0).sum() >= _LEAST_SIDE * sides.amax(0).sum() else Readout.CENTRE_OUT


def full_spoke_count(shape: tuple[int, ...]) -> int:
    """Spokes that meet the Nyquist rate at the edge of k-space: πN/2 in 2D, and that for each plane in 3D."""
    return int(math.pi / 2 * max(shape[-2:]) * math.prod(shape[:-2]))


def full_readout_count(trajectory: Tensor, shape: tuple[int, ...]) -> float:
    """Readouts of a full scan. Curves make one when, spread evenly, they lie one cycle per field of view apart."""
    kind = readout_kind(trajectory)
    if kind is not Readout.CURVE:
        return full_spoke_count(shape) * (1 if kind is Readout.SPOKE else 2)
    in_planes = len(shape) == 2 or bool((trajectory[..., 0] == trajectory[:, :1, 0]).all())
    return math.pi / (4 if in_planes else 6) * math.prod(shape) * len(trajectory) / _length(trajectory)


def nyquist_diameter(trajectory: Tensor) -> float:
    """The diameter of the centre of k-space in which the readouts meet the Nyquist rate."""
    kind, axes = readout_kind(trajectory), trajectory.shape[-1]
    if kind is not Readout.CURVE:
        return ((2 if kind is Readout.SPOKE else 1) * len(trajectory) / math.pi) ** (1 / (axes - 1))
    radii, order = trajectory[:, 1:].norm(dim=-1).flatten().cpu().sort()
    travelled = trajectory.diff(dim=1).norm(dim=-1).flatten().cpu()[order].cumsum(0)
    return 2 * float((radii * (travelled >= _NEARLY_FULL * (1 if axes == 2 else 4 / 3) * math.pi * radii**axes)).max())


def sample_clock(trajectory: Tensor) -> Tensor:
    """`(readout, sample)`: the dwell times from the echo, where a readout comes nearest to the centre, to each sample.

    A long readout may be stored in pieces, which then share one clock. A repeated sample takes no time.
    """
    steps, radii = trajectory.diff(dim=1).norm(dim=-1), trajectory.norm(dim=-1)
    clock = torch.nn.functional.pad((steps > 0).cumsum(1), (1, 0)).float()
    gaps = (trajectory[1:, 0] - trajectory[:-1, -1]).norm(dim=-1)
    is_piece = (radii.amin(1) > 1).unfold(0, min(2, len(radii)), 1).any(1) | (radii[:-1, -1] == radii[:-1].amax(1))
    goes_on = (gaps < _NEXT_SAMPLE * steps[:-1, -1]) & is_piece
    if not goes_on.any() or readout_kind(trajectory) is Readout.SPOKE:
        return clock - clock.gather(1, radii.argmin(1, keepdim=True))
    for rows in torch.arange(len(clock)).tensor_split((~goes_on).nonzero()[:, 0].cpu() + 1):
        joined = clock[rows] + ((lengths := clock[rows, -1:] + 1).cumsum(0) - lengths)
        clock[rows] = joined - joined.flatten()[radii[rows].argmin()]
    return clock


def _length(trajectory: Tensor) -> float:
    return float(trajectory.diff(dim=1).norm(dim=-1).sum())
