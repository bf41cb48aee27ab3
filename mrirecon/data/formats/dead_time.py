"""Receiver dead time: samples at the ends of non-Cartesian readouts that are zero in every coil were not measured."""

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement

_WIDEST_GAP = 1.4  # cycles per field of view, across which the samples around still tell the centre
_LEAST_BY_DESIGN = 4  # zero values in a row, over coils and samples; fewer may be zero by rounding


def without_dead_time(kspace: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Of `(coil, spoke, sample)` and its positions. What only some spokes lack repeats their nearest sample."""
    held, count = torch.from_numpy(kspace.numpy().any(0)), kspace.shape[-1]
    if held[:, [0, -1]].all():
        return kspace, points
    lacking = torch.stack([held.int().argmax(1), held.flip(1).int().argmax(1)])
    lacking *= (lacking * len(kspace) >= _LEAST_BY_DESIGN) | (lacking.amin(1, keepdim=True) > 0)
    firsts, lasts = lacking[0], count - 1 - lacking[1]
    if lasts.max() - firsts.min() < 1:
        return kspace, points
    samples = torch.arange(int(firsts.min()), int(lasts.max()) + 1).clamp(firsts[:, None], lasts[:, None])
    spokes = torch.arange(len(points))[:, None]
    return kspace[:, spokes, samples], points[spokes, samples]


def dead_time_notes(measured: Measurement, stored: int) -> list[str]:
    """For a measurement whose readouts were stored with so many samples."""
    assert measured.trajectory is not None
    repeated = (measured.kspace[..., 1:] == measured.kspace[..., :-1]).all(0) & ~measured.trajectory.diff(dim=1).any(-1)
    if not (most := stored - measured.kspace.shape[-1] + int(repeated.sum(1).max())):
        return []
    return [f"Up to {most} samples at the ends of a readout are zero in every coil, and count as not measured."]


def gap_warnings(measured: Measurement) -> list[str]:
    assert measured.trajectory is not None
    if (gap := float(measured.trajectory.norm(dim=-1).min())) < _WIDEST_GAP:
        return []
    return [
        f"No sample lies within {gap:.1f} cycles per field of view of the centre of k-space, as after a long dead "
        "time. The image's shading and contrast may be wrong."
    ]
