"""Radial NeRF: an implicit neural representation fitted to the projections of one scan."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.field_fit import FINAL_RATE, WARMUP, FieldFit, radial_nerf_design
from mrirecon.fitting.loop import Fit, PlainFit
from mrirecon.fitting.objective import Objective, weighted
from mrirecon.fitting.rendering import PixelGroups, RayRenderer
from mrirecon.networks.fields import Field, GridDesign, GridField, MlpField, PointField
from mrirecon.optimisers.groups import Group, Rate
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets

_WHOLE_BETAS = (0.9, 0.9)  # for one update a pass; chosen by trial, as the paper gives none
_SOAP_BETAS = (0.8, 0.97)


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
    optimiser: Literal["adam", "soap"]
    copies: Count
    width: Count
    bands: Count
    coordinate_gain: Positive
    band_gain: Weight
    empty_block: Count
    rays: Count
    every_ray: bool
    mixed_precision: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        sparsity = weighted(
            Wavelets("haar", 2).penalty, regularisation_weight(measured, self.weight, self.noise_weight)
        )
        objective = Objective(DataTerm(measured, self.density_weighted), regulariser=sparsity)
        network = self.network_for(measured.shape, lambda: self._network(measured.shape))
        pixels = PixelGroups.coarse_to_fine(DataTerm(measured).zero_filled_coils, self.empty_block)
        return self.fit(network, objective, False, progress, pixels)

    def scheme(self, network: Field, objective: Objective, pixels: PixelGroups | None) -> Fit:
        if self.renderer == "fourier" or self.is_control:  # on pixels, the two renderers are the same sum
            return super().scheme(network, objective, pixels)
        self.start(network, objective)
        assert isinstance(objective.data, DataTerm)
        renderer = RayRenderer(objective.data.measured, objective.data.fourier.weights)
        updates = renderer.batch_count(self.rays) if self.every_ray else 1

        def loss(update: int) -> Tensor:
            """A step passes over all rays, with an update for each batch. So its time follows the number of spokes."""
            spokes = fit.carried["order"].split(renderer.spokes_in(self.rays))[updates - 1 - update % updates]
            value = renderer.loss(network, spokes, self.parts.data_term)
            if objective.regulariser is None:
                return value
            image = pixels.draw(network) if pixels and isinstance(network, PointField) else network.draw()
            return value + objective.penalty(image, update / fit.steps)

        def shuffle(update: int) -> None:
            fit.carried |= {} if update % updates else {"order": renderer.shuffled()}

        fit = PlainFit(network, self.plain_groups(network, objective), loss, self.steps * updates, shuffle)
        return fit

    def batch_group(self) -> Group:
        group = super().batch_group()
        return replace(group, betas=_SOAP_BETAS, optimiser="soap") if self.optimiser == "soap" else group

    def whole_group(self) -> Group:
        return Group((), Rate(1, FINAL_RATE, warmup=WARMUP), _WHOLE_BETAS)

    def _network(self, shape: tuple[int, ...]) -> Field:
        if self.network == "grid":
            return GridField(GridDesign(shape, width=self.width))
        design = radial_nerf_design(shape, self.width, self.bands, self.mixed_precision)
        field = MlpField(
            replace(design, coordinate_gain=self.coordinate_gain, band_gain=self.band_gain, copies=self.copies)
        )
        field.start_at_zero()
        return field
