"""An implicit neural representation (INR) on Gaussian Fourier features, with ReLUs: INFusion without its prior."""

from dataclasses import dataclass
from typing import Literal

from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.field_fit import SplitFieldFit
from mrirecon.fitting.objective import Objective, weighted
from mrirecon.networks.fields import Field, MlpDesign, MlpField
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets


@dataclass(frozen=True)
class FourierFeatureFit(SplitFieldFit):
    """A Fourier-feature INR: minimise ½‖Ax - y‖² + λ‖Ψx‖₁ over the network behind x. Ψ is a wavelet transform.

    In 3D the network takes all three coordinates, or in the `hybrid` form takes y and x and returns a whole z column.
    """

    network: Literal["mlp", "pixels"]
    layers: Count
    width: Count
    features: Count
    frequency_scale: Positive | None
    pixels_per_cycle: Positive
    form: Literal["hybrid", "coordinates"]
    hybrid_width: Count
    regulariser: Literal["none", "wavelet"]
    wavelet: Literal["haar", "db2", "db3", "db4"]
    wavelet_weight: Weight
    wavelet_noise_weight: Weight
    keep_measured: bool
    mixed_precision: bool

    def objective(self, measured: Measurement) -> Objective:
        weight = regularisation_weight(measured, self.wavelet_weight, self.wavelet_noise_weight)
        sparsity = weighted(Wavelets(self.wavelet, 3).penalty, weight, relaxing=bool(self.coupling or self.pixel_batch))
        return Objective(DataTerm(measured), regulariser=sparsity if self.regulariser == "wavelet" else None)

    def minimise(self, objective: Objective, progress: Progress) -> Reconstruction:
        shape = objective.data.measured.shape
        return self.fit(self.network_for(shape, lambda: self._network(shape)), objective, self.keep_measured, progress)

    def _network(self, shape: tuple[int, ...]) -> Field:
        hybrid = len(shape) == 3 and self.form == "hybrid"
        design = MlpDesign(
            shape,
            width=self.hybrid_width if hybrid else self.width,
            depth=self.layers,
            activation="relu",
            encoding="gaussian",
            features=self.features,
            scale=self.frequency_scale or max(shape) / self.pixels_per_cycle,
            columns=hybrid,
            mixed_precision=self.mixed_precision,
        )
        return MlpField(design)


@dataclass(frozen=True)
class Inr(FourierFeatureFit):
    @property
    def needs(self) -> Needs:
        weights = ("wavelet_weight", "wavelet_noise_weight") if self.regulariser == "wavelet" else ()
        return Needs(field=True, weights=weights)

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        return self.minimise(self.objective(measured), progress)
