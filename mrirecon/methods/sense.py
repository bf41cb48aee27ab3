"""CG-SENSE: parallel imaging by conjugate gradients (Pruessmann et al., 2001)."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from mrirecon.core.kinds import Count, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import least_squares_near, solve


@dataclass(frozen=True)
class Sense:
    """SENSE with Tikhonov regularisation: minimise ‖W^½(Ax - y)‖² + λ‖x‖²."""

    needs: ClassVar[Needs] = Needs(weights=("weight", "noise_weight"))

    weight: Weight
    noise_weight: Weight
    iterations: Count
    keep_measured: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data = DataTerm(measured)
        weight = regularisation_weight(measured, self.weight, self.noise_weight)
        result = partial(data_consistency, data, keep_measured=self.keep_measured)
        return result(solve(least_squares_near(data, None, weight), self.iterations, progress, result))
