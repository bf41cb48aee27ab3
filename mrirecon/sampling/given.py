"""A mask or a trajectory that a lab's own class computes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.own_code import build, name_of, their_code
from mrirecon.core.scan import Sampled, Scan
from mrirecon.physics.trajectory_range import reach_problem
from mrirecon.sampling.base import Sampling, frame_of, undersample_by_mask
from mrirecon.sampling.radial import simulate_readouts


@dataclass(frozen=True)
class _OwnSampling(Sampling):
    own: Any

    @classmethod
    def of(cls, kind: type, settings: Mapping[str, Any], **given: Any) -> Self:
        """A class that has a setting called `seed` or `per_frame` sees to it itself."""
        return cls(build(kind, settings), **{key: value for key, value in given.items() if key not in settings})

    def _called(
        self, function: str, shape: tuple[int, ...], scan: Scan, seed: int, check: Callable[..., Tensor]
    ) -> Tensor:
        """A function that has an argument `frame` is told the scan's number in its series."""
        own = getattr(self.own, function)
        with their_code(name_of(self.own)):
            found = own(shape, seed, **({"frame": frame_of(scan)} if "frame" in signature(own).parameters else {}))
        return check(found, shape, f"{name_of(self.own)}.{function}")


class OwnMask(_OwnSampling):
    """A lab's mask: `own.mask(shape, seed)` is true where k-space is sampled."""

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        return undersample_by_mask(
            scan, lambda: self._called("mask", scan.acquired.shape, scan, seed, checked_mask), noise_seed
        )


class OwnTrajectory(_OwnSampling):
    """A lab's trajectory: `own.trajectory(shape, seed)` is `(readout, sample, axis)` in cycles per field of view."""

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        trajectory = partial(self._called, "trajectory", scan=scan, seed=seed, check=checked_trajectory)
        return simulate_readouts(scan, trajectory, noise_seed)


def checked_mask(found: Any, shape: tuple[int, ...], source: str) -> Tensor:
    """A checked mask, bool `shape`. As in NumPy, fewer axes are the last ones, and an axis of size 1 is repeated."""
    mask = _as_tensor(found, source)
    if mask.ndim > len(shape) or any(
        size not in (1, full) for size, full in zip(mask.shape[::-1], shape[::-1], strict=False)
    ):
        raise ConfigError(
            f"{source} gives a mask of shape {tuple(mask.shape)}, but the scan's k-space is {shape}. Give that shape, "
            f"or ({shape[-1]},) for whole lines."
        )
    if not ((mask == 0) | (mask == 1)).all() or not mask.any():
        raise ConfigError(f"{source} must give a mask of 0 and 1, or of false and true, that keeps some samples.")
    return (mask != 0).expand(shape)


def checked_trajectory(found: Any, shape: tuple[int, ...], source: str) -> Tensor:
    points = _as_tensor(found, source)
    if points.ndim != 3 or points.shape[-1] != len(shape) or points.is_complex() or points.shape[1] < 2:
        raise ConfigError(
            f"{source} must give real positions of shape (readout, sample, {len(shape)}), not {tuple(points.shape)}."
        )
    if problem := reach_problem(points.abs().flatten(0, 1).amax(0).tolist(), shape):
        raise ConfigError(f"{source} gives a trajectory that {problem}. It must be in cycles per field of view.")
    return points.float()


def _as_tensor(found: Any, source: str) -> Tensor:
    try:
        values = found.detach().cpu() if isinstance(found, Tensor) else torch.from_numpy(np.array(found, order="C"))
    except (TypeError, ValueError):
        raise ConfigError(f"{source} must give an array of numbers, not {type(found).__name__}.") from None
    if not values.numel() or not values.isfinite().all():
        raise ConfigError(f"{source} gives an array that is empty, or not all finite.")
    return values
