"""Field-of-view (FOV) extension, for an object that is larger than the grid of a non-Cartesian scan and streaks it."""

import math
from dataclasses import replace

import torch

from mrirecon.core.scan import Measurement
from mrirecon.corrections.central_fit import CentralFit, as_columns
from mrirecon.corrections.projections import Projections, spread_out

# Chosen by trial.
_WIDEST = 2.0  # fields of view
_LEAST_OUTSIDE, _LOST_ENERGY = 1e-3, 5e-5  # shares of the energy: that count as evidence, and that may stay outside
_MARGIN = 1.08
_MOST_READOUTS, _MOST_POINTS, _SPACING = 16, 400, 0.25  # of a fit; the last in cycles per field of view
_WIDTHS, _LEAST_ERROR, _LEAST_GAIN = (1.25, 1.5, 2.0), 1e-5, 0.1
_STEP = 8  # pixels that are added at a time, to each side


def needed_width(measured: Measurement) -> float:
    """The width of the grid that holds the object, in fields of view. It is 1 where nothing shows outside."""
    if (projections := Projections.of(measured)) is None:
        return _likeliest_width(measured)
    if not projections.has_echo or projections.outside(1) < _LEAST_OUTSIDE:
        return 1
    return max(min(_MARGIN * projections.width_holding(_LOST_ENERGY), _WIDEST), 1)


def _likeliest_width(measured: Measurement) -> float:
    assert measured.trajectory is not None
    chosen = spread_out(measured.kspace.shape[1], _MOST_READOUTS)
    points, kspace = measured.trajectory[chosen], measured.kspace[:, chosen]
    travelled = torch.nn.functional.pad(points.diff(dim=1).norm(dim=-1).cumsum(1), (1, 0)) // _SPACING
    apart = travelled.diff(prepend=travelled[:, :1] - 1) > 0
    nearest = points[apart].norm(dim=-1).argsort(stable=True)[:_MOST_POINTS]
    points, kspace = points[apart][nearest].double(), kspace[:, apart][:, nearest]
    if not kspace.any():
        return 1
    width, cost = 1.0, CentralFit.of(points, values := as_columns(kspace), _MARGIN, _LEAST_ERROR).cost
    for wider in _WIDTHS:
        if (found := CentralFit.of(points, values, wider, _LEAST_ERROR).cost) < cost - _LEAST_GAIN:
            width, cost = wider, found
    return width


def widened(measured: Measurement, width: float, axes: int) -> Measurement:
    """Extend the field of view along the last `axes`, with the same pixels and brightness, to be cropped back."""
    assert measured.trajectory is not None
    old = measured.shape
    new = (*old[:-axes], *(size + 2 * _STEP * math.ceil((width - 1) * size / 2 / _STEP - 0.01) for size in old[-axes:]))
    kspace = measured.kspace * math.sqrt(math.prod(old) / math.prod(new))
    points = measured.trajectory * (torch.tensor(new) / torch.tensor(old))
    field_map = measured.field_map
    for axis, (before, after) in enumerate(zip(old, new, strict=True)) if field_map is not None else ():
        nearest = (torch.arange(after) - (after - before) // 2).clamp(0, before - 1)
        field_map = field_map.index_select(axis, nearest)  # type: ignore[union-attr]
    return replace(
        measured, kspace=kspace, shape=new, trajectory=points, crop=measured.crop or old, field_map=field_map
    )
