"""RF spike capping, so that a spike is not taken for the centre of k-space while a file is being understood."""

import numpy as np
import torch
from torch import Tensor

# Chosen by trial.
_STEEPEST = 30  # the most that a true peak exceeds the third brightest sample around it, in energy
_REACH, _MOST_SPIKES = 3, 16


def capped(energy: np.ndarray) -> np.ndarray:
    """The energy, with spikes that outshine the signal's peak cut down to what a true peak could have there."""
    for _ in range(_MOST_SPIKES * (energy.size > 2 * _REACH)):
        peak = np.unravel_index(energy.argmax(), energy.shape)
        around = np.arange(-_REACH, _REACH + 1)
        box = np.ix_(*(np.unique((at + around) % size) for at, size in zip(peak, energy.shape, strict=True)))
        ceiling = _STEEPEST * np.sort(energy[box], axis=None)[-3]
        if not energy[peak] > ceiling > 0:
            break
        energy = energy.copy()
        energy[box] = np.minimum(energy[box], ceiling)
    return energy


def without_outliers(values: Tensor) -> Tensor:
    """k-space `(coil, ...)` with a peak of about 1, and its spikes capped in all coils together."""
    values = torch.view_as_complex((parts := torch.view_as_real(values)) / parts.abs().max())
    energy = (values.real.square() + values.imag.square()).sum(0).numpy()
    if (lower := capped(energy)) is energy:
        return values
    return values * torch.from_numpy(np.sqrt(np.divide(lower, energy, np.ones_like(energy), where=energy > 0)))
