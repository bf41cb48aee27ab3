"""IMJENSE (Feng et al., 2024): the image and its coil maps, fitted together."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from mrirecon.config.kinds import Count, Positive
from mrirecon.methods.base import Needs, finish
from mrirecon.methods.fitting import grid_groups, relaxing
from mrirecon.methods.siren import SirenPair
from mrirecon.networks.coil_polynomials import CoilPolynomials
from mrirecon.networks.fields import Field, GridDesign, GridField
from mrirecon.physics.operators import DataTerm
from mrirecon.progress import Progress
from mrirecon.scan import Measurement, Reconstruction
from mrirecon.training.fit import Group, Rate, fit


@dataclass(frozen=True)
class Imjense(SirenPair):
    """Minimise ‖y - FSx‖ + λ TV(x) over the network behind x and the polynomials behind S."""

    network: Literal["grid", "siren"]
    steps: Count
    learning_rate: Positive
    start_maps: Literal["calibrated", "random"]
    order: Count
    maps_learning_rate: Positive

    @property
    def needs(self) -> Needs:
        return Needs(
            maps=self.start_maps == "calibrated", volumes=False, field=True, weights=("tv_weight", "noise_weight")
        )

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data = DataTerm(measured)
        objective = self.objective(data)
        start = measured.maps if self.start_maps == "calibrated" else None
        maps = CoilPolynomials(measured.coils, measured.shape, self.order, start).to(measured.device)
        field: Field
        if self.network == "grid":
            field = GridField(GridDesign(measured.shape, width=self.width)).to(measured.device)
            groups = grid_groups(field, self.learning_rate)
            groups.append(Group(maps.parameters(), Rate(self.maps_learning_rate, final=0.02, warmup=0.2)))
        else:
            field = self.siren_pair(measured.shape).to(measured.device)
            groups = [
                Group(field.parameters(), Rate(self.learning_rate, 0.8**2, "stairs"), (0.9, 0.999)),
                Group(maps.parameters(), Rate(self.maps_learning_rate, 0.5**2, "stairs"), (0.9, 0.999)),
            ]

        def loss(step: int) -> Tensor:
            image = field.draw()
            return objective(image, image[None] if measured.coils == 1 else maps() * image, relaxing(step / self.steps))

        fit(groups, loss, self.steps, progress)
        if measured.coils > 1:  # a single coil's map is 1
            data = data.with_maps(maps())
        return finish(data, field.draw(), self.keep_measured, field)
