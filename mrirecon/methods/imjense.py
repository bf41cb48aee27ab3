"""IMJENSE (Feng et al., 2024): an implicit neural representation and its coil maps, fitted jointly as in JSENSE."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Positive
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.descent import Objective
from mrirecon.fitting.field_fit import FINAL_RATE, FieldFit
from mrirecon.methods.siren import SirenPair
from mrirecon.networks.coil_polynomials import CoilPolynomials
from mrirecon.networks.fields import Field, GridDesign, GridField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.optimisers.groups import Group, Rate
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.operators import DataTerm

# The authors' code: Adam's usual decays, and a factor on each rate after each third of the steps.
_BETAS, _IMAGE_DECAY, _MAPS_DECAY = (0.9, 0.999), 0.8, 0.5
_MAPS_WARMUP = 0.2  # calibrated maps wait for an image to be fitted to; chosen by trial


@dataclass(frozen=True)
class Imjense(SirenPair, FieldFit):
    """IMJENSE: minimise ‖y - FSx‖₁ + λ TV(x) over the networks behind x and the polynomials behind S."""

    network: Literal["siren", "pixels", "grid"]
    start_maps: Literal["calibrated", "random"]
    order: Count
    maps_learning_rate: Positive

    @property
    def needs(self) -> Needs:
        """Its needs. From random maps each fit ends with another phase, so an ensemble's fields have no mean."""
        calibrated = self.start_maps == "calibrated"
        field = calibrated or self.ensemble == 1
        return Needs(maps=calibrated, volumes=False, field=field, weights=("tv_weight", "noise_weight"))

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data = DataTerm(measured)
        objective = self.objective(data)
        start = measured.maps if self.start_maps == "calibrated" else None
        maps = CoilPolynomials(measured.coils, measured.shape, self.order, start).to(measured.device)
        field = self._field(measured.shape).to(measured.device)
        if self.network == "grid" or self.pixel_batch is not None:
            group = self.batch_group(field)
            maps_group = Group(maps.parameters(), Rate(self.maps_learning_rate, FINAL_RATE, warmup=_MAPS_WARMUP))
        else:  # the authors' schedule
            group = Group(field.parameters(), Rate(self.learning_rate, _IMAGE_DECAY**2, "stairs"), _BETAS)
            maps_group = Group(maps.parameters(), Rate(self.maps_learning_rate, _MAPS_DECAY**2, "stairs"), _BETAS)

        def loss(image: Tensor, done: float) -> Tensor:
            return objective(image, image[None] if measured.coils == 1 else maps() * image, done)

        self.fit_field(field, group, Objective(loss, self.step_length(data), [maps_group]), progress)
        if measured.coils > 1:  # a single coil's map is 1
            data = data.with_maps(maps())
        return data_consistency(data, field.draw(), self.keep_measured, field)

    def _field(self, shape: tuple[int, ...]) -> Field:
        if self.network == "grid":
            return GridField(GridDesign(shape, width=self.width))
        return PixelField(shape) if self.network == "pixels" else self.siren_pair(shape)
