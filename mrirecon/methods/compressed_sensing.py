"""Compressed sensing (Lustig et al., 2007) with total variation or wavelets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Levels, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import TotalVariationProximal, Wavelets
from mrirecon.physics.solvers import fista, solve


@dataclass(frozen=True)
class CompressedSensing(ABC):
    """Compressed sensing: minimise ½‖W^½(Ax - y)‖² + λ R(x) by FISTA, with λ following the scan's noise."""

    needs: ClassVar[Needs] = Needs(weights=("weight", "noise_weight"))

    weight: Weight
    noise_weight: Weight
    iterations: Count
    keep_measured: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data = DataTerm(measured)
        weight = regularisation_weight(measured, self.weight, self.noise_weight)
        result = partial(data_consistency, data, keep_measured=self.keep_measured)
        image = solve(fista(data, self.proximal(), weight), self.iterations, progress, result)
        return replace(result(image), details={"weight": weight})

    @abstractmethod
    def proximal(self) -> Callable[[Tensor, float], Tensor]: ...


@dataclass(frozen=True)
class CsTotalVariation(CompressedSensing):
    """Compressed sensing in which R is the isotropic total variation (TV)."""

    def proximal(self) -> Callable[[Tensor, float], Tensor]:
        return TotalVariationProximal()


@dataclass(frozen=True)
class CsWavelet(CompressedSensing):
    """L1-wavelet compressed sensing: R is the L1 norm of the details, averaged over all shifts of the image."""

    wavelet: Literal["haar", "db2", "db3", "db4"]
    levels: Levels

    def proximal(self) -> Callable[[Tensor, float], Tensor]:
        return Wavelets(self.wavelet, self.levels).shrink
