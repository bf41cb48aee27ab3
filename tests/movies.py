"""Small series, whose k-space is made by the exact Fourier sum."""

from functools import cache

import numpy as np
import torch
from scan_files import GOLDEN, fft, fourier_sum, spokes
from scipy.signal.windows import tukey

import mrirecon
from mrirecon.data.simulation import coil_maps


@cache
def cine(size=48, frames=8):
    """Magnitudes (frame, y, x) of the demo's heart, with a peak of 1."""
    scans = list(mrirecon.load("demo_cine", image_size=size, coils=1, phase=False, noise=0))
    movie = np.stack([mrirecon.undersample(scan, "golden", R=4).reference.numpy() for scan in scans])
    return movie[np.arange(frames) * 2 % len(movie)] / movie.max()


def brains(size=48, frames=6):
    """Frames that have nothing in common."""
    scans = mrirecon.load("demo", image_size=[size, size], slices=list(range(2, 40, 38 // frames))[:frames])
    images = [mrirecon.undersample(scan, "golden", R=4).reference.numpy() for scan in scans]
    turned = np.stack([np.rot90(image, number) for number, image in enumerate(images)])
    return turned / turned.max() * np.outer(*[tukey(size, 0.2)] * 2)


def with_coils(movie, coils=3):
    maps = coil_maps(coils, movie.shape[1:], torch.Generator().manual_seed(0)).numpy() if coils > 1 else np.ones(1)
    return (movie[:, None] * maps.reshape(coils, *maps.shape[1:] or (1, 1))).astype(np.complex64)


def noisy(kspace, level=0.002, seed=0):
    noise = np.random.default_rng(seed).normal(size=(*kspace.shape, 2)).view(complex)[..., 0]
    return (kspace + level * noise).astype(np.complex64)


def on_spokes(movie, count=6, coils=3, **facts):
    """Golden angles that run on. `count` may be one for each frame."""
    size, frames, start = movie.shape[-1], [], 0
    for images, taken in zip(with_coils(movie, coils), np.broadcast_to(count, len(movie)), strict=True):
        points, start = spokes(taken, 2 * size, start=GOLDEN * start, oversampling=2), start + taken
        kspace = noisy(fourier_sum(images, points), seed=start)
        frames.append(mrirecon.Measurement(kspace, (size, size), trajectory=points.astype("f4"), exact_trajectory=True))
    return mrirecon.Series(frames, **facts)


def line_masks(frames, size, rate=4, centre=4, changing=True):
    masks = np.random.default_rng(0).random((frames if changing else 1, size)) < 1 / rate
    masks[:, size // 2 - centre // 2 : size // 2 + centre // 2] = True
    return np.broadcast_to(masks[:, None], (frames, size, size)).copy()


def on_lines(movie, masks=None, coils=3, **facts):
    masks = line_masks(len(movie), movie.shape[-1]) if masks is None else masks
    pairs = zip(noisy(fft(with_coils(movie, coils))), masks, strict=True)
    return mrirecon.Series([mrirecon.Measurement(kspace * mask, mask.shape, mask) for kspace, mask in pairs], **facts)


def psnr_of(series, movie, method="auto", /, **settings):
    return mrirecon.score(mrirecon.reconstruct(series, method, **settings).magnitude, np.abs(movie)).psnr
