"""The fitting engine: an implicit neural representation, fitted to one scan's objective on a schedule."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Count, Fraction, Positive, Weight
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.watching import offer
from mrirecon.fitting.descent import IMAGE_STEPS, AdmmFit, BatchFit, PixelFit
from mrirecon.fitting.loop import Fit, PlainFit, run
from mrirecon.fitting.objective import Objective
from mrirecon.fitting.parts import Parts
from mrirecon.fitting.regression import PointRegression, Regression, TileRegression, tried_rate
from mrirecon.fitting.rendering import PixelGroups
from mrirecon.fitting.variable_splitting import SplittingFit
from mrirecon.fitting.warm_start import warm_start
from mrirecon.networks.fields import Field, GridField, MlpDesign, MlpField, ModuleDesign, ModuleField, PointField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.networks.tiles import TiledField
from mrirecon.optimisers.groups import Group, Rate, mlp_group
from mrirecon.physics.data_consistency import data_consistency

log = logging.getLogger(__name__)

# These were chosen by trial, on training and validation scans.
FINAL_RATE = 0.02  # the share of the learning rate at which its cosine ends
WARMUP = 0.05  # the share of the steps in which it rises
_GRID_WARMUP, _GRID_EPSILON, _DECODER_SLOWDOWN = 0.03, 0.3, 1000
_UNDAMPED_WAVELENGTH = 16  # pixels; positional bands that are finer get less gain
_TRIAL_BATCH = 1024
_BATCH_BETAS = (0.7, 0.99)  # the targets carry momentum already, and Adam's usual 0.9 on top of it fits less closely
_LEAST_TILE_RATE = 2e-3  # their sines have no w0, so their rate is a hundred times a SIREN's
_WILDEST_SINE_STEP = 0.15  # learning rate × w0; fits stall from about a third of this


@dataclass(frozen=True)
class Fitted:
    """A method that fits a network to one scan, and whose parts can be exchanged.

    Attributes:
        learning_rate: None has a short trial choose it, for a network that is given as a part.
        ensemble: how many independent fits are averaged.
    """

    steps: Count
    learning_rate: Positive | None
    ensemble: Count
    parts: Parts = field(default_factory=Parts, kw_only=True)

    def scaled(self, factor: float) -> Self:
        """With that factor on its regulariser."""
        if self.parts.regulariser is not None:
            return replace(self, parts=replace(self.parts, strength=factor * self.parts.strength))
        return replace(self, **{key: factor * getattr(self, key) for key in self.needs.weights})  # type: ignore[attr-defined]

    def network_for(self, shape: tuple[int, ...], own: Callable[[], Field], columns: bool = False) -> Field:
        """The one that is given as a part, or else the method's `own`."""
        if self.is_control:
            return PixelField(shape)
        if not callable(self.parts.network):
            return own()
        grid, outputs = (shape[1:], 2 * shape[0]) if columns else (shape, 2)
        return ModuleField(ModuleDesign(shape, columns), self.parts.network(len(grid), outputs, grid))

    @property
    def is_control(self) -> bool:
        return (self.parts.network or getattr(self, "network", None)) == "pixels"

    def optimised(
        self, group: Group, network: Field, like: Callable[[], Tensor], batch_size: int | None = None
    ) -> Group:
        """`group` at the method's learning rate, under the optimiser that is given as a part.

        Without a rate, it is the one at which the network learns the image that `like` gives best.
        """
        group, rate = replace(group, make=self.parts.optimiser), self.learning_rate
        if rate is None and not isinstance(network, PointField):
            raise ConfigError("method.learning_rate=null is for networks of coordinates in one piece. Give it a value.")
        if rate is None:
            rate = tried_rate(network, group, like(), batch_size or _TRIAL_BATCH)  # type: ignore[arg-type]
            log.info(f"A short trial chose method.learning_rate={rate:g}.")
        return group.of(network.learned(), rate)

    def finished(self, fit: Fit, result: Callable[[], Reconstruction], progress: Progress) -> Reconstruction:
        """Run the fit. `result` gives the reconstruction as it stands."""

        def so_far() -> Reconstruction:
            training = [module for module in fit.module.modules() if module.training]
            fit.module.eval()  # or a look would move the statistics of a normalisation layer
            try:
                return result()
            finally:
                for module in training:
                    module.training = True

        offer(so_far)
        run(fit, progress)
        fit.module.eval()
        found = result()
        return replace(found, details=found.details | {"parameters": parameter_count(fit.module)})


def parameter_count(network: torch.nn.Module) -> int:
    """In real numbers."""
    return sum(parameter.numel() * (2 if parameter.is_complex() else 1) for parameter in network.parameters())


@dataclass(frozen=True)
class FieldFit(Fitted):
    """The schedule on which an image's implicit neural representation is fitted.

    Attributes:
        pixel_batch: the pixels in each update; None takes the whole image, as the papers do.
        momentum: of the image's gradient, which those batches follow.
        admm_penalty: with one, they follow an auxiliary image by ADMM.
        weight_decay: of the network's matrices, as in AdamW.
        start_path: a stored field to start from.
    """

    pixel_batch: Count | None
    momentum: Fraction
    admm_penalty: Positive | None
    weight_decay: Weight
    start_path: str | None

    def fit(
        self,
        network: Field,
        objective: Objective,
        keep_measured: bool,
        progress: Progress,
        pixels: PixelGroups | None = None,
    ) -> Reconstruction:
        """Minimise the objective over the network. The image is the network's output, before data consistency."""
        network, objective = network.to(objective.data.measured.device), objective.with_parts(self.parts)

        def result() -> Reconstruction:
            return data_consistency(objective.current_data(), network.draw(), keep_measured, network)

        return self.finished(self.scheme(network, objective, pixels), result, progress)

    def scheme(self, network: Field, objective: Objective, pixels: PixelGroups | None) -> Fit:
        in_batches = self.pixel_batch is not None and isinstance(network, PointField | TiledField)
        if in_batches and isinstance(network, MlpField):
            self._check_rate(network)
            network.start_at_zero()
            network.start_as_he()
        if in_batches and isinstance(network, TiledField) and (self.learning_rate or 1) < _LEAST_TILE_RATE:
            log.warning(
                f"method.learning_rate={self.learning_rate:g} is far too low for tiles, and will blur the image. "
                "Leave it out, or add method.network=siren if it is meant for the paper's networks."
            )
        start = self.start(network, objective)
        if isinstance(network, PixelField):
            return PixelFit(network, objective, self.steps, IMAGE_STEPS if self.admm_penalty else 1)
        if not in_batches:

            def loss(step: int) -> Tensor:
                return objective(
                    pixels.draw(network) if pixels and isinstance(network, PointField) else network.draw(),
                    step / self.steps,
                )

            fit = PlainFit(network, [*self.plain_groups(network, objective), *objective.others], loss, self.steps)
            fit.generators, fit.of_loss = objective.generators, objective.carried
            return fit
        assert self.pixel_batch is not None
        group = self.optimised(
            replace(self.batch_group(), weight_decay=self.weight_decay),
            network,
            objective.rough_image,
            self.pixel_batch,
        )
        regression: Regression
        if isinstance(network, PointField):
            regression = PointRegression(network, self.pixel_batch, pixels)
        else:
            regression = TileRegression(network)  # type: ignore[arg-type]
        if self.admm_penalty is None:
            return BatchFit(regression, group, objective, self.steps, self.momentum, start)
        return AdmmFit(regression, group, objective, self.steps, self.momentum, start, self.admm_penalty)

    def start(self, network: Field, objective: Objective) -> Tensor:
        """The image that the fit starts from. With a stored field, the network is first made to give it."""
        if self.start_path is None:
            return objective.blank_image()
        return warm_start(Path(self.start_path).expanduser(), network)

    def batch_group(self) -> Group:
        """The optimiser for batches of pixels, but for its parameters and its peak rate."""
        return Group((), Rate(1, FINAL_RATE, warmup=WARMUP), _BATCH_BETAS)

    def whole_group(self) -> Group:
        """Likewise for one update a pass."""
        return self.batch_group()

    def plain_groups(self, network: Field, objective: Objective) -> list[Group]:
        if isinstance(network, GridField) and self.parts.optimiser is None and self.learning_rate:
            return _grid_groups(network, self.learning_rate)
        return [self.optimised(self.whole_group(), network, objective.rough_image)]

    def _check_rate(self, network: MlpField) -> None:
        if (
            network.design.activation == "sine"
            and (self.learning_rate or 0) * network.design.frequency > _WILDEST_SINE_STEP
        ):
            log.warning(
                f"method.learning_rate={self.learning_rate:g} is far too high for a sine network, and will spoil "
                "the image. Leave it out, or add preset=assisted if the rate is meant for its feature grids."
            )


@dataclass(frozen=True)
class SplitFieldFit(FieldFit):
    """A schedule that can also go by variable splitting, in which a free image carries the loss: see `SplittingFit`."""

    optimiser: Literal["adam", "soap"]
    final_rate: Positive
    coupling: Positive | None
    pixel_share: Positive
    batch_size: Count

    def scheme(self, network: Field, objective: Objective, pixels: PixelGroups | None) -> Fit:
        if self.optimiser == "soap" and isinstance(network, TiledField):
            raise ConfigError("SOAP is for a network in one piece. Set method.optimiser=adam, or method.network=siren.")
        if self.coupling is None or not isinstance(network, PointField):
            return super().scheme(network, objective, pixels)
        start = objective.rough_image() if self.start_path is None else self.start(network, objective)
        (group,) = self.plain_groups(network, objective)
        return SplittingFit(
            network, group, objective, start, self.steps, self.coupling, self.pixel_share, self.batch_size
        )

    def batch_group(self) -> Group:
        return replace(super().batch_group(), rate=Rate(1, self.final_rate, warmup=WARMUP), optimiser=self.optimiser)

    def whole_group(self) -> Group:
        return mlp_group(self.final_rate, self.optimiser)


def radial_nerf_design(shape: tuple[int, ...], width: int, bands: int, mixed_precision: bool) -> MlpDesign:
    """The radial NeRF paper's network: seven sine layers, with the encoded input joined again after four."""
    return MlpDesign(
        shape,
        width,
        depth=7,
        encoding="positional",
        features=bands,
        scale=max(shape) / _UNDAMPED_WAVELENGTH,
        frequency=30,
        skip=4,
        mixed_precision=mixed_precision,
    )


def _grid_groups(field: GridField, learning_rate: float) -> list[Group]:
    """Optimiser groups for feature grids, with an epsilon above the gradients, which makes Adam plain momentum.

    Adam would else scale every grid cell's gradient up to the same size, and so fill unsampled k-space with noise.
    """
    decoder = [field.hidden, field.bias, field.output, field.shortcut]
    return [
        Group(field.grids.parameters(), Rate(learning_rate, FINAL_RATE, warmup=_GRID_WARMUP), epsilon=_GRID_EPSILON),
        Group(decoder, Rate(learning_rate / _DECODER_SLOWDOWN, FINAL_RATE, warmup=_GRID_WARMUP)),
    ]
