"""The ringing of a spike that lay between two samples, as when a readout's oversampling was removed after it."""

import math

import torch
from torch import Tensor

# Chosen by trial.
_POLES = (-1, -0.25, 0, 0.25, 1)  # samples from the spike's middle. Together they stand for any place near it
_SMOOTHING, _ROUNDS = 9, 3
_LEAST_EXPLAINED = 0.25  # of the weighted energy on the line


def ringing(line: Tensor, good: Tensor, middle: float) -> Tensor:
    """What the good samples of `(coil, sample)` hold of a spike around `middle`, or zeros if that is not evident.

    It reaches the coils in the same proportions as the spike itself.
    """
    size, values = line.shape[-1], line.T.to(torch.complex128)
    spike = max(values[math.floor(middle)], values[math.ceil(middle)], key=torch.linalg.vector_norm)
    values, alike = values * good[:, None], torch.outer(spike.conj(), spike) / spike.norm() ** 2
    places = math.floor(middle) + 0.5 + torch.tensor(_POLES, dtype=torch.float64)
    pixels = torch.fft.fftfreq(size, dtype=torch.float64)
    shapes = torch.fft.fft(torch.exp(2j * math.pi * pixels[:, None] * places), dim=0) / size * good[:, None]
    found = torch.zeros_like(values)
    for _ in range(_ROUNDS):  # the samples count by the inverse of the signal that is left around them
        energy = ((values - found).abs().square().sum(1) * good)[None]
        level = torch.nn.functional.avg_pool1d(energy, _SMOOTHING, 1, _SMOOTHING // 2)[0]
        weights = (good / (level + 1e-12 * level.max()).clamp_min(1e-300)).sqrt()[:, None]
        found = shapes @ torch.linalg.pinv(shapes * weights, rtol=1e-6) @ (values * weights) @ alike
    explained = (found * weights).norm() ** 2 / (values * weights).norm() ** 2
    return (found if explained > _LEAST_EXPLAINED else 0 * found).T.to(line.dtype)
