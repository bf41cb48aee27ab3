"""k-space centring: a Cartesian scan whose peak, or whose autocalibration signal (ACS), lies off the centre."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.findings import Finding
from mrirecon.core.scan import Measurement
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_region, region_shape

# Chosen by trial.
_LEAST_SHIFT, _SHIFT_DIVISOR = 4, 16
_CLEAR_PEAK = 4  # in energy, over that around the centre of the grid
REACH = 6  # samples
_CANDIDATES, _STEEPEST = 512, 30  # for the peak; and the most that it exceeds its neighbours, in energy
_ROUND_SIZE, _MOST_ROUNDING = 8, 2


def energies(measured: Measurement) -> Tensor:
    """The energy of each sample, over all coils, in float64, which holds the square of any."""
    total = torch.zeros(*measured.kspace.shape[1:], 2, dtype=torch.float64)
    parts = torch.empty_like(total)
    for coil in measured.kspace:
        total.addcmul_(parts.copy_(torch.view_as_real(coil)), parts)
    return total[..., 0] + total[..., 1]


def signal_peak(energy: Tensor) -> tuple[list[int], float]:
    """The k-space peak, and its energy. Unlike an RF spike, it has bright neighbours along every axis."""
    flat = energy.flatten().topk(min(_CANDIDATES, energy.numel())).indices
    # torch's own unravel_index takes half a second to import SymPy.
    places, steady = torch.from_numpy(np.stack(np.unravel_index(flat.numpy(), energy.shape), 1)), energy.flatten()[flat]
    for axis in range(energy.ndim):
        steady = steady.minimum(_STEEPEST * neighbours(energy, places, axis).amax(1))
    return places[steady.argmax()].tolist(), float(steady.max())


def neighbours(values: Tensor, places: Tensor, axis: int) -> Tensor:
    """The neighbouring samples `(place, neighbour)` along one axis, `REACH` to each side."""
    offsets = torch.cat([torch.arange(-REACH, 0), torch.arange(1, REACH + 1)])
    index = [column[:, None] for column in places.T]
    index[axis] = (index[axis] + offsets) % values.shape[axis]
    return values[tuple(index)]


def peak_offsets(measured: Measurement) -> tuple[int, ...]:
    """The offset of the k-space peak from the centre along each axis, or 0 where it is near enough."""
    peak, height = signal_peak(energy := energies(measured))
    middle = energy[tuple(slice(max(size // 2 - 2, 0), size // 2 + 3) for size in energy.shape)].max()
    if not height > _CLEAR_PEAK * middle or not height > _CLEAR_PEAK**3 * energy[energy > 0].median():
        return (0,) * energy.ndim
    offsets = (index - size // 2 for index, size in zip(peak, energy.shape, strict=True))
    return tuple(
        offset * (abs(offset) >= max(_LEAST_SHIFT, size // _SHIFT_DIVISOR))
        for offset, size in zip(offsets, energy.shape, strict=True)
    )


def described(offsets: tuple[int, ...]) -> str:
    names = "zyx"[-len(offsets) :]
    return " and ".join(f"{abs(step)} samples along {name}" for name, step in zip(names, offsets, strict=True) if step)


def moved_peak(offsets: tuple[int, ...]) -> Finding:
    return Finding("centre", f"k-space peaks {described(offsets)} off its centre, and is moved there on the same grid.")


def rolled(measured: Measurement, offsets: tuple[int, ...]) -> Measurement:
    """k-space rolled to have its peak at the centre of the same grid. That only takes a linear phase off the image."""

    def roll(values: Tensor | None) -> Tensor | None:
        return None if values is None else values.roll([-offset for offset in offsets], list(range(-len(offsets), 0)))

    names = ("kspace", "mask", "extent", "calibration")
    return replace(measured, **{name: roll(getattr(measured, name)) for name in names})  # type: ignore[arg-type]


def padded_shape(shape: tuple[int, ...], offsets: tuple[int, ...]) -> tuple[int, ...]:
    """The grid that has the peak at its centre. The peak is known to a sample, so a round size nearby is taken."""
    sizes = [size + 2 * abs(offset) for size, offset in zip(shape, offsets, strict=True)]
    rounded = [_ROUND_SIZE * round(size / _ROUND_SIZE) for size in sizes]
    return tuple(
        new if not offset else near if abs(near - new) <= _MOST_ROUNDING + 1 else new + new % 2
        for new, near, offset in zip(sizes, rounded, offsets, strict=True)
    )


def padded(measured: Measurement, offsets: tuple[int, ...]) -> Measurement:
    """Zero-padded k-space, in which the side that partial Fourier left out lies outside the extent."""
    assert measured.mask is not None
    shape, widths = padded_shape(measured.shape, offsets), list[int]()
    for old, new, offset in zip(measured.shape, shape, offsets, strict=True):
        widths = [*((new - old, 0) if offset < 0 else (0, new - old)), *widths]
    extent = torch.ones_like(measured.mask) if measured.extent is None else measured.extent
    kspace, mask, extent = (torch.nn.functional.pad(item, widths) for item in (measured.kspace, measured.mask, extent))
    return replace(measured, kspace=kspace, shape=shape, mask=mask, extent=extent)


def lacks_calibration(measured: Measurement) -> bool:
    if measured.mask is None or measured.calibration is not None or measured.maps is not None or measured.coils == 1:
        return False
    return min(region_shape(calibration_region(measured.mask, LEAST_LINES))) < min(LEAST_LINES, *measured.shape)


def block_elsewhere(measured: Measurement) -> tuple[int, ...] | None:
    """Off-centre ACS lines: the offsets of the middle of the fully sampled block nearest to the centre, if any."""
    assert measured.mask is not None
    core = measured.mask
    for axis, size in enumerate(measured.shape):
        core = core.unfold(axis, min(LEAST_LINES, size), 1).all(-1)
    if not core.any():
        return None
    sizes = torch.tensor(measured.shape)
    offsets = core.nonzero() + sizes.clamp(max=LEAST_LINES) // 2 - sizes // 2
    nearest = tuple(offsets[offsets.float().norm(dim=1).argmin()].tolist())
    moved = rolled(replace(measured, kspace=measured.kspace[:1]), nearest).mask
    assert moved is not None
    region = calibration_region(moved)
    return tuple(
        offset and offset + (side.start + side.stop) // 2 - size // 2
        for offset, side, size in zip(nearest, region, measured.shape, strict=True)
    )
