"""Simulated scans of a movie, with sampling that mostly changes from frame to frame. See `varied_scans`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.core.readouts import full_spoke_count
from mrirecon.core.scan import Measurement
from mrirecon.core.series import Axis, Series
from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.methods.auto.varied_images import Shape, chance, log_uniform, rotated, uniform, whole
from mrirecon.methods.auto.varied_scans import as_estimated, varied_lines, varied_maps, varied_noise
from mrirecon.physics.fourier import fft
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.nufft import Nufft
from mrirecon.sampling.spiral import Spiral

_GOLDEN = (math.sqrt(5) - 1) / 2
_SINGLE_CHANCE, _RADIAL_CHANCE, _SPIRAL_CHANCE, _UNCHANGING_CHANCE = 0.2, 0.88, 0.08, 0.1
_ESTIMATORS = replace(ESTIMATORS, density_iterations=12, power_iterations=3)  # planning is much of a short episode


def varied_series(movie: Tensor, axis: Axis = "frame") -> tuple[Series, Tensor]:
    """A simulated series with maps, and the images that those maps should give. A strip gets Cartesian lines."""
    frames, shape = len(movie), (movie.shape[1], movie.shape[2])
    radial, single = shape[0] == shape[1] and chance(_RADIAL_CHANCE), chance(_SINGLE_CHANCE)
    coils = 1 if single else whole(3, 4) if radial else (3, 4, 4, 6, 6, 8)[whole(0, 5)]
    maps = varied_maps(coils, shape)
    coil_images, changing = maps * movie[:, None], not chance(_UNCHANGING_CHANCE)
    if radial:
        trajectories = _trajectories(frames, shape, changing)
        kspace = torch.stack([Nufft(t, shape).forward(c) for t, c in zip(trajectories, coil_images, strict=True)])
    else:
        masks, kspace = _masks(frames, shape, coils, changing), fft(coil_images)
    kspace = kspace + uniform(0.5, 1) * varied_noise(kspace.transpose(0, 1).contiguous(), single).transpose(0, 1)
    found = None if single else as_estimated(maps)
    if radial:
        measured = [Measurement(k, shape, trajectory=t) for k, t in zip(kspace, trajectories, strict=True)]
    else:
        measured = [Measurement(k * mask, shape, mask) for k, mask in zip(kspace, masks, strict=True)]
    series = Series([replace(frame, maps=found, estimators=_ESTIMATORS) for frame in measured], axis=axis)
    return series, movie if found is None else (found.conj() * coil_images).sum(1)


def _trajectories(frames: int, shape: Shape, changing: bool) -> list[Tensor]:
    size = shape[0]
    if chance(_SPIRAL_CHANCE):
        arms = Spiral(uniform(2, 4 + frames / 2), whole(1, 3)).trajectory(shape)
        return [rotated(arms, 2 * math.pi * _GOLDEN * frame * changing) for frame in range(frames)]
    rate = log_uniform(2, 8) if chance(0.1) else uniform(6, min(6 + 1.6 * frames, 28)) if changing else uniform(4, 12)
    count, samples = max(round(full_spoke_count(shape) / rate), 3), round(size * (1, 2**0.5, 2, 2)[whole(0, 3)])
    order = torch.arange(count) + changing * count * torch.arange(frames)[:, None]
    turns = order % count / count + order // count * _GOLDEN / count if chance(0.2) else order * _GOLDEN
    angles, radii = math.pi * (turns + uniform(0, 1)), (torch.arange(samples) - samples // 2) * size / samples
    return list(torch.stack([angles.cos(), angles.sin()], -1)[:, :, None] * radii[:, None])


def _masks(frames: int, shape: Shape, coils: int, changing: bool) -> Tensor:
    rate = uniform(2.5, min(3 + coils / 2 + frames / 2.5, 13))
    if shape[0] == shape[1]:
        radius = grid_coordinates(shape).float().norm(dim=-1)
        density = 1 / (uniform(0.1, 0.5) + radius) ** uniform(0.5, 2.5)
        draws = torch.rand(frames if changing else 1, *shape).expand(frames, -1, -1)
        return (draws < density / density.mean() / (1.5 * rate)) | (radius < uniform(0, 0.1))
    if not changing:
        return varied_lines(shape, coils).expand(frames, -1, -1)
    size, times = max(shape), torch.arange(frames)[:, None]
    offsets, kind = torch.arange(size) - size // 2, uniform(0, 1)
    if kind < 0.25:  # interleaved
        lines = (offsets + times * (1, 1, 3, 5)[whole(0, 3)]) % round(min(rate, 2 + coils)) == 0
    else:
        count = max(round(size / rate), 4)
        even = (torch.arange(frames * count).view(frames, count) * _GOLDEN + uniform(0, 1)) % 1
        even = 2 * (torch.rand(frames, count) if kind < 0.5 else even) - 1
        places = size / 2 * (1 + torch.lerp(even, even**3, uniform(0.2, 0.8)))
        lines = torch.zeros(frames, size, dtype=torch.bool).scatter_(1, places.long().clamp(0, size - 1), True)
    lines = lines | (offsets.abs() < size * uniform(0.005, 0.045) * chance(0.85))
    if chance(0.08):  # partial Fourier, or zero padding
        lines &= (offsets.abs() if chance(0.5) else offsets) < size * uniform(0.25, 0.4)
    masks = (lines[:, None] if shape[0] < shape[1] else lines[:, :, None]).expand(frames, *shape)
    return masks & (torch.rand(frames, *shape) > 0.1) if chance(0.3) else masks
