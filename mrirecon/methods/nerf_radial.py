"""Radial NeRF: an implicit neural representation fitted to the projections of one scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.descent import Objective
from mrirecon.fitting.field_fit import FINAL_RATE, WARMUP, FieldFit, grid_groups, radial_nerf_design, relaxing
from mrirecon.fitting.loop import fit
from mrirecon.fitting.rendering import PixelGroups, RayRenderer
from mrirecon.networks.fields import Field, GridDesign, GridField, MlpField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.optimisers.groups import Group, Rate
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets

_WHOLE_BETAS = (0.9, 0.9)  # for one update a pass; chosen by trial, as the paper gives none


@dataclass(frozen=True)
class NerfRadial(FieldFit):
    """Radial NeRF: minimise Σ‖P - C[χ]‖² over the network χ. P are the spokes' projections; C integrates along rays.

    By the Fourier slice theorem and Parseval's, that is ‖y - Aχ‖² for χ drawn on the pixel grid, which takes over a
    hundred times fewer network calls. With a `weight`, wavelet sparsity is added, which the paper does not have.
    """

    needs: ClassVar[Needs] = Needs(sampling="radial", field=True, weights=("weight", "noise_weight"), unweighted=True)

    network: Literal["mlp", "pixels", "grid"]
    renderer: Literal["fourier", "rays"]
    density_weighted: bool
    weight: Weight
    noise_weight: Weight
    width: Count
    bands: Count
    coordinate_gain: Positive
    band_gain: Weight
    empty_block: Count
    rays: Count
    every_ray: bool
    mixed_precision: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data, field = DataTerm(measured, self.density_weighted), self._field(measured.shape).to(measured.device)
        weight, wavelets = regularisation_weight(measured, self.weight, self.noise_weight), Wavelets("haar", 2)
        pixels = PixelGroups.coarse_to_fine(DataTerm(measured).zero_filled_coils, self.empty_block)

        def sparsity(image: Tensor, done: float) -> Tensor:
            return weight * relaxing(done) * wavelets.penalty(image)

        def loss(image: Tensor, done: float) -> Tensor:
            return data(image) + sparsity(image, done) if weight else data(image)

        def of_field(done: float) -> Tensor:
            return sparsity(pixels.draw(field) if isinstance(field, MlpField) else field.draw(), done)

        if self.renderer == "rays" and self.network != "pixels":  # on pixels, the two renderers are the same sum
            self._fit_rays(field, RayRenderer(measured, data.fourier.weights), of_field if weight else None, progress)
        else:
            group = self._whole_group(field) if self.pixel_batch is None else self.batch_group(field)
            self.fit_field(field, group, Objective(loss, 1 / data.largest_eigenvalue), progress, pixels)
        return data_consistency(data, field.draw(), keep_measured=False, field=field)

    def _fit_rays(
        self,
        field: Field,
        renderer: RayRenderer,
        sparsity: Callable[[float], Tensor] | None,
        progress: Progress,
    ) -> None:
        """A step passes over all rays, with an update for each batch. So its time follows the number of spokes."""
        updates = renderer.batch_count(self.rays) if self.every_ray else 1
        waiting: list[Tensor] = []

        def loss(update: int) -> Tensor:
            if not waiting:
                waiting.extend(renderer.batches(self.rays)[:updates])
            value = renderer.loss(field, waiting.pop())
            return value if sparsity is None else value + sparsity(update / updates / self.steps)

        groups = grid_groups(field, self.learning_rate) if isinstance(field, GridField) else [self._whole_group(field)]
        fit(groups, loss, self.steps * updates, progress)

    def _whole_group(self, field: Field) -> Group:
        return Group(field.parameters(), Rate(self.learning_rate, FINAL_RATE, warmup=WARMUP), _WHOLE_BETAS)

    def _field(self, shape: tuple[int, ...]) -> Field:
        if self.network == "pixels":
            return PixelField(shape)
        if self.network == "grid":
            return GridField(GridDesign(shape, width=self.width))
        design = radial_nerf_design(shape, self.width, self.bands, self.mixed_precision)
        field = MlpField(replace(design, coordinate_gain=self.coordinate_gain, band_gain=self.band_gain))
        field.start_at_zero()
        return field
