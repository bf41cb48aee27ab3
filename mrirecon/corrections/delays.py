"""Gradient delays, from the disagreement of spokes where they cross.

A matrix D of delays, in samples, puts each sample at its nominal position less D times the step from one sample to the
next (Peters et al., 2003). D is fitted by Gauss-Newton steps until one object explains the central samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.scan import Measurement
from mrirecon.corrections.central_fit import CentralFit, as_columns
from mrirecon.corrections.projections import Projections, spread_out

# Chosen by trial.
_MOST_POINTS = {2: 320, 3: 720}
_LEAST_ALONG, _MOST_ALONG = 8, 20  # samples of each spoke
_LEAST_SPOKES = 4
_LOST_ENERGY, _MARGIN = 1e-4, 1.1  # of the box around the object
_MOST_DELAY = 8  # samples
_STEPS, _SETTLED, _LONGEST_STEP = 12, 0.005, 1.0
_LEAST_DELAY = 0.04
_LEAST_SIGNIFICANCE = 5  # standard errors
_EXPECTED_TWIST = 0.3  # samples. Delays of the physical axes give a symmetric matrix


@dataclass(frozen=True)
class Delays:
    """`matrix` is `(axis, axis)` in samples, and `errors` holds its standard errors."""

    matrix: Tensor
    errors: Tensor

    @property
    def evident(self) -> bool:
        sizes = self.matrix.abs()
        return bool(((sizes > _LEAST_DELAY) & (sizes > _LEAST_SIGNIFICANCE * self.errors)).any())

    def __call__(self, measured: Measurement) -> Measurement:
        """The planes of a stack have a 2D matrix."""
        assert measured.trajectory is not None
        points, axes = measured.trajectory.clone(), len(self.matrix)
        pixels = points.new_tensor(measured.shape[-axes:])
        steps = torch.gradient(points[..., -axes:], dim=1)[0] / pixels
        points[..., -axes:] -= steps @ self.matrix.to(points).T * pixels
        return replace(measured, trajectory=points)


def estimate_delays(measured: Measurement) -> Delays | None:
    """None unless there are enough spokes through the centre."""
    projections = Projections.of(measured)
    if projections is None or measured.kspace.shape[1] < _LEAST_SPOKES:
        return None
    assert measured.trajectory is not None
    axes = len(measured.shape)
    chosen = spread_out(measured.kspace.shape[1], _MOST_POINTS[axes] // _LEAST_ALONG)
    kspace, points = measured.kspace[:, chosen], measured.trajectory[chosen].double()
    pixels = points.new_tensor(measured.shape)
    steps = (points[:, -1] - points[:, 0]) / (points.shape[1] - 1)
    # moves[i, j] is how far each spoke moves for one sample of D[i, j].
    moves = -torch.einsum("ia,sj->ijsa", pixels.diag(), steps / pixels).flatten(0, 1)
    width = _MARGIN * projections.width_holding(_LOST_ENERGY) + 1 / min(measured.shape)
    along = min(_MOST_POINTS[axes] // len(chosen), _MOST_ALONG, points.shape[1])
    delays = _from_echoes(kspace, points, steps, pixels).flatten()
    nearest = (points + torch.tensordot(delays, moves, 1)[:, None]).norm(dim=-1).argsort(1)[:, :along]
    central = points.gather(1, nearest[..., None].expand(-1, -1, axes)).flatten(0, 1)
    values = as_columns(kspace.gather(2, nearest.expand(len(kspace), -1, -1)).flatten(1))
    found = _refined(delays, central, moves.repeat_interleave(along, 1), values, width)
    return found if found.matrix.abs().max() < _MOST_DELAY and found.errors.isfinite().all() else None


def _from_echoes(kspace: Tensor, points: Tensor, steps: Tensor, pixels: Tensor) -> Tensor:
    """A first estimate. Along a direction n the echo is late by n·Dn, and by a term for the object's phase."""
    offsets = (points * steps[:, None]).sum(-1) / steps.square().sum(-1, keepdim=True)
    weights = kspace.abs().square().sum(0).double().square() * (offsets.abs() <= _MOST_DELAY)
    late = (weights * offsets).sum(1) / weights.sum(1).clamp_min(1e-300)
    ahead, behind = steps * pixels / steps.square().sum(-1, keepdim=True), steps / pixels
    design = torch.cat([(ahead[:, :, None] * behind[:, None]).flatten(1), steps / steps.norm(dim=-1, keepdim=True)], 1)
    normal = design.T @ design + 1e-3 * len(design) * torch.eye(design.shape[1])
    return torch.linalg.solve(normal, design.T @ late)[: len(pixels) ** 2].view(len(pixels), -1)


def _refined(delays: Tensor, points: Tensor, moves: Tensor, values: Tensor, width: float) -> Delays:
    axes = points.shape[1]
    basis = torch.eye(axes**2, dtype=torch.float64).view(-1, axes, axes)
    twist = ((basis - basis.mT) / 2).flatten(1) / _EXPECTED_TWIST**2
    for _ in range(_STEPS):
        fit = CentralFit.of(points + torch.tensordot(delays, moves, 1), values, width)
        residual = fit.whitened(values).flatten()
        slopes = fit.whitened(torch.einsum("psa,asc->psc", moves, fit.slopes())).flatten(1)
        variance = residual.square().mean()
        covariance = torch.linalg.inv(slopes @ slopes.T / variance + twist + basis.flatten(1) / _MOST_DELAY**2)
        change = covariance @ (slopes @ residual / variance - twist @ delays)
        delays = delays + change / max(float(change.abs().max()) / _LONGEST_STEP, 1)
        if change.abs().max() < _SETTLED:
            break
    return Delays(delays.view(axes, axes).float(), covariance.diag().sqrt().view(axes, axes).float())
