"""Implicit neural representations and optimiser settings that several scan-specific methods share."""

import logging
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Fraction, Positive
from mrirecon.core.progress import Progress
from mrirecon.fitting.descent import Objective, fit_in_batches, fit_pixels
from mrirecon.fitting.loop import fit
from mrirecon.fitting.rendering import PixelGroups
from mrirecon.fitting.variable_splitting import fit_by_splitting
from mrirecon.networks.fields import Field, GridField, MlpDesign, MlpField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.optimisers.groups import Group, Rate, mlp_group

log = logging.getLogger(__name__)

# These were chosen by trial, on training and validation scans.
FINAL_RATE = 0.02  # the share of the learning rate at which its cosine ends
WARMUP = 0.05  # the share of the steps in which it rises
_GRID_WARMUP, _GRID_EPSILON, _DECODER_SLOWDOWN = 0.03, 0.3, 1000
_UNDAMPED_WAVELENGTH = 16  # pixels; positional bands that are finer get less gain
_FIRST_WEIGHT = 5  # the factor on a regulariser at the start of a fit
_BATCH_BETAS = (0.7, 0.99)  # the targets carry momentum already, and Adam's usual 0.9 on top of it fits less closely
_WILDEST_SINE_STEP = 0.15  # learning rate × w0; fits stall from about a third of this


@dataclass(frozen=True)
class FieldFit:
    """The settings with which an image's implicit neural representation is fitted to one scan.

    Attributes:
        ensemble: how many independent fits are averaged.
        pixel_batch: the pixels in each update of an MLP; None takes the whole image, as the papers do.
        momentum: of the gradient that those batches follow.
    """

    steps: Count
    learning_rate: Positive
    pixel_batch: Count | None
    momentum: Fraction
    ensemble: Count

    def fit_field(
        self,
        field: Field,
        group: Group | None,
        objective: Objective,
        progress: Progress,
        pixels: PixelGroups | None = None,
    ) -> None:
        """Fit a field. `group` holds an MLP's parameters; pixels and feature grids have their own optimiser."""
        if isinstance(field, PixelField):
            fit_pixels(field, objective, self.steps, progress)
        elif isinstance(field, MlpField) and group is not None and self.pixel_batch is not None:
            if field.design.activation == "sine" and self.learning_rate * field.design.frequency > _WILDEST_SINE_STEP:
                log.warning(
                    f"method.learning_rate={self.learning_rate:g} is far too high for a sine network, and will spoil "
                    "the image. Leave it out, or add preset=assisted if the rate is meant for its feature grids."
                )
            fit_in_batches(field, group, objective, self.steps, progress, self.pixel_batch, self.momentum, pixels)
        else:
            groups = grid_groups(field, self.learning_rate) if isinstance(field, GridField) else [group]

            def loss(step: int) -> Tensor:
                image = pixels.draw(field) if pixels and isinstance(field, MlpField) else field.draw()
                return objective.loss(image, step / self.steps)

            fit([*filter(None, groups), *objective.others], loss, self.steps, progress)

    def batch_group(
        self, field: Field, final_rate: float = FINAL_RATE, optimiser: Literal["adam", "soap"] = "adam"
    ) -> Group:
        """The optimiser for batches of pixels."""
        return Group(
            field.parameters(), Rate(self.learning_rate, final_rate, warmup=WARMUP), _BATCH_BETAS, optimiser=optimiser
        )


@dataclass(frozen=True)
class SplitFieldFit(FieldFit):
    """A fit that can also go by variable splitting, in which a free image carries the loss: see `fit_by_splitting`."""

    optimiser: Literal["adam", "soap"]
    final_rate: Positive
    coupling: Positive | None
    pixel_share: Positive
    batch_size: Count

    def fit_from(self, start: Tensor, field: Field, objective: Objective, progress: Progress) -> None:
        group = mlp_group(field, self.learning_rate, self.final_rate, self.optimiser)
        if self.coupling is not None and isinstance(field, MlpField):
            splitting = (self.coupling, self.pixel_share, self.batch_size)
            fit_by_splitting(field, group, objective.loss, start, self.steps, progress, *splitting)
        else:
            batches = self.batch_group(field, self.final_rate, self.optimiser)
            self.fit_field(field, group if self.pixel_batch is None else batches, objective, progress)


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


def grid_groups(field: GridField, learning_rate: float) -> list[Group]:
    """Optimiser groups for feature grids, with an epsilon above the gradients, which makes Adam plain momentum.

    Adam would else scale every grid cell's gradient up to the same size, and so fill unsampled k-space with noise.
    """
    decoder = [field.hidden, field.bias, field.output, field.shortcut]
    return [
        Group(field.grids.parameters(), Rate(learning_rate, FINAL_RATE, warmup=_GRID_WARMUP), epsilon=_GRID_EPSILON),
        Group(decoder, Rate(learning_rate / _DECODER_SLOWDOWN, FINAL_RATE, warmup=_GRID_WARMUP)),
    ]


def relaxing(done: float) -> float:
    """Continuation: a factor on the regulariser that falls to 1 by half of a fit, which clears aliasing sooner."""
    return max(1.0, _FIRST_WEIGHT ** (1 - 2 * done))
