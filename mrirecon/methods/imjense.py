"""IMJENSE (Feng et al., 2024): an implicit neural representation and its coil maps, fitted jointly as in JSENSE."""

from dataclasses import dataclass, replace
from typing import Literal

from mrirecon.core.kinds import Count, Positive
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.field_fit import FINAL_RATE, FieldFit
from mrirecon.methods.siren import SirenPair
from mrirecon.networks.coil_polynomials import CoilPolynomials
from mrirecon.networks.fields import Field, GridDesign, GridField
from mrirecon.optimisers.groups import Group, Rate
from mrirecon.physics.operators import DataTerm

# The authors' code: Adam's usual decays, and a factor on each rate after each third of the steps.
_BETAS, _IMAGE_DECAY, _MAPS_DECAY = (0.9, 0.999), 0.8, 0.5
_MAPS_WARMUP = 0.2  # calibrated maps wait for an image to be fitted to; chosen by trial


@dataclass(frozen=True)
class Imjense(SirenPair, FieldFit):
    """IMJENSE: minimise ‖y - FSx‖₁ + λ TV(x) over the networks behind x and the polynomials behind S."""

    network: Literal["tiles", "siren", "pixels", "grid"]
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
        objective, start = (
            self.objective(DataTerm(measured)),
            measured.maps if self.start_maps == "calibrated" else None,
        )
        maps = CoilPolynomials(measured.coils, measured.shape, self.order, start).to(measured.device)
        group = Group(list(maps.parameters()), Rate(self.maps_learning_rate, FINAL_RATE, warmup=_MAPS_WARMUP))
        if self._as_published:
            group = replace(group, rate=Rate(self.maps_learning_rate, _MAPS_DECAY**2, "stairs"), betas=_BETAS)
        if measured.coils > 1:  # a single coil's map is 1
            objective = replace(objective, maps=maps, others=[group])
        network = self.network_for(measured.shape, lambda: self._network(measured.shape))
        return self.fit(network, objective, self.keep_measured, progress)

    def whole_group(self) -> Group:
        return Group((), Rate(1, _IMAGE_DECAY**2, "stairs"), _BETAS)

    @property
    def _as_published(self) -> bool:
        """Whether it has the authors' schedule."""
        return self.network != "grid" and self.pixel_batch is None

    def _network(self, shape: tuple[int, ...]) -> Field:
        if self.network == "grid":
            return GridField(GridDesign(shape, width=self.width))
        return self.sine_networks(shape, self.network == "tiles")
