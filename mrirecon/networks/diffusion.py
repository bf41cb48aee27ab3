"""Diffusion in the form of EDM (Karras et al., 2022): preconditioning, the training loss and the samplers.

Images are real, (batch, ...). Random numbers are drawn from a CPU generator and then moved, so that a seed gives the
same noise on every device.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from mrirecon.core.devices import upload
from mrirecon.networks.image_layers import full_precision

LOWEST_LEVEL = 0.002
HIGHEST_LEVEL = 80.0
_RHO = 7.0

Denoise = Callable[[Tensor, float], Tensor]
"""D(x, σ): the expected clean image, given x with Gaussian noise of standard deviation σ."""


def _per_image(level: Tensor | float, images: Tensor) -> Tensor:
    """One level, or one for each image, as (batch, 1, ...)."""
    levels = upload(level.to(images.dtype), images.device) if isinstance(level, Tensor) else images.new_full((), level)
    return levels.expand(len(images)).reshape(-1, *[1] * (images.ndim - 1))


def add_noise(clean: Tensor, level: Tensor | float, generator: torch.Generator) -> Tensor:
    """Add Gaussian noise: x + σn, with n standard normal. `level` is a number or (batch,)."""
    noise = torch.randn(clean.shape, generator=generator, dtype=clean.dtype, device="cpu")
    return clean + _per_image(level, clean) * upload(noise, clean.device)


class Denoiser(nn.Module):
    """EDM's denoiser D(x, σ) = (s² / q) x + (σ s / √q) F(x / √q, ln σ / 4); q = σ² + s², and s is `data_deviation`.

    The network F takes images (batch, ...) and noise labels (batch,), and returns the shape of the images.
    """

    def __init__(self, network: nn.Module, data_deviation: float = 0.5) -> None:
        super().__init__()
        self.network, self.data_deviation = network, data_deviation

    def forward(self, noisy: Tensor, level: Tensor | float) -> Tensor:
        sigma = _per_image(level, noisy)
        variance = sigma.square() + self.data_deviation**2
        label = sigma.flatten().clamp_min(torch.finfo(sigma.dtype).tiny).log() / 4
        output = full_precision(self.network(noisy * variance.rsqrt(), label))
        return self.data_deviation**2 / variance * noisy + sigma * self.data_deviation * variance.rsqrt() * output

    def loss(
        self, clean: Tensor, generator: torch.Generator, log_mean: float = -1.2, log_deviation: float = 1.2
    ) -> Tensor:
        """The denoising loss: the mean of q / (σ s)² · (D(x + σn, σ) - x)², with a normal ln σ for each image.

        With F = 0 it is 1 at every σ, for data whose root mean square is s.
        """
        levels = (log_mean + log_deviation * torch.randn(len(clean), generator=generator, device="cpu")).exp()
        weight = _per_image(levels**-2 + self.data_deviation**-2, clean)
        return (weight * (self(add_noise(clean, levels, generator), levels) - clean).square()).mean()


def noise_levels(steps: int = 18, start: float = HIGHEST_LEVEL) -> list[float]:
    """The noise schedule: `steps` levels evenly spaced in σ^(1/ρ) from `start` down to 0.002, then 0.

    A start at or below 0.002, where that spacing would climb, gives the single step from 0.002 to 0.
    """
    if steps < 1:
        raise ValueError(f"A sampler needs at least one step, not {steps}.")
    if steps == 1 or start <= LOWEST_LEVEL:
        return [max(start, LOWEST_LEVEL), 0.0]
    first, last = start ** (1 / _RHO), LOWEST_LEVEL ** (1 / _RHO)
    return [(first + step / (steps - 1) * (last - first)) ** _RHO for step in range(steps)] + [0.0]


def _slope(denoise: Denoise, images: Tensor, level: float) -> Tensor:
    return (images - denoise(images, level)) / level


@torch.no_grad()
def euler(denoise: Denoise, noisy: Tensor, levels: Sequence[float]) -> Tensor:
    """Euler's sampler follows dx/dσ = (x - D(x, σ)) / σ from the first level to the last, with one call of D a step."""
    images = noisy
    for level, following in pairwise(levels):
        images = images + (following - level) * _slope(denoise, images, level)
    return images


@torch.no_grad()
def heun(denoise: Denoise, noisy: Tensor, levels: Sequence[float]) -> Tensor:
    """Heun's sampler, of second order: each step but the one to σ = 0 averages the slopes at its two ends."""
    images = noisy
    for level, following in pairwise(levels):
        slope = _slope(denoise, images, level)
        if following > 0:
            slope = (slope + _slope(denoise, images + (following - level) * slope, following)) / 2
        images = images + (following - level) * slope
    return images


def resample(
    denoise: Denoise,
    images: Tensor,
    level: float,
    steps: int,
    generator: torch.Generator,
    sampler: Callable[[Denoise, Tensor, Sequence[float]], Tensor] = euler,
    added: float = 1.0,
) -> Tensor:
    """Add noise of `level`, 0.002 at least, and follow it back to a clean image. No gradient passes through.

    From zeros at `HIGHEST_LEVEL`, this draws from the prior. With `added` below 1 only that share of the noise is
    added, for images whose own errors make up the rest.
    """
    levels = noise_levels(steps, level)
    return sampler(denoise, add_noise(images.detach(), added * levels[0], generator), levels)
