"""Synthetic series: windows onto real cines, and still images that move, enhance and decay.

The ranges and chances were chosen by trial, and are not measured distributions. The shipped prior was trained on them,
so they bound what it has seen. Everything is drawn from torch's own generator.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.methods.auto.varied_images import (
    Shape,
    chance,
    log_uniform,
    outline,
    pixel_offsets,
    random_field,
    rotated,
    uniform,
    whole,
    with_phase,
)
from mrirecon.physics.fourier import fft, ifft, resize
from mrirecon.physics.noise import bright_level
from mrirecon.physics.series.motion import gaussian_blur, warped

Still = Callable[[Shape], Tensor]
"""Draws a complex image of this shape, with a brightness near 1."""

_UNRELATED_CHANCE, _ENHANCING_CHANCE, _MOVING_CHANCE = 0.05, 0.45, 0.8
_LESION_CHANCE, _GRAIN_CHANCE, _DRIFT_CHANCE, _JUMP_CHANCE = 0.45, 0.6, 0.2, 0.07
_FAT_PEAKS = ((1, 0.7), (1.12, 0.09), (0.76, 0.13), (0.1, 0.03), (-0.18, 0.05))  # shift over the main one's, and share


def varied_cine(cine: Tensor, frames: int, shape: Shape) -> Tensor:
    """Complex `(frame, y, x)`: a window onto the magnitudes of one heartbeat, at some scale, angle and pace."""
    pace = (1, 1, 1, 2, 2, 3)[whole(0, 5)] * (-1) ** whole(0, 1)
    cine = cine[(whole(0, len(cine)) + pace * torch.arange(frames)) % len(cine)]
    zoom, change = uniform(0.45, 1), gaussian_blur(cine.std(0), 4).flatten()
    fine, side = (round(shape[0] / zoom), round(shape[1] / zoom)), cine.shape[-1]
    centre = torch.tensor(divmod(int(torch.multinomial(change.clamp_min(0).square(), 1)), side)) + 8 * torch.randn(2)
    points = rotated(pixel_offsets(fine) * torch.tensor([1.0, (-1) ** whole(0, 1)]), uniform(0, 2 * math.pi)) + centre
    grid, edges = ((points + 0.5) * (2 / side) - 1).flip(-1)[None], "reflection" if chance(0.7) else "zeros"
    seen = functional.grid_sample(cine[None], grid, "bicubic", edges, align_corners=False)[0].clamp_min(0)
    seen = (seen / max(bright_level(seen[::2, ::2, ::2], ESTIMATORS), 1e-6)) ** log_uniform(0.7, 1.2)
    seen = seen * torch.exp(uniform(0, 0.4) * random_field(fine, uniform(30, 90) / zoom))
    phase = torch.exp(1j * uniform(0, 1.2) * random_field(fine, 80 / zoom))
    if chance(0.4):
        phase = with_phase(seen.mean(0).clamp_min(1e-3), zoom).sgn()
    movie = ifft(resize(fft(seen * phase), shape)) * zoom
    movie = _enhanced(movie) if chance(0.2) else movie
    return _finished(_moved(movie) if chance(0.25) else movie)


def varied_movie(still: Still, frames: int, shape: Shape) -> Tensor:
    """Complex `(frame, y, x)`: a still image that breathes, beats and takes up contrast agent."""
    if chance(_UNRELATED_CHANCE):
        return _finished(torch.stack([still(shape) for _ in range(frames)]))
    movie = still(shape).expand(frames, -1, -1)
    movie = _enhanced(movie) if chance(_ENHANCING_CHANCE) else movie
    return _finished(_moved(movie) if chance(_MOVING_CHANCE) else movie)


def varied_echoes(still: Still, echoes: int, shape: Shape) -> Tensor:
    """Complex `(echo, y, x)`: water and fat that decay, and whose phase turns with the field."""
    image, times = still(shape), (torch.arange(echoes) + uniform(0, 1.5))[:, None, None]
    decay = log_uniform(0.02, 0.3) * torch.exp(uniform(0, 0.8) * random_field(shape, log_uniform(4, 40)))
    decay = decay * (1 + uniform(0, 3) * _tissue(image))
    field = uniform(0, 1) * (uniform(-2, 2) + random_field(shape, log_uniform(25, 120)))
    field = field + log_uniform(0.03, 0.6) * _tissue(image) * random_field(shape, log_uniform(3, 20))
    fat = ((image.abs() - uniform(0.2, 0.9)) * uniform(3, 20)).sigmoid() if chance(0.6) else _tissue(image)
    if chance(0.6):  # marbled, as muscle and marrow are
        fat = (fat + uniform(0.2, 1) * (still(shape).abs() - 0.4) + log_uniform(0.03, 0.3) * _grain(shape)).clamp(0, 1)
    fat = fat * (8 * random_field(shape, log_uniform(5, 40)) + uniform(0, 12)).sigmoid() * uniform(0.6, 1) * chance(0.8)
    turn = uniform(0.8, 9)  # of fat's main peak, from echo to echo
    spectrum = sum(size * torch.exp(1j * turn * shift * times) for shift, size in _FAT_PEAKS)
    decay = decay * torch.exp(log_uniform(0.05, 0.6) * _grain(shape))
    field = field + log_uniform(0.005, 0.1) * _grain(shape)
    spins = (1 - fat + fat * spectrum) * torch.exp(-decay * times)
    return _finished(image * spins * torch.exp(1j * field * times * chance(0.85)), in_time=False)


def _grain(shape: Shape) -> Tensor:
    return random_field(shape, log_uniform(1, 5))[0]


def _tissue(image: Tensor) -> Tensor:
    """From 0 to 1: a band of grey levels within a region, or a few shapes."""
    shape = (image.shape[-2], image.shape[-1])
    if chance(0.25):
        return torch.stack([outline(shape, log_uniform(1.5, 14)) for _ in range(whole(1, 4))]).amax(0)
    level, sharpness = gaussian_blur(image.abs(), 0.6), uniform(8, 40)
    low = uniform(0.1, 0.8)
    band = ((level - low) * sharpness).sigmoid() * ((low + log_uniform(0.15, 1.5) - level) * sharpness).sigmoid()
    return band * (uniform(3, 12) * (random_field(shape, log_uniform(10, 50))[0] + uniform(-0.7, 1))).sigmoid()


def _enhanced(movie: Tensor) -> Tensor:
    """A bolus that reaches each tissue at its own time, along a gamma variate, and lingers."""
    frames, mean = len(movie), movie.mean(0)
    gain = torch.full(movie.shape, log_uniform(0.15, 1))
    for _ in range(whole(1, 4)):
        arrival = uniform(-0.3, 0.8) * frames + uniform(0, 1.5) * random_field(movie.shape[1:], log_uniform(8, 40))
        since = ((torch.arange(frames)[:, None, None] - arrival) / log_uniform(1.5, 10)).clamp_min(0)
        curve = (since * torch.exp(1 - since)) ** uniform(1.5, 4) + uniform(0, 0.8) * (1 - torch.exp(-(since**2)))
        gain = gain + log_uniform(0.15, 1.5) * curve * _tissue(mean)
    return movie * gain


def _moved(movie: Tensor) -> Tensor:
    """Smooth displacements that slide past what stands still. Half of each is made on a finer grid, to keep detail."""
    frames, shape = len(movie), movie.shape[1:]
    flow = torch.zeros(frames, 2, *shape)
    for spacing, reach in ((log_uniform(30, 120), log_uniform(0.3, 7)), (log_uniform(10, 40), log_uniform(0.1, 2.5))):
        curve = torch.sin(2 * math.pi * (torch.arange(frames) / log_uniform(7, 40) + uniform(0, 1)))
        curve = curve + log_uniform(0.01, 0.25) * torch.randn(frames)
        if chance(_JUMP_CHANCE):
            curve = curve + 2 * (torch.arange(frames) >= whole(1, frames))
        moving = (log_uniform(1.5, 12) * (random_field(shape, log_uniform(20, 70)) + uniform(-0.5, 1.5))).sigmoid()
        flow += reach * curve[:, None, None, None] * moving * random_field(shape, spacing, 2) * 0.7
    fine = [2 * side for side in shape]
    moved = warped(ifft(resize(fft(movie), fine)), 2 * functional.interpolate(flow, fine, mode="bilinear"))
    return ifft(resize(fft(moved), shape))


def _finished(movie: Tensor, in_time: bool = True) -> Tensor:
    """With what no other frame foretells: brief lesions, flicker, and jumps in gain and phase."""
    frames, shape = len(movie), (movie.shape[1], movie.shape[2])
    movie = movie / max(bright_level(movie[:, ::2, ::2].abs(), ESTIMATORS), 1e-6)
    order = torch.arange(frames)[:, None, None]
    for _ in range(whole(1, 5) * chance(_LESION_CHANCE)):
        lasting = ((since := order - whole(0, frames - 1)) >= 0) & (since < whole(1, 3))
        spot = outline(shape, log_uniform(1, 5)) * lasting * log_uniform(0.1, 0.7)
        movie = movie + spot * (movie.sgn() if chance(0.7) else -movie)
    if chance(_GRAIN_CHANCE):
        grain = gaussian_blur(torch.randn(movie.shape), log_uniform(0.2, 1.2))
        weight = torch.lerp(gaussian_blur(movie.abs(), 1.5), torch.tensor(0.5), uniform(0, 1))
        movie = movie + log_uniform(0.005, 0.06) * weight * grain / grain.std() * movie.sgn()
    if in_time and chance(_DRIFT_CHANCE):
        wander = torch.randn(frames, 1, 1).cumsum(0) * log_uniform(0.01, 0.3)
        movie = movie * torch.exp(1j * wander * (1 + random_field(shape, log_uniform(10, 80))))
    if chance(_JUMP_CHANCE):
        movie = movie * torch.where(order >= whole(1, frames), log_uniform(0.3, 2), 1.0)
    return movie * (log_uniform(0.7, 1.8) / max(bright_level(movie[:, ::2, ::2].abs(), ESTIMATORS), 0.5))
