"""Compressed sensing of a series: total variation along time, as in GRASP (Feng et al., 2014), or locally low rank."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import ClassVar

from torch import Tensor

from mrirecon.core.kinds import Count, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.series import Series
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.regularisers import TotalVariationProximal
from mrirecon.physics.series.data_term import SeriesTerm
from mrirecon.physics.series.noise import series_noise
from mrirecon.physics.series.regularisers import LowRankProximal, TemporalVariationProximal
from mrirecon.physics.solvers import fista, solve

Proximal = Callable[[Tensor, float], Tensor]

# Chosen by trial, on the series that docs/series.md names.
_FIRST_WEIGHT, _RELAXING = 0.1, 0.6  # where the weight starts, and the share of the iterations in which it falls


def relaxed_estimates(data: SeriesTerm, proximal: Proximal, weight: float, relaxing: float) -> Iterator[Tensor]:
    """FISTA with continuation: the weight falls to its value over `relaxing` iterations, which converges sooner."""
    first = max(_FIRST_WEIGHT / weight, 1) if weight else 1
    factors = (first ** (1 - step / relaxing) if step < relaxing else 1 for step in count())
    return fista(data, lambda images, threshold: proximal(images, threshold * next(factors)), weight)


@dataclass(frozen=True)
class DynamicCs(ABC):
    """Minimise Σₜ ½‖W^½(Aₜxₜ - yₜ)‖² + λ R(x) over all frames at once, with λ following the scan's noise."""

    needs: ClassVar[Needs] = Needs(weights=("weight", "noise_weight"), series=True, single=False)

    weight: Weight
    noise_weight: Weight
    iterations: Count
    keep_measured: bool

    def reconstruct(self, series: Series, progress: Progress) -> Reconstruction:
        data, weight = SeriesTerm(series), math.hypot(self.weight, self.noise_weight * series_noise(series))
        result = partial(data_consistency, data, keep_measured=self.keep_measured)
        estimates = relaxed_estimates(data, self.proximal(), weight, _RELAXING * self.iterations)
        return replace(result(solve(estimates, self.iterations, progress, result)), details={"weight": weight})

    @abstractmethod
    def proximal(self) -> Proximal: ...


@dataclass(frozen=True)
class CsTemporal(DynamicCs):
    """R is the total variation along time, plus `spatial_share` of that within each frame. On spokes it is GRASP."""

    spatial_share: Weight

    def proximal(self) -> Proximal:
        """The two proximal maps follow each other, which is near that of the sum for so small a share."""
        in_time, in_space = TemporalVariationProximal(), TotalVariationProximal(steps=2, frames=True)
        return lambda images, threshold: in_space(in_time(images, threshold), self.spatial_share * threshold)


@dataclass(frozen=True)
class CsLowRank(DynamicCs):
    """Locally low rank: R is the sum of the nuclear norms of blocks of pixels against time, over the block's side."""

    block: Count

    def proximal(self) -> Proximal:
        return LowRankProximal(self.block)
