"""Noise prewhitening, which makes the coils' noise equal and uncorrelated, and undoing its effect on brightness."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.physics.coils.calibration import mix_coils
from mrirecon.physics.fourier import last_axes

# Chosen by trial.
_BLUR, _BLUR_DIVISOR = 14, 8  # the low pass: its standard deviation in cycles per field of view, and in a small grid
_LOUD, _NARROWING = 10, 0.75  # it narrows, by this power, for a coil that was turned down by more than this
_DARK = 0.02  # of the mean energy; darker pixels get the whole image's factor


def whitening_matrix(covariance: Tensor) -> Tensor:
    """The prewhitening matrix. It changes the coils as little as any whitening can."""
    powers, modes = torch.linalg.eigh(covariance.cpu().to(torch.complex128))
    if not powers[0] > 0:
        raise DataError("noise_covariance must be finite and positive definite.")
    return (modes * (powers.median() / powers).sqrt() @ modes.mH).to(covariance.device, torch.complex64)


@dataclass(frozen=True)
class Shading:
    """Intensity correction after prewhitening: the factor that restores the brightness of the coils as they were."""

    everywhere: Tensor
    overall: float

    @classmethod
    def of(cls, coil_images: Tensor, unmixing: Tensor) -> Shading:
        """Estimate it from blurred coil images, which have lost their noise and kept their sensitivities."""
        axes = last_axes(coil_images.ndim - 1)
        spectrum = torch.fft.fftn(coil_images, dim=axes)
        blur = _BLUR / max(float(torch.linalg.matrix_norm(unmixing.cpu(), 2)) / _LOUD, 1) ** _NARROWING
        for axis in axes:
            cycles = torch.fft.fftfreq(size := spectrum.shape[axis], 1 / size).to(spectrum.device)
            spectrum = spectrum * torch.exp(-((cycles / min(blur, size / _BLUR_DIVISOR)) ** 2) / 2).reshape(
                -1, *[1] * (-1 - axis)
            )
        blurred = torch.fft.ifftn(spectrum, dim=axes)
        whitened, original = (item.abs().square().sum(0) for item in (blurred, mix_coils(unmixing, blurred)))
        factors = (original + _DARK * original.mean()) / (whitened + _DARK * whitened.mean())
        return cls(factors.nan_to_num(1).sqrt(), float((original.mean() / whitened.mean()).nan_to_num(1).sqrt()))
