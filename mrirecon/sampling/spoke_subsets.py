"""Undersampling a measured radial scan, by dropping spokes."""

import logging
import math
from dataclasses import replace

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.readouts import Readout, readout_kind
from mrirecon.core.scan import Sampled, Scan
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import conjugate_gradient, iterate
from mrirecon.sampling.base import with_noise

log = logging.getLogger(__name__)

LEAST_SPOKES = 4

# Chosen by trial.
_MOST_GAP_RATIO = 1.6  # of the widest gap between the first spokes to that of a regular subset
_MOST_REFERENCE_ACCELERATION = 1.5  # above this, a warning says that the reference has streaks of its own
_REFERENCE_ITERATIONS = 6  # of conjugate gradients; nothing else damps the reference's noise


def require_spokes(count: int, cause: str, fix: str, kind: Readout = Readout.SPOKE) -> int:
    """Refuse too few spokes for an image. One curve alone can cover k-space."""
    if count < (least := 1 if kind is Readout.CURVE else LEAST_SPOKES):
        raise ConfigError(f"Too few {kind}s: {cause} gives {count}, and an image needs at least {least}. {fix}")
    return count


def spoke_angles(trajectory: Tensor) -> Tensor:
    """The direction of each readout's end from its start, in the last two axes."""
    direction = (trajectory[:, -1] - trajectory[:, 0]).double()
    return torch.atan2(direction[:, -1], direction[:, -2])


def _period(trajectory: Tensor) -> float:
    """The turn that brings a readout onto itself."""
    return math.pi if readout_kind(trajectory) is Readout.SPOKE else 2 * math.pi


def nearest_spokes(trajectory: Tensor, wanted: Tensor) -> Tensor:
    """For each wanted angle, the index of the nearest spoke that is not taken yet."""
    if trajectory.shape[-1] != 2 or len(wanted) > len(trajectory):
        raise ConfigError(
            f"{len(wanted)} spokes cannot be chosen by angle from this {trajectory.shape[-1]}D scan of "
            f"{len(trajectory)}. Use sampling=acquired with R."
        )
    turn = _period(trajectory)
    gaps = ((wanted[:, None] * (turn / math.pi) - spoke_angles(trajectory) % turn + turn / 2) % turn - turn / 2).abs()
    chosen = []
    for row in gaps:
        chosen.append(int(row.argmin()))
        gaps[:, chosen[-1]] = math.inf
    return torch.tensor(chosen)


def evenest_spokes(trajectory: Tensor, count: int, frame: int = 0) -> Tensor:
    """The first `count` spokes, as in a shorter golden-angle scan, or a regular subset if that is far more even.

    Each later `frame` takes the next ones.
    """
    first, spread = torch.arange(count), torch.arange(count) * len(trajectory) // count
    if trajectory.shape[-1] != 2:
        return (spread + frame) % len(trajectory)

    def widest_gap(spokes: Tensor) -> float:
        angles = (spoke_angles(trajectory[spokes]) % (turn := _period(trajectory))).sort().values
        return float(angles.diff(append=angles[:1] + turn).max())

    is_golden = widest_gap(first) < _MOST_GAP_RATIO * widest_gap(spread)
    return (first + frame * count if is_golden else spread + frame) % len(trajectory)


def keep_spokes(scan: Scan, spokes: Tensor, noise_seed: int) -> Sampled:
    """Undersample to these spokes, with the least-squares image of all of them as the reference."""
    acquired = scan.acquired
    assert acquired.trajectory is not None
    if acquired.acceleration > _MOST_REFERENCE_ACCELERATION:
        log.warning(
            f"The reference is the image of all {len(acquired.trajectory)} {readout_kind(acquired.trajectory)}s, "
            f"which is itself undersampled {acquired.acceleration:.1f} times. Scores measure agreement with it, "
            "streaks included."
        )
    scale = acquired.kspace.abs().max().clamp_min(1e-30)
    data = DataTerm(replace(acquired, kspace=acquired.kspace / scale))
    coil_images = (
        iterate(conjugate_gradient(data.fourier.normal, data.zero_filled_coils), _REFERENCE_ITERATIONS) * scale
    )
    reference = crop_like_fastmri(root_sum_of_squares(coil_images), scan.output_shape or acquired.shape)
    measured = replace(acquired.at(spokes), crop=scan.output_shape)
    return Sampled(with_noise(measured, scan.noise, noise_seed), reference, coil_images)
