"""The autocalibration signal (ACS): the fully sampled centre of k-space, for coil maps and GRAPPA kernels."""

import itertools

import torch
from torch import Tensor

from mrirecon.core.readouts import nyquist_diameter
from mrirecon.core.scan import Measurement
from mrirecon.physics.fourier import fft, last_axes, mirror, resize
from mrirecon.physics.nufft import Nufft
from mrirecon.physics.off_resonance import on_coarser_grid
from mrirecon.physics.operators import NonCartesianFourier, OffResonantFourier
from mrirecon.physics.solvers import conjugate_gradient, iterate

Region = tuple[slice, ...]

LEAST_LINES = 6  # for coil maps; chosen by trial
_WIDEST_REGRIDDED = 24  # the calibration width of BART and SigPy
_LEAST_TRIMMED = 15  # lines; with fewer, the loss of one shows in the maps
# For regridding spokes, chosen by trial.
_NARROWEST_REGRIDDED = 12
_NYQUIST_REACH = 1.5  # how far the object's finite size carries the region where spokes meet the Nyquist rate
_DAMPING, _ITERATIONS = 1e-3, 10  # of the least-squares fit


def calibration_region(mask: Tensor, widest: int | None = None) -> Region:
    """The ACS region: the fully sampled box around the centre of `mask`, at most `widest` a side. It may be empty."""
    mask = mask.cpu()
    box = [slice(size // 2, size // 2 + 1) for size in mask.shape]
    if not mask[tuple(box)].all():
        return tuple(slice(side.start, side.start) for side in box)
    growing = True
    while growing:
        growing = False
        for axis, size in enumerate(mask.shape):
            for before, after in ((1, 0), (0, 1)):
                wider = slice(box[axis].start - before, box[axis].stop + after)
                fits = wider.start >= 0 and wider.stop <= size and wider.stop - wider.start <= (widest or size)
                if fits and mask[(*box[:axis], wider, *box[axis + 1 :])].all():
                    box[axis], growing = wider, True
    return tuple(box)


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in region)


def calibration_data(measured: Measurement, widest: int | None = None) -> tuple[Tensor, Region]:
    """The ACS data: fully sampled central k-space `(coil, ...)`, and where it lies on the grid.

    Separately acquired calibration lines are preferred. Radial samples are regridded.
    """
    if measured.mask is None:
        return _regridded_centre(measured, min(widest or _WIDEST_REGRIDDED, _WIDEST_REGRIDDED))
    if measured.calibration is None:
        kspace, mask = measured.kspace, measured.mask
    else:
        kspace, mask = measured.calibration, (measured.calibration != 0).any(0)
    region = calibration_region(mask, widest)
    return kspace[(slice(None), *region)], region


def unmirrored(block: Tensor, region: Region, shape: tuple[int, ...]) -> tuple[Tensor, Region, tuple[int, ...]]:
    """One ACS block for a scan and its mirror images, where it lies, and the axes along which it was mirrored.

    A wide block loses the lines that have no counterpart across the centre.
    """
    block, sides, free = block.cpu(), list(region), []
    for axis, side, size in zip(last_axes(len(shape)), region, shape, strict=True):
        reach = min(size // 2 - side.start, side.stop - 1 - size // 2)
        if 2 * reach + 1 >= min(side.stop - side.start, _LEAST_TRIMMED):
            sides[axis] = slice(size // 2 - reach, size // 2 + reach + 1)
            block = block.narrow(axis, sides[axis].start - side.start, 2 * reach + 1)
            free.append(axis)
    choices = [axes for count in range(len(free) + 1) for axes in itertools.combinations(free, count)]
    chosen = min(choices, key=lambda axes: mirror(block[0], axes).numpy().tobytes())
    return mirror(block, chosen).contiguous(), tuple(sides), chosen


def _regridded_centre(measured: Measurement, widest: int) -> tuple[Tensor, Region]:
    assert measured.trajectory is not None
    dimensions = len(measured.shape)
    dense = nyquist_diameter(measured.trajectory)
    width = min(widest, max(round(_NYQUIST_REACH * dense), _NARROWEST_REGRIDDED))
    shape = tuple(min(2 * width, size) for size in measured.shape)
    central = (measured.trajectory.abs() < measured.trajectory.new_tensor(shape) / 2).all(-1)
    nufft = Nufft(measured.trajectory[central], shape)
    weights = nufft.density_compensation(measured.estimators.density_iterations)
    fourier = NonCartesianFourier(nufft, weights)
    if measured.field_map is not None and measured.sample_times is not None:
        field_map = on_coarser_grid(measured.field_map, shape)
        fourier = OffResonantFourier(fourier, field_map, measured.sample_times[central])
    gridded = fourier.adjoint(measured.kspace[:, central] * weights)
    estimates = conjugate_gradient(lambda images: fourier.normal(images) + _DAMPING * images, gridded)
    coil_images = iterate(estimates, _ITERATIONS)
    block = resize(fft(coil_images, last_axes(dimensions)), [min(width, size) for size in shape])
    starts = [size // 2 - side // 2 for size, side in zip(measured.shape, block.shape[1:], strict=True)]
    return block, tuple(slice(start, start + side) for start, side in zip(starts, block.shape[1:], strict=True))


def principal_coils(samples: Tensor, count: int) -> Tensor:
    """Coil compression by PCA: the matrix `(count, coil)` to the virtual coils of `(coil, ...)` with most energy."""
    flat = samples.flatten(1).cpu()
    return torch.linalg.eigh(flat @ flat.mH).eigenvectors.flip(1)[:, :count].mH.resolve_conj().to(samples.device)


def mix_coils(matrix: Tensor, coils: Tensor) -> Tensor:
    return (matrix @ coils.flatten(1)).unflatten(1, coils.shape[1:])
