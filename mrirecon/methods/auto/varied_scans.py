"""Simulated scans of an image, with random sampling, coils, noise and errors in the coil maps.

The ranges and chances were chosen by trial, and are not measured distributions. The shipped prior was trained on them,
so they bound what it has seen; a change affects only priors that are trained afterwards.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.core.readouts import full_spoke_count
from mrirecon.core.scan import Measurement
from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.methods.auto.varied_images import Shape, chance, log_uniform, random_field, uniform, whole
from mrirecon.physics.fourier import fft, root_sum_of_squares
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.nufft import Nufft
from mrirecon.sampling.spiral import Spiral

_RADIAL_CHANCE = 0.62  # for a square
_SINGLE_RADIAL_CHANCE, _SINGLE_CARTESIAN_CHANCE = 0.6, 0.25  # of one coil
_FLAWED_SPOKES_CHANCE, _SPIRAL_CHANCE = 0.2, 0.08
_MAP_ERROR_CHANCE = 0.7
_NOISELESS_CHANCE = 0.3  # for one coil
_HEAVY_NOISE_CHANCE, _HEAVY_SINGLE_NOISE_CHANCE = 0.06, 0.2


def varied_scan(image: Tensor) -> tuple[Measurement, Tensor]:
    """A simulated measurement with maps, and the image that those maps should give.

    A strip gets Cartesian lines along its short side. A square gets spokes, or samples scattered over the grid.
    """
    shape = (image.shape[0], image.shape[1])
    radial = shape[0] == shape[1] and chance(_RADIAL_CHANCE)
    single = chance(_SINGLE_RADIAL_CHANCE if radial else _SINGLE_CARTESIAN_CHANCE)
    coils = 1 if single else whole(3, 5) if radial else (2, 4, 4, 6, 6, 8, 8, 8, 8, 12)[whole(0, 9)]
    maps = varied_maps(coils, shape)
    coil_images = maps * image
    if radial:
        spiral = chance(_SPIRAL_CHANCE)
        trajectory = Spiral(uniform(1.5, 3 + coils), whole(2, 8)).trajectory(shape) if spiral else _spokes(shape[0])
        flawed = not spiral and chance(_FLAWED_SPOKES_CHANCE)
        kspace = flawed_spokes(coil_images, trajectory) if flawed else Nufft(trajectory, shape).forward(coil_images)
        measured = Measurement(
            kspace + varied_noise(kspace, single), shape, trajectory=trajectory, estimators=ESTIMATORS
        )
    else:
        mask = scattered_samples(shape, coils) if shape[0] == shape[1] else varied_lines(shape, coils)
        kspace = fft(coil_images)
        measured = Measurement((kspace + varied_noise(kspace, single)) * mask, shape, mask=mask, estimators=ESTIMATORS)
    if single:
        return measured, image
    maps = as_estimated(maps)
    return replace(measured, maps=maps), (maps.conj() * coil_images).sum(0)


def as_estimated(maps: Tensor) -> Tensor:
    """Coil maps with the errors that a calibration may leave."""
    if not chance(_MAP_ERROR_CHANCE):
        return maps
    error = torch.complex(*random_field(maps.shape[1:], log_uniform(8, 40), 2 * len(maps)).chunk(2))
    maps = maps + error * (log_uniform(0.004, 0.04) / math.sqrt(2 * len(maps)))
    return maps / root_sum_of_squares(maps)


def varied_maps(count: int, shape: Shape) -> Tensor:
    """Loops at uneven places around the field of view, with the phase of their sum taken out."""
    if count == 1:
        return torch.ones(1, *shape) + 0j
    points = grid_coordinates(shape).float()
    short = 0 if shape[0] < shape[1] else 1
    points[..., short] *= min(shape) / max(shape)
    points[..., short] += uniform(-0.6, 0.6) * (1 - min(shape) / max(shape))
    angles = uniform(0, 2 * math.pi) + 2 * math.pi / count * (torch.arange(count) + 0.25 * torch.randn(count))
    places = torch.stack([angles.cos(), angles.sin()], -1) * uniform(1.05, 1.6)
    towards = points - places[:, None, None]
    falloff = (uniform(0.05, 0.4) + towards.square().sum(-1)) ** -uniform(0.7, 1.5)
    phase = torch.atan2(towards[..., 0], towards[..., 1]) + uniform(0, 1) * random_field(shape, max(shape) / 2, count)
    maps = torch.polar(falloff, phase)
    middle = maps[:, shape[0] // 2, shape[1] // 2, None, None].sgn()
    return maps / root_sum_of_squares(maps) * (middle.conj() * maps).sum(0).sgn().conj()


def varied_noise(kspace: Tensor, single: bool) -> Tensor:
    """Noise that is uneven between the coils, and correlated."""
    if single and chance(_NOISELESS_CHANCE):
        return torch.zeros_like(kspace)
    coils = len(kspace)
    mixing = torch.eye(coils) + uniform(0, 0.4) / math.sqrt(coils) * torch.randn(coils, coils, dtype=kspace.dtype)
    heavy = chance(_HEAVY_SINGLE_NOISE_CHANCE if single else _HEAVY_NOISE_CHANCE)
    level = log_uniform(0.04, 0.15) if heavy else log_uniform(0.002, 0.05)
    return level * (mixing @ torch.randn_like(kspace).flatten(1)).view_as(kspace)


def _spokes(size: int) -> Tensor:
    count = max(round(full_spoke_count((size, size)) / (log_uniform(1, 4) if chance(0.2) else uniform(4, 13))), 6)
    order = torch.arange(count)
    turns = order / count if chance(0.25) else torch.rand(count) if chance(0.1) else order * (math.sqrt(5) - 1) / 2
    angles = math.pi * (turns + uniform(0, 1))
    samples = round(size * (1.0, math.sqrt(2), math.sqrt(2), 2.0)[whole(0, 3)])
    radii = (torch.arange(samples) - samples // 2) * size / samples
    return torch.stack([angles.cos(), angles.sin()], -1)[:, None] * radii[:, None]


def flawed_spokes(coil_images: Tensor, trajectory: Tensor) -> Tensor:
    """As a scanner measures them: delayed, each with its own gain, and with streaks from beyond the field of view."""
    size, along = coil_images.shape[-1], trajectory[:, 1:2] - trajectory[:, :1]
    true = trajectory + along / along.norm(dim=-1, keepdim=True) * log_uniform(0.01, 0.12) * torch.randn(2)
    kspace = Nufft(true, (size, size)).forward(coil_images)
    kspace *= 1 + log_uniform(0.003, 0.04) * torch.randn(len(true), 1, dtype=kspace.dtype)
    for _ in range(whole(0, 3)):
        angle, width = uniform(0, 2 * math.pi), log_uniform(1, 4)
        place = uniform(0.55, 0.8) * torch.tensor([math.cos(angle), math.sin(angle)])
        blob = torch.exp(-2j * math.pi * (true @ place) - (true.norm(dim=-1) * width * 3 / size) ** 2)
        kspace += blob * torch.randn(len(kspace), 1, 1, dtype=kspace.dtype) * (log_uniform(1, 8) * width**2 / size)
    return kspace


def varied_lines(shape: Shape, coils: int) -> Tensor:
    size = max(shape)
    offsets = torch.arange(size) - size // 2
    rate = whole(2, min(3 + coils // 2, 7)) if chance(0.5) else min(whole(4, 5), 2 + coils)
    if chance(0.03):
        lines = torch.ones(size, dtype=torch.bool)
    elif coils > 1 and chance(0.7):
        lines = (offsets + whole(0, rate) * chance(0.5)) % rate == 0
    elif chance(0.25):
        lines = (offsets / uniform(rate, rate + 1)).floor().diff(prepend=offsets[:1]) > 0
    else:
        density = 1 / (0.1 + offsets.abs() / size) ** uniform(0, 1.5)
        lines = torch.rand(size) < density / density.mean() / rate
    lines |= offsets.abs() <= size * uniform(0.018, 0.075)
    if chance(0.08):  # partial Fourier, or zero padding
        lines &= (offsets.abs() if chance(0.5) else offsets * (-1) ** whole(0, 1)) < size * uniform(0.2, 0.4)
    mask = (lines if shape[0] < shape[1] else lines[:, None]).expand(shape)
    return mask & (torch.rand(shape) > 0.05) if chance(0.15) else mask.clone()


def scattered_samples(shape: Shape, coils: int) -> Tensor:
    """A lattice, or points that keep apart and thin out towards the edge."""
    points = grid_coordinates(shape).float()
    if coils >= 4 and chance(0.15):
        rows, columns = torch.arange(shape[0])[:, None], torch.arange(shape[1])
        mask = (rows % 2 == 0) & ((columns + rows // 2 * whole(0, 1)) % whole(2, coils // 2) == 0)
    else:
        radius = points.norm(dim=-1)
        density = (radius < (1 if chance(0.6) else 2)) / (uniform(0.1, 0.5) + radius) ** uniform(0.5, 2.5)
        white = torch.randn(1, *shape)
        blue = (white - chance(0.7) * torch.nn.functional.avg_pool2d(white, 3, 1, 1))[0]
        mask = torch.special.ndtr(blue / blue.std()) < density / density.mean() / uniform(3, 6 + coils * 0.75)
    return mask | (points.abs().amax(-1) <= uniform(0.05, 0.13))
