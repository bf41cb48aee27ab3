"""What happens to every measurement before a method sees it: one normalisation, coil compression and coil maps."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.coils.calibration import mix_coils
from mrirecon.physics.coils.maps import calibrate, compress_coils
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.noise import bright_level
from mrirecon.physics.operators import DataTerm

_SLACK = 3.0  # cycles by which a gradient delay may push a spoke over the edge


@dataclass(frozen=True)
class Prepared:
    """A measurement whose zero-filled image has a brightness of 1, with maps if they were asked for.

    Attributes:
        scale: what the samples were divided by.
        zero_filled: the coil images of `measured` without reconstruction.
        mixing: the coil compression's matrix.
    """

    measured: Measurement
    scale: float
    zero_filled: Tensor
    mixing: Tensor | None = None

    def alike(self, coil_images: Tensor) -> Tensor:
        """Other coil images of the same scan, in this scale and these virtual coils."""
        scaled = coil_images.to(self.measured.device) / self.scale
        return scaled if self.mixing is None else mix_coils(self.mixing, scaled)


def prepare(
    measured: Measurement,
    coils: CoilSettings,
    with_maps: bool,
    device: torch.device | None = None,
    layered: bool = False,
) -> Prepared:
    if measured.trajectory is not None:
        _check_reach(measured.trajectory, measured.shape)
    measured = _in_single_precision(measured).to(device or measured.device)
    peak = float(torch.view_as_real(measured.kspace).abs().max())
    if not 0 < peak < math.inf:
        raise DataError("The measured samples are all zero, or not all finite.")
    # A power of two changes no digit, so equal calibration lines find their cached maps whatever else was sampled.
    rough = 2.0 ** round(math.log2(peak))
    measured, mixing = _divided(measured, rough), None
    if coils.compress is not None and coils.compress < measured.coils:
        measured, mixing = compress_coils(measured, coils.compress)
    measured = replace(measured, second_maps=None)
    measured = calibrate(measured, coils, layered) if with_maps and measured.coils > 1 else replace(measured, maps=None)
    zero_filled = DataTerm(measured).zero_filled_coils
    fine = bright_level(root_sum_of_squares(zero_filled))
    return Prepared(_divided(measured, fine), rough * fine, zero_filled / fine, mixing)


def _divided(measured: Measurement, scale: float) -> Measurement:
    calibration = None if measured.calibration is None else measured.calibration / scale
    return replace(measured, kspace=measured.kspace / scale, calibration=calibration)


def _in_single_precision(measured: Measurement) -> Measurement:
    kspace, maps, calibration = (
        None if item is None else item.to(torch.complex64).resolve_conj()
        for item in (measured.kspace, measured.maps, measured.calibration)
    )
    assert kspace is not None
    measured = replace(measured, kspace=kspace, maps=maps, calibration=calibration)
    if measured.trajectory is not None:
        return replace(measured, trajectory=measured.trajectory.float())
    assert measured.mask is not None
    return replace(measured, kspace=torch.where(measured.mask.bool(), kspace, 0), mask=measured.mask.bool())


def _check_reach(trajectory: Tensor, shape: tuple[int, ...]) -> None:
    """Positions beyond the grid would wrap around, and ones in other units would give a blur."""
    reach, half = trajectory.abs().flatten(0, 1).amax(0).cpu(), torch.tensor(shape) / 2
    if not (reach <= 1.05 * half + _SLACK).all() or (reach.max() <= math.pi + 0.1 and half.max() > 2 * math.pi):
        raise DataError(
            f"The trajectory reaches {[round(value, 2) for value in reach.tolist()]}, but must be in cycles per field "
            f"of view, which end at {half.tolist()} on this grid."
        )
