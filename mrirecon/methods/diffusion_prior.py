"""An EDM diffusion model of complex MR images (Karras et al., 2022): the prior that INFusion leans on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count, Positive
from mrirecon.core.method import Needs
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import generator
from mrirecon.networks.diffusion import Denoiser
from mrirecon.networks.diffusion_unet import DiffusionUNet
from mrirecon.networks.image_layers import to_channels, to_complex
from mrirecon.networks.small_denoiser import SmallDenoiser
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import iterate, least_squares_near
from mrirecon.training.trainable import Example, Trainable

_VALIDATION_LEVELS = (0.02, 0.06, 0.2)

# The reconstruction's schedule, chosen by trial. Noise levels are shares of the scan's brightness.
_LEVELS = 20
_FIRST_LEVEL = 0.25
_LEAST_LAST_LEVEL, _LAST_LEVEL_PER_NOISE = 0.015, 0.8
_LAST_DAMPING = 0.15  # the pull to the denoised image, which goes with 1 / level² as in Zhang et al.
_ITERATIONS = 4  # of conjugate gradients at each level


@dataclass(frozen=True)
class DiffusionPrior(Trainable):
    """A diffusion prior, which learns to denoise coil-combined full scans at log-normal noise levels.

    So that a training run ends with scores, it also reconstructs: denoising at falling levels alternates with a
    least-squares step towards the data (Zhang et al., 2021).
    """

    needs: ClassVar[Needs] = Needs(volumes=False)
    on_full_scans: ClassVar[bool] = True
    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)

    architecture: Literal["small", "ddpm"]
    channels: list[Count]
    blocks: Count
    log_level_mean: float
    log_level_deviation: Positive
    keep_measured: bool

    def network(self, coils: int) -> Denoiser:
        if self.architecture == "small":
            return Denoiser(SmallDenoiser(self.channels, self.blocks))
        multipliers = [width // self.channels[0] for width in self.channels]
        return Denoiser(DiffusionUNet(2, self.channels[0], multipliers, self.blocks))

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        assert isinstance(network, Denoiser)
        height, width = (min(example.image.shape[axis] for example in batch) for axis in (0, 1))
        clean = to_channels(torch.stack([example.image[:height, :width] for example in batch]))
        return network.loss(clean, generator("levels", batch[0].seed), self.log_level_mean, self.log_level_deviation)

    def part_size(self, wanted: int | None, device: torch.device) -> int | None:
        return wanted

    def validation_error(self, network: nn.Module, example: Example) -> float:
        """The share of the noise's energy that denoising leaves, over a few levels."""
        clean = to_channels(example.image[None])
        noise = torch.randn(clean.shape, generator=generator("validation", example.seed)).to(clean)
        left = [
            (network(clean + level * noise, level) - clean).square().mean() / level**2 for level in _VALIDATION_LEVELS
        ]
        return float(torch.stack(left).mean())

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        data = DataTerm(measured)
        last = regularisation_weight(measured, _LEAST_LAST_LEVEL, _LAST_LEVEL_PER_NOISE)
        image = data.zero_filled
        for level in (last * (_FIRST_LEVEL / last) ** torch.linspace(1, 0, _LEVELS)).tolist():
            consistent = iterate(least_squares_near(data, image, _LAST_DAMPING * (last / level) ** 2), _ITERATIONS)
            image = to_complex(network(to_channels(consistent[None]), level))[0]
        return data_consistency(data, image, self.keep_measured)
