"""Noise covariance for prewhitening without a noise scan: coils, or mixtures, far noisier than the rest.

Signal fades towards the edge of k-space, and noise does not. So a mixture counts as noise if it is as strong in the
outermost samples as further in. Only those are turned down: whitening by signal would do harm.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.physics.noise import sample_radii

# Chosen by trial.
_BANDS, _INNER_BAND = 6, 3  # of equally many samples, counted from the edge
_LEAST_PER_COIL, _MOST_SAMPLES = 16, 2**14  # in a band
_LEAST_SIDE = 48  # on a smaller grid, a thin rim has as flat a spectrum as noise
_LEAST_APART = 1.3  # the ratio of the two bands' radii
_SURELY_NOISE, _MOSTLY_NOISE = 1.3, 1.6  # the most by which a mixture may be stronger in the inner band
_LEAST_EXCESS = 3  # over the median mixture, in energy
_ROUNDING = 1e-6


@dataclass(frozen=True)
class CoilNoise:
    """A noise covariance. `excess` is the noisiest mixture's energy over the median's; `coil` has the most of it."""

    covariance: Tensor
    excess: float
    coil: int
    share: float


def estimate_coil_noise(measured: Measurement) -> CoilNoise | None:
    radii, samples = sample_radii(measured).flatten(), measured.kspace.flatten(1)
    order = radii.argsort(descending=True, stable=True)
    order = order if measured.mask is None else order[measured.mask.flatten()[order]]
    size = len(order) // _BANDS
    if measured.coils < 2 or max(measured.shape) < _LEAST_SIDE or size < _LEAST_PER_COIL * measured.coils:
        return None
    bands = [order[band * size : (band + 1) * size : size // _MOST_SAMPLES + 1] for band in (0, _INNER_BAND)]
    outer, inner = (samples[:, band].to(torch.complex128) for band in bands)
    energies, modes = torch.linalg.eigh(outer @ outer.mH)
    live = energies > _ROUNDING * energies[-1]
    if not live.any() or radii[bands[0]].mean() < _LEAST_APART * radii[bands[1]].mean():
        return None
    growth = (modes.mH @ inner).abs().square().sum(1) / energies
    excess = energies / energies[live].median()
    sure = live & (growth.log().abs() < torch.tensor(_SURELY_NOISE).log()) & (excess > _LEAST_EXCESS)
    if not sure.any():
        return None
    levels = torch.where(live & (growth < _MOSTLY_NOISE), excess.clamp_min(1), 1)
    worst = int((excess * sure).argmax())
    share, coil = modes[:, worst].abs().square().max(0)
    return CoilNoise((modes * levels @ modes.mH).to(torch.complex64), float(excess[worst]), int(coil), float(share))
