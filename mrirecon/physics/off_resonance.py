"""Off-resonance in the forward model: exp(2πi f t) as a few images times waveforms (Fessler et al., 2005)."""

import torch
from torch import Tensor

_TOLERANCE = 1e-3  # of the singular values that are left out, against the largest
_NODES_PER_CYCLE, _LEAST_NODES = 4, 16


def separated(field_map: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Images `(term, *grid)` and waveforms `(term, readout, sample)`, from hertz on the grid and seconds.

    The terms are the singular vectors of that exponential, over the range of both.
    """
    hertz, seconds = field_map.cpu().double(), times.cpu().double()
    ranges = [(float(values.min()), float(values.max())) for values in (hertz, seconds)]
    cycles = (ranges[0][1] - ranges[0][0]) * (ranges[1][1] - ranges[1][0])
    count = _LEAST_NODES + round(_NODES_PER_CYCLE * cycles)
    nodes = (1 - torch.cos(torch.linspace(0, torch.pi, count, dtype=torch.float64))) / 2  # Chebyshev's
    frequencies, instants = (low + (high - low) * nodes for low, high in ranges)
    left, values, right = torch.linalg.svd(_turns(frequencies, instants))
    terms = int((values > _TOLERANCE * values[0]).sum())
    images = _through(hertz, instants, right[:terms].mH / values[:terms])
    waveforms = _through(seconds, frequencies, left[:, :terms].conj())
    return images.to(field_map.device), waveforms.to(field_map.device)


def on_coarser_grid(field_map: Tensor, shape: tuple[int, ...]) -> Tensor:
    """At the pixels of another grid over the same field of view."""
    for axis, (old, new) in enumerate(zip(field_map.shape, shape, strict=True)):
        nearest = ((torch.arange(new) - new // 2) * old / new + old // 2).round().long().clamp(0, old - 1)
        field_map = field_map.index_select(axis, nearest.to(field_map.device))
    return field_map


def _turns(first: Tensor, second: Tensor) -> Tensor:
    return torch.exp(2j * torch.pi * first[:, None] * second)


def _through(values: Tensor, nodes: Tensor, vectors: Tensor) -> Tensor:
    """The singular vectors at any values, by Nyström's extension."""
    parts = [(_turns(part, nodes) @ vectors).to(torch.complex64) for part in values.flatten().split(2**16)]
    return torch.cat(parts).T.reshape(-1, *values.shape).contiguous()
