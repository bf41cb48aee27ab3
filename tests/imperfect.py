"""Clean scans of the demo, sampled by the exact Fourier sum, for the tests to spoil."""

import math
from functools import cache

import numpy as np
import torch
from helpers import coil_scan, relative_error

import mrirecon
from mrirecon.core.settings import CorrectionSettings
from mrirecon.physics.fourier import ifft, resize, root_sum_of_squares
from mrirecon.pipeline.correcting import Corrector
from mrirecon.sampling.acquired import AsMeasured

GOLDEN = math.pi * (5**0.5 - 1) / 2


@cache
def coil_images(seed=0, size=64, coils=4):
    return resize(ifft(coil_scan(size - size // 8, coils, slices=10 + 3 * seed).acquired.kspace), (size, size))


def noise(like, level, seed=0):
    return level * torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


def spokes(count, size, step=GOLDEN, oversampling=2):
    angles, radii = step * torch.arange(count).double(), torch.arange(size * oversampling) / oversampling - size // 2
    return radii[:, None] * torch.stack([angles.cos(), angles.sin()], -1)[:, None]


def fourier_sum(images, points):
    """One axis at a time, in double precision."""
    flat, values = points.flatten(0, 1).double(), images.to(torch.complex128)[:, None]
    for axis, size in enumerate(images.shape[1:]):
        wave = torch.exp(-2j * math.pi * flat[:, axis, None] * (torch.arange(size) - size // 2) / size) / size**0.5
        values = torch.einsum("pn,cpn...->cp..." if axis else "pn,cqn...->cp...", wave, values)
    return values.unflatten(1, points.shape[:2]).to(torch.complex64)


def late(points, delays):
    return points - ((points[:, 1] - points[:, 0]) @ torch.as_tensor(delays).double().T)[:, None]


def off_grid(kspace, points, size):
    return mrirecon.Measurement(kspace, (size,) * points.shape[-1], trajectory=points.float())


def on_grid(kspace, lines=None):
    mask = torch.ones(kspace.shape[1:], dtype=torch.bool) & (True if lines is None else lines)
    return mrirecon.Measurement(kspace * mask, mask.shape, mask)


def comb(size, step=2, acs=16):
    offsets = torch.arange(size) - size // 2
    return (offsets % step == 0) | ((offsets >= -acs // 2) & (offsets < acs // 2))


def findings(measured):
    corrected = Corrector(CorrectionSettings(), AsMeasured())(mrirecon.Scan(measured, measured.crop)).sampled.measured
    return {item.key: item for item in corrected.origin.findings}


def errors(measured, images, key, method="sense", **settings):
    """Of the magnitude, with no rescaling: without the correction, and with it."""
    results = (mrirecon.reconstruct(measured, method, correct={key: on}, **settings) for on in (False, True))
    return [relative_error(result.magnitude, root_sum_of_squares(images)) for result in results]


def save(path, kspace):
    np.save(path, np.asarray(kspace))
    return f"dataset=file dataset.path={path}"
