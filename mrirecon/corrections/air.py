"""Noise-only planes of a Cartesian volume in hybrid space, which hold air and need no reconstruction."""

import math

import torch

from mrirecon.core.scan import Measurement
from mrirecon.physics.fourier import ifft, resize, root_sum_of_squares

AIR = "air"
"""The detail that marks one."""

# Chosen by trial.
_CENTRE, _MOST_CENTRAL = (8, 8), 1.5  # the samples whose energy is compared, and the most that noise gives them
_RARITY = 4  # noise passes the limit on a pixel in one plane of e to this power


def is_air(plane: Measurement) -> bool:
    """Whether a plane holds only noise: its k-space centre is no brighter than the rest, and no pixel stands out."""
    if not plane.origin.is_plane or plane.mask is None:
        return False
    if plane.maps is not None and not plane.maps.any():
        return True
    kspace = plane.kspace / torch.view_as_real(plane.kspace).abs().max().clamp_min(1e-30)
    samples, centre = kspace[:, plane.mask], resize(kspace, _CENTRE)[:, resize(plane.mask, _CENTRE)]
    if not centre.abs().square().mean() < _MOST_CENTRAL * samples.abs().square().mean():
        return False
    covariance, energy = samples @ samples.mH, root_sum_of_squares(ifft(kspace)).square()
    coils = float(covariance.trace().abs().square() / covariance.abs().square().sum())  # independent ones
    tail = (math.log(energy.numel()) + _RARITY) / coils  # that of a chi-squared variable (Laurent and Massart, 2000)
    return bool(energy.max() < (1 + math.sqrt(2 * tail) + tail) * energy.mean())
