"""TransUNet (Chen et al., 2021), image to image: the radial NeRF paper's supervised baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from mrirecon.config.kinds import Count, Fraction
from mrirecon.methods.base import Needs
from mrirecon.networks.transunet import TransUNet
from mrirecon.physics.coils import combine_without_maps
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.scan import Measurement, Reconstruction
from mrirecon.training.trainable import Example, Trainable


@dataclass(frozen=True)
class TransUNetMethod(Trainable):
    """Predicts a correction to the zero-filled magnitude, with an L1 loss. It knows no physics and keeps the phase."""

    needs: ClassVar[Needs] = Needs(maps=False, volumes=False)

    stem_channels: Count
    units: list[Count]
    width: Count
    layers: Count
    heads: Count
    mlp_width: Count
    dropout: Fraction
    decoder_channels: list[Count]
    batch_norm: bool
    input_skip: bool

    def network(self, coils: int) -> TransUNet:
        return TransUNet(1, 1, **vars(self), zero_output=True)

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        (example,) = batch
        return (self._correct(network, example.zero_filled) - root_sum_of_squares(example.coil_images)).abs().mean()

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        zero_filled = DataTerm(measured).zero_filled_coils
        return Reconstruction(
            self._correct(network, zero_filled).clamp_min(0) * combine_without_maps(zero_filled).sgn()
        )

    def _correct(self, network: nn.Module, zero_filled: Tensor) -> Tensor:
        aliased = root_sum_of_squares(zero_filled)
        return aliased + network(aliased[None, None])[0, 0].float()
