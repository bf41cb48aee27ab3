"""Noise level and brightness, estimated from a measurement's own samples."""

import math

import torch
from torch import Tensor

from mrirecon.core.estimators import Estimators
from mrirecon.core.readouts import Readout, readout_kind
from mrirecon.core.scan import Measurement
from mrirecon.physics.operators import fourier_operator

_LEAST_EIGENVALUE = 1e-6  # of the largest; smaller ones are rounding, from coils that are empty or repeated
_LEAST_AVERAGED = 64  # samples in each ray


def sample_radii(measured: Measurement) -> Tensor:
    """Each k-space position's distance from the centre, where 1 is the edge of the grid."""
    half = torch.tensor(measured.shape, device=measured.device) / 2
    if measured.trajectory is not None:
        return (measured.trajectory / half).norm(dim=-1)
    offsets = [torch.arange(size, device=measured.device) - size // 2 for size in measured.shape]
    return (torch.stack(torch.meshgrid(*offsets, indexing="ij"), -1) / half).norm(dim=-1)


def noise_level(measured: Measurement) -> float:
    """An estimate of the standard deviation of one complex sample's noise.

    It is the median eigenvalue of the coil covariance over the outermost eighth of the samples. Signal fills only the
    leading eigenvalues, but with few coils fine image texture counts as noise. Spokes give a second bound: the rays of
    their projections that miss the object hold noise alone.
    """
    radii, samples, constants = sample_radii(measured).flatten(), measured.kspace.flatten(1), measured.estimators
    if measured.mask is not None:
        radii, samples = radii[measured.mask.flatten()], samples[:, measured.mask.flatten()]
    outer = samples[
        :, radii.argsort(descending=True, stable=True)[: max(len(radii) // constants.outer_divisor, 1)]
    ].cpu()
    eigenvalues = torch.linalg.eigvalsh(outer @ outer.mH / outer.shape[1])
    variance = float(eigenvalues[eigenvalues >= _LEAST_EIGENVALUE * eigenvalues[-1]].median())
    if measured.trajectory is not None:
        variance = min(variance, float(_rays(measured.kspace, measured.trajectory).quantile(constants.empty_rays)))
    elif measured.coils == 1:
        variance /= constants.texture_factor
    return max(variance, 0) ** 0.5


def _rays(kspace: Tensor, trajectory: Tensor) -> Tensor:
    """The spectrum along the readouts. One that starts at the peak needs a window, and a few need longer averages."""
    if readout_kind(trajectory) is Readout.SPOKE:
        return torch.fft.ifft(kspace, norm="ortho").abs().square().mean((0, 1))
    window = torch.hann_window(kspace.shape[-1], device=kspace.device)
    rays = torch.fft.ifft(kspace * (window / window.square().mean().sqrt()), norm="ortho").abs().square().mean((0, 1))
    run = min(math.ceil(_LEAST_AVERAGED / kspace[..., 0].numel()), len(rays))
    return rays.unfold(0, run, run).mean(1)


def image_noise(measured: Measurement) -> float:
    """The noise that reaches the image through AᴴW. Density compensation and oversampled spokes change it."""
    fourier = fourier_operator(measured)
    gain = 1.0 if fourier.weights is None else math.sqrt(float(fourier.weights.max()) * fourier.largest_eigenvalue)
    return gain * noise_level(measured)


def regularisation_weight(measured: Measurement, floor: float, per_noise: float) -> float:
    """A weight that is `floor` on a clean scan and grows to `per_noise` times the noise level on a noisy one."""
    return math.hypot(floor, per_noise * image_noise(measured)) if per_noise else floor


def bright_level(magnitude: Tensor, constants: Estimators) -> float:
    """A high percentile of an image: its brightness, whatever a few hot pixels do."""
    values = magnitude.flatten().cpu()
    rank = max(round(constants.bright_quantile * len(values)), 1)
    return float(values.kthvalue(rank).values.clamp_min(values.max() / constants.most_peak_ratio))
