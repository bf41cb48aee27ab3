"""An implicit neural representation (INR) on Gaussian Fourier features, with ReLUs: INFusion without its prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.descent import Objective
from mrirecon.fitting.field_fit import SplitFieldFit, relaxing
from mrirecon.networks.fields import Field, MlpDesign, MlpField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.physics.data_consistency import data_consistency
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

    def fit(
        self, measured: Measurement, progress: Progress, extra: Callable[[Tensor, float], Tensor] | None = None
    ) -> Reconstruction:
        """Fit it. `extra(image, done)` is added to the loss, where `done` is the share of the steps behind."""
        data, field = DataTerm(measured), self._field(measured.shape).to(measured.device)
        wavelets = Wavelets(self.wavelet, 3)
        weight = regularisation_weight(measured, self.wavelet_weight, self.wavelet_noise_weight)

        def loss(image: Tensor, done: float) -> Tensor:
            value = data(image) + (0 if extra is None else extra(image, done))
            if self.regulariser == "none":
                return value
            return value + weight * (relaxing(done) if self.coupling or self.pixel_batch else 1) * wavelets.penalty(
                image
            )

        self.fit_from(data.zero_filled, field, Objective(loss, 1 / data.largest_eigenvalue), progress)
        return data_consistency(data, field.draw(), self.keep_measured, field)

    def _field(self, shape: tuple[int, ...]) -> Field:
        if self.network == "pixels":
            return PixelField(shape)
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
        return self.fit(measured, progress)
