"""Equispaced undersampling with an autocalibration signal (ACS): the lines that GRAPPA and RAKI interpolate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.errors import CalibrationError, ReconstructionError
from mrirecon.core.scan import Measurement
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_data
from mrirecon.physics.fourier import ifft


@dataclass(frozen=True)
class EquispacedLines:
    """Equispaced lines in 2D, turned to be columns. Those at `first`, `first + step`, … were sampled.

    Attributes:
        kspace: `(coil, readout, line)`.
        sampled, missing: bool `(line,)`. Lines outside the scan's extent are neither.
        calibration: the fully sampled centre, `(coil, readout, line)`.
    """

    kspace: Tensor
    sampled: Tensor
    missing: Tensor
    calibration: Tensor
    step: int
    first: int
    transposed: bool
    extent: Tensor | None

    def require_calibration(self, lines: int, readout: int, method: str) -> None:
        _, rows, columns = self.calibration.shape
        if columns < lines or rows < readout:
            other = f" Methods such as auto need only {LEAST_LINES}." if min(rows, columns) >= LEAST_LINES else ""
            raise CalibrationError(
                f"method={method} at R={self.step} needs a fully sampled centre of at least {lines} lines of {readout} "
                f"points, and this scan's is {columns} of {rows}.{other}"
            )

    def coil_images(self, filled: Tensor) -> Tensor:
        """The coil images, with the missing lines taken from `filled`, back in the scan's own orientation."""
        kspace = torch.where(self.missing, filled, self.kspace)
        kspace = kspace.mT if self.transposed else kspace
        return ifft(kspace if self.extent is None else kspace * self.extent)


def find_equispaced(measured: Measurement, method: str) -> EquispacedLines:
    mask = measured.mask
    assert mask is not None
    extent = torch.ones_like(mask) if measured.extent is None else measured.extent
    calibration, _ = calibration_data(measured)
    for transposed in (False, True):
        plane, within = (mask.T, extent.T) if transposed else (mask, extent)
        sampled, possible = plane.any(0), within.any(0)
        pattern = _regular_step(sampled.cpu(), possible.cpu()) if (plane == (sampled & within)).all() else None
        if pattern is not None:
            kspace, centre = (measured.kspace.mT, calibration.mT) if transposed else (measured.kspace, calibration)
            return EquispacedLines(kspace, sampled, possible & ~sampled, centre, *pattern, transposed, measured.extent)
    raise ReconstructionError(
        f"method={method} needs equispaced lines, every R-th one, and these samples are not such. "
        "Use sampling=equispaced, or a method such as auto."
    )


def _regular_step(sampled: Tensor, possible: Tensor) -> tuple[int, int] | None:
    """The widest gap and its phase, if every line of that spacing is sampled and all others lie in one block."""
    lines = sampled.nonzero()[:, 0]
    if len(lines) < 2:
        return None
    step, widest = (int(value) for value in lines.diff().max(0))
    first = int(lines[widest]) % step
    in_pattern = torch.arange(len(sampled)) % step == first
    extra = (sampled & ~in_pattern).nonzero()[:, 0]
    in_one_block = len(extra) == 0 or sampled[extra[0] : extra[-1]].all()
    # Scanners may leave out the outermost line of the pattern.
    complete = (in_pattern & possible & ~sampled).sum() <= (2 if step > 1 else 0)
    return (step, first) if in_one_block and complete else None
