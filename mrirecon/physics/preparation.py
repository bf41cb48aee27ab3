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
from mrirecon.physics.reach import reach_problem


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
        scaled = _over(coil_images.to(self.measured.device), self.scale)
        return scaled if self.mixing is None else mix_coils(self.mixing, scaled)


def prepare(
    measured: Measurement,
    coils: CoilSettings,
    with_maps: bool,
    device: torch.device | None = None,
    layered: bool = False,
    mirrored: bool = False,
) -> Prepared:
    """`layered` and `mirrored` are those of `calibrate`."""
    if measured.trajectory is not None:
        reaches = measured.trajectory.abs().flatten(0, 1).amax(0).tolist()
        if problem := reach_problem(reaches, measured.shape):
            raise DataError(f"The trajectory {problem}. It must be in cycles per field of view, which end at ±N/2.")
    measured = _in_single_precision(measured).to(device or measured.device)
    peak = _peak(measured.kspace)
    if not 0 < peak < math.inf:
        raise DataError("The measured samples are all zero, or not all finite.")
    # A power of two changes no digit, so equal calibration lines find their cached maps whatever else was sampled.
    rough = 2.0 ** round(math.log2(peak))
    measured, mixing = _divided(measured, rough), None
    if coils.compress is not None and coils.compress < measured.coils:
        measured, mixing = compress_coils(measured, coils.compress, mirrored)
    measured = replace(measured, second_maps=None)
    calibrated = with_maps and measured.coils > 1
    measured = calibrate(measured, coils, layered, mirrored) if calibrated else replace(measured, maps=None)
    zero_filled = DataTerm(measured).zero_filled_coils
    fine = bright_level(root_sum_of_squares(zero_filled))
    return Prepared(_divided(measured, fine), rough * fine, _over(zero_filled, fine), mixing)


def _divided(measured: Measurement, scale: float) -> Measurement:
    calibration = None if measured.calibration is None else _over(measured.calibration, scale)
    return replace(measured, kspace=_over(measured.kspace, scale), calibration=calibration)


def _over(values: Tensor, scale: float) -> Tensor:
    """Four times as quick as torch's division, which takes the number for a complex one."""
    return values * float(1 / torch.tensor(scale))


def _peak(values: Tensor) -> float:
    lowest, highest = torch.view_as_real(values).aminmax()
    return float(torch.maximum(-lowest, highest))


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
    mask = measured.mask.bool()
    cleared = kspace * mask if math.isfinite(_peak(kspace)) else torch.where(mask, kspace, 0)
    return replace(measured, kspace=cleared, mask=mask)
