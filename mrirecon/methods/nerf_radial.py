"""Radial NeRF: a coordinate network fitted to the projections of one scan."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

from torch import Tensor

from mrirecon.config.kinds import Count, Positive, Weight
from mrirecon.methods.base import Needs, finish
from mrirecon.methods.fitting import grid_groups, relaxing, table_three_field
from mrirecon.networks.fields import Field, GridDesign, GridField, MlpField
from mrirecon.networks.rendering import CoarseToFineSampler, RayRenderer
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets
from mrirecon.progress import Progress
from mrirecon.scan import Measurement, Reconstruction
from mrirecon.training.fit import Group, Rate, fit


@dataclass(frozen=True)
class NerfRadial:
    """Minimise Σ‖P - C[χ]‖² over the network χ, where P are the spokes' projections and C integrates along rays.

    By the Fourier slice theorem and Parseval's, that is ‖y - Aχ‖² for χ drawn on the pixel grid, which takes over a
    hundred times fewer network calls. The fast preset adds density weights and wavelet sparsity.
    """

    needs: ClassVar[Needs] = Needs(sampling="radial", field=True, weights=("weight", "noise_weight"))

    network: Literal["grid", "mlp"]
    renderer: Literal["fourier", "rays"]
    steps: Count
    learning_rate: Positive
    density_weighted: bool
    weight: Weight
    noise_weight: Weight
    width: Count
    bands: Count
    empty_block: Count
    rays: Count
    mixed_precision: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data = DataTerm(measured, self.density_weighted)
        weight, wavelets = regularisation_weight(measured, self.weight, self.noise_weight), Wavelets("haar", 2)
        field = self._field(measured.shape).to(measured.device)
        draw = self._drawing(field, measured)
        rays = RayRenderer(measured, data.fourier.weights) if self.renderer == "rays" else None

        def loss(step: int) -> Tensor:
            if rays is not None and not weight:
                return rays.loss(field, self.rays)
            image = draw()
            value = data(image) if rays is None else rays.loss(field, self.rays)
            return value + weight * relaxing(step / self.steps) * wavelets.penalty(image) if weight else value

        if isinstance(field, GridField):
            fit(grid_groups(field, self.learning_rate), loss, self.steps, progress)
        else:
            rate = Rate(self.learning_rate, final=0.02, warmup=0.05)
            fit([Group(field.parameters(), rate, betas=(0.9, 0.9))], loss, self.steps, progress)
        return finish(data, field.draw(), keep_measured=False, field=field)

    def _field(self, shape: tuple[int, ...]) -> Field:
        if self.network == "grid":
            return GridField(GridDesign(shape, width=self.width))
        return table_three_field(shape, self.width, self.bands, self.mixed_precision)

    def _drawing(self, field: Field, measured: Measurement) -> Callable[[], Tensor]:
        if not isinstance(field, MlpField):
            return field.draw
        return partial(CoarseToFineSampler(DataTerm(measured).zero_filled_coils, self.empty_block).draw, field)
