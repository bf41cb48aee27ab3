"""Means, spreads and paired confidence intervals."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

CONFIDENCE = 0.95


@dataclass(frozen=True)
class MeanEstimate:
    """A mean of `n` values. `sd` is the sample standard deviation, which one value does not have."""

    mean: float
    sd: float | None = None
    n: int = 1
    extrapolated: bool = False

    @property
    def interval(self) -> tuple[float, float] | None:
        """Student's t interval for the mean."""
        if self.sd is None:
            return None
        from scipy.special import stdtrit  # scipy.stats takes a second longer to import

        half = float(stdtrit(self.n - 1, (1 + CONFIDENCE) / 2)) * self.sd / math.sqrt(self.n)
        return self.mean - half, self.mean + half


def estimate(values: Sequence[float]) -> MeanEstimate | None:
    if not values:
        return None
    return MeanEstimate(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None, len(values))


def paired_difference(scores: Mapping[Any, float], base: Mapping[Any, float]) -> MeanEstimate | None:
    """The paired difference `scores - base`, scan by scan. There is none unless both have exactly the same scans."""
    return estimate([scores[scan] - base[scan] for scan in scores]) if scores.keys() == base.keys() else None
