"""Hints between slices: one next to those that the learned prior suited needs no trial of its own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from mrirecon.core.scan import Measurement
from mrirecon.methods.auto.iteration import FIRST_ITERATIONS

# Chosen by trial.
_MOST_SHARE = 0.2  # of compressed sensing in a neighbour. What mixing gains goes with the square of that
_MOST_MISFIT = 2  # over that of the worse neighbour, which took more steps
_MOST_UNLIKENESS = 0.1  # between its acceleration and a neighbour's
_LEAST_STEPS, REFINING_STEPS = 5, 4
_APART = {"few": (8, 24), "many": (5, 12)}  # slices, and planes, from one trial to the next
_FEW_STEPS, _WITHIN_NOISE = 15, 0.7
_UNBROKEN = 0.9  # the share of the samples on a line that have a neighbour there


@dataclass(frozen=True)
class Budget:
    """The work for a slice that takes hints.

    Attributes:
        share: of its neighbours' steps.
        iterations: of conjugate gradients in each step, as `PriorFit` takes them. Early ones unfold the aliasing, and
            late ones mostly bring noise.
        one_view: whether to go without test-time augmentation. A few steps gain more from one view's memory.
    """

    share: float
    iterations: tuple[int, ...]
    first_iterations: int = FIRST_ITERATIONS
    one_view: bool = False
    overshoot: float = 0

    def steps(self, hint: Hint) -> int:
        return max(round(self.share * hint.steps), _LEAST_STEPS)


# Only gaps between scattered points close quickly, and only where the neighbours soon came within the noise.
_SLOW = {"few": Budget(0.72, (4, 4, 4, 4, 4, 4, 4, 3), overshoot=0.3), "many": Budget(0.72, (4,))}
_QUICK = {"few": Budget(0.45, (3, 3, 2), first_iterations=4, one_view=True, overshoot=0.3), "many": Budget(0.5, (2,))}


def leaders(count: int, trials: str, of_planes: bool) -> list[int]:
    """Of so many adjacent slices, those that get a trial: the middles of equal parts, or every few and the last."""
    apart = _APART[trials][of_planes]
    if trials == "many":
        return sorted({*range(0, count, apart), count - 1})
    parts = min(max(math.ceil(count / apart), 2), count)
    return [(2 * part + 1) * count // (2 * parts) for part in range(parts)]


@dataclass(frozen=True)
class Hint:
    """What the fit of a slice found, or the fits of several."""

    steps: float
    null_space_fraction: float
    noise_factor: float
    misfit: float
    accelerations: tuple[float, ...]

    @classmethod
    def of(cls, details: Mapping[str, Any]) -> Hint | None:
        """From a result's details, if the prior suited that slice."""
        if "misfit" not in details or not details["steps"] or details["cs_share"] > _MOST_SHARE:
            return None
        factor = details.get("noise_factor", 1)
        return cls(details["steps"], details["blindness"], factor, details["misfit"], (details["acceleration"],))

    @classmethod
    def between(cls, hints: Sequence[Hint]) -> Hint:
        return cls(
            steps=fmean(hint.steps for hint in hints),
            null_space_fraction=fmean(hint.null_space_fraction for hint in hints),
            noise_factor=fmean(hint.noise_factor for hint in hints),
            misfit=max(hint.misfit for hint in hints),
            accelerations=tuple(rate for hint in hints for rate in hint.accelerations),
        )

    def suits(self, measured: Measurement) -> bool:
        """Whether this slice is sampled as they were."""
        return all(abs(measured.acceleration / other - 1) <= _MOST_UNLIKENESS for other in self.accelerations)

    def budget(self, measured: Measurement, trials: str) -> Budget:
        easy = self.steps <= _FEW_STEPS and self.misfit <= _WITHIN_NOISE and _is_scattered(measured)
        return (_QUICK if easy else _SLOW)[trials]

    def accepts(self, misfit: float) -> bool:
        return misfit <= _MOST_MISFIT * self.misfit


def _is_scattered(measured: Measurement) -> bool:
    if (mask := measured.mask) is None:
        return False
    return all((mask & mask.roll(1, axis)).sum() < _UNBROKEN * mask.sum() for axis in range(mask.ndim))
