"""Preprocessing before any method: normalisation, noise prewhitening, coil compression and coil sensitivity maps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.method import Needs
from mrirecon.core.origin import Origin
from mrirecon.core.scan import Measurement
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_region, mix_coils, region_shape
from mrirecon.physics.coils.compression import signal_modes
from mrirecon.physics.coils.maps import calibrate, compress_coils, with_mixed_coils
from mrirecon.physics.coils.prewhitening import whitening_matrix
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.noise import bright_level
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.trajectory_range import reach_problem

_UNUSABLE = "The measured samples are all zero, or not all finite."


@dataclass(frozen=True)
class Prepared:
    """A measurement whose zero-filled image has a brightness of 1, with maps if they were asked for.

    Attributes:
        scale: what the samples were divided by.
        zero_filled: the coil images of `measured` without reconstruction.
        mixing: the matrix that whitened and compressed the coils.
        whitening: its first factor, if it whitened them.
        dropped: the energy of the zero-filled image in the virtual coils that were dropped for being empty.
        modes: its last factor, if it dropped those.
    """

    measured: Measurement
    scale: float
    zero_filled: Tensor
    mixing: Tensor | None = None
    whitening: Tensor | None = None
    dropped: Tensor | None = None
    modes: Tensor | None = None

    def for_frame(self, frame: Measurement, own_brightness: bool = False) -> Prepared:
        """A frame of the series that this is the time average of, in its scale and virtual coils, and with its maps.

        A frame that lacks calibration lines gets the average's.
        """
        whole = self.measured
        frame = replace(checked(frame).to(whole.device), origin=Origin(), estimators=whole.estimators, maps=None)
        frame, dropped = replace(_divided(frame, self.scale), noise_covariance=None), None
        if self.modes is not None:
            whitened = frame if self.whitening is None else with_mixed_coils(frame, self.whitening)
            frame, dropped = _without_empty_coils(whitened, self.modes)
        elif self.mixing is not None:
            frame = with_mixed_coils(frame, self.mixing)
        if whole.maps is None and frame.coils > 1 and frame.mask is not None and frame.calibration is None:
            lacking = min(region_shape(calibration_region(frame.mask, LEAST_LINES))) < LEAST_LINES
            lines = whole.kspace if whole.calibration is None else whole.calibration
            frame = replace(frame, calibration=lines) if lacking else frame
        frame = replace(frame, maps=whole.maps, second_maps=whole.second_maps)
        zero_filled = DataTerm(frame).zero_filled_coils
        fine = (bright_level(root_sum_of_squares(zero_filled), frame.estimators) or 1) if own_brightness else 1
        if fine != 1:
            frame, zero_filled = _divided(frame, fine), _over(zero_filled, fine)
        dropped = None if dropped is None else (dropped / fine).square()
        return replace(self, measured=frame, scale=self.scale * fine, zero_filled=zero_filled, dropped=dropped)

    @property
    def unmixing(self) -> Tensor | None:
        """Back to the coils as they were. What compression dropped counts as zero in the whitened coils."""
        if self.mixing is None or self.whitening is None:
            return None if self.mixing is None else self.mixing.mH.resolve_conj()
        colouring = torch.linalg.inv(self.whitening.cpu()).to(self.mixing.device)
        return colouring @ (self.mixing @ colouring).mH

    def alike(self, coil_images: Tensor) -> Tensor:
        """Other coil images of the same scan, in this scale and these virtual coils."""
        scaled = _over(coil_images.to(self.measured.device), self.scale)
        return scaled if self.mixing is None else mix_coils(self.mixing, scaled)


def prepare(
    measured: Measurement,
    coils: CoilSettings,
    needs: Needs,
    *,
    device: torch.device | None = None,
    mirrored: bool = False,
    least_brightness: float = 0,
    averaged: bool = False,
) -> Prepared:
    """`mirrored` and `averaged` are those of `calibrate`. A plane's `least_brightness` is that of its volume."""
    measured = checked(measured).to(device or measured.device)
    measured = replace(measured, origin=Origin(), estimators=needs.estimators or measured.estimators)
    if not (peak := _peak(measured.kspace)):
        raise DataError(_UNUSABLE)
    # A power of two changes no digit, so equal calibration lines find their cached maps whatever else was sampled.
    rough = 2.0 ** round(math.log2(peak))
    measured, whitening = _divided(measured, rough), None
    if measured.noise_covariance is not None:
        measured = with_mixed_coils(measured, whitening := whitening_matrix(measured.noise_covariance))
    mixing = whitening
    if coils.compress is not None and coils.compress < measured.coils:
        measured, compression = compress_coils(measured, coils.compress, mirrored)
        mixing = compression if mixing is None else compression @ mixing
    dropped = modes = None
    may_drop = coils.drop_empty and needs.maps and coils.compress is None and measured.maps is None
    if may_drop and (modes := signal_modes(measured)) is not None:
        measured, dropped = _without_empty_coils(measured, modes)
        mixing = modes if mixing is None else modes @ mixing
    measured = replace(measured, second_maps=None)
    calibrated = needs.maps and measured.coils > 1
    measured = (
        calibrate(measured, coils, needs.soft_sense, mirrored, averaged) if calibrated else replace(measured, maps=None)
    )
    zero_filled = DataTerm(measured).zero_filled_coils
    fine = max(bright_level(root_sum_of_squares(zero_filled), measured.estimators), least_brightness / rough)
    dropped = None if dropped is None else (dropped / fine).square()
    return Prepared(_divided(measured, fine), rough * fine, _over(zero_filled, fine), mixing, whitening, dropped, modes)


def _without_empty_coils(whole: Measurement, modes: Tensor) -> tuple[Measurement, Tensor]:
    """In these virtual coils, and the zero-filled magnitude of the rest."""
    measured = with_mixed_coils(whole, modes)
    rest = replace(whole, kspace=whole.kspace - mix_coils(modes.mH, measured.kspace))
    return measured, root_sum_of_squares(DataTerm(rest).zero_filled_coils)


def checked(measured: Measurement) -> Measurement:
    """In single precision, with finite samples that are zero where nothing was measured."""
    if measured.trajectory is not None:
        reaches = measured.trajectory.abs().flatten(0, 1).amax(0).tolist()
        if problem := reach_problem(reaches, measured.shape):
            raise DataError(f"The trajectory {problem}. It must be in cycles per field of view, which end at ±N/2.")
    measured = _in_single_precision(measured)
    if not _peak(measured.kspace) < math.inf:
        raise DataError(_UNUSABLE)
    return measured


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
