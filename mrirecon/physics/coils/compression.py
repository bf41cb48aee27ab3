"""Near-lossless coil compression: dropping the virtual coils that hold next to nothing but noise."""

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.physics.coils.calibration import calibration_data
from mrirecon.physics.noise import noise_level

# Chosen by trial.
_FEW_COILS = 8
_WIDTH, _LEAST_PER_COIL = 24, 8  # of the centre in which the signal is measured, and its samples
_MOST_LOST = 1e-3  # of the signal's energy
_MOST_OVER_NOISE = 0.25  # the signal that is dropped, over the noise of one coil in the whole image
_MOST_KEPT = 0.85  # more is not worth it


def signal_modes(measured: Measurement) -> Tensor | None:
    """The matrix `(virtual coil, coil)` that keeps the signal, if it has clearly fewer rows than columns."""
    if measured.coils <= _FEW_COILS or measured.fully_sampled:
        return None
    samples = calibration_data(measured, _WIDTH)[0].flatten(1).cpu()
    if samples.shape[1] < _LEAST_PER_COIL * measured.coils:
        return None
    energies, modes = torch.linalg.eigh(samples @ samples.mH)
    variance = noise_level(measured) ** 2
    lost = (energies - samples.shape[1] * variance).clamp_min(0).cumsum(0)
    allowed = min(
        _MOST_LOST * float(lost[-1]), _MOST_OVER_NOISE * variance * float(torch.tensor(measured.shape).prod())
    )
    kept = max(int((lost > allowed).sum()), _FEW_COILS)
    if kept > _MOST_KEPT * measured.coils:
        return None
    return modes.flip(1)[:, :kept].mH.resolve_conj().to(measured.device)
