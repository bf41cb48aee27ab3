"""Half-FOV shift: an image cut in two by the edge of the field of view, as every other line has the opposite sign."""

import torch

from mrirecon.core.scan import Measurement
from mrirecon.corrections.spikes import despiked
from mrirecon.physics.coils.calibration import calibration_data
from mrirecon.physics.fourier import ifft, last_axes, resize

# Chosen by trial.
_WIDEST, _NARROWEST = 48, 8  # central lines
_BAND = 24  # the middle and the edge are this share of the axis, to each side
_LEAST_EDGE = 0.5  # of the mean energy
_MOST_MIDDLE = 0.25  # of the edge's


def shifted_axes(measured: Measurement) -> list[bool]:
    """The axes with a half-FOV shift, along which the object crosses the edge and leaves a gap in the middle."""
    block = calibration_data(measured, _WIDEST)[0]
    if not block.any():
        return [False] * len(measured.shape)
    block, found = despiked(block)[0] / block.abs().max(), []
    for axis in last_axes(len(measured.shape)):
        lines = block.movedim(axis, -1)
        window = torch.signal.windows.hamming(lines.shape[-1])
        profile = ifft(resize(lines * window, [4 * _BAND]), [-1]).abs().square().flatten(0, -2).sum(0)
        middle, edge = (resize(part, [9]).min() for part in (profile, torch.fft.fftshift(profile)))
        is_split = edge > _LEAST_EDGE * profile.mean() and middle < _MOST_MIDDLE * edge
        found.append(lines.shape[-1] >= _NARROWEST and bool(is_split))
    return found
