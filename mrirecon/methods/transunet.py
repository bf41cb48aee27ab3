"""TransUNet (Chen et al., 2021), image to image: the radial NeRF paper's supervised baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count, Fraction
from mrirecon.core.method import Needs
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.transunet import TransUNet
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.training.trainable import Example, Trainable, alike


@dataclass(frozen=True)
class TransUNetMethod(Trainable):
    """TransUNet corrects the zero-filled magnitude, with an L1 loss. It knows no physics and keeps the phase.

    To put measured samples back it needs coil images, which the maps then make from its result.
    """

    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)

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
    keep_measured: bool

    @property
    def needs(self) -> Needs:
        return Needs(maps=self.keep_measured, volumes=False)

    def network(self, coils: int) -> TransUNet:
        design = {key: value for key, value in vars(self).items() if key != "keep_measured"}
        return TransUNet(1, 1, **design, zero_output=True)

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        """The L1 loss. Examples of one size are stacked, and none is cropped or padded to the size of another."""
        assert isinstance(network, TransUNet)
        aliased = [_magnitudes([example.zero_filled for example in group]) for group in alike(batch)]
        wanted = [_magnitudes([example.coil_images for example in group]) for group in alike(batch)]
        errors = [
            (start + correction - target).abs().mean((1, 2, 3))
            for start, correction, target in zip(aliased, network.together(aliased), wanted, strict=True)
        ]
        return torch.cat(errors).mean()

    def part_size(self, wanted: int | None, device: torch.device) -> int | None:
        """The examples stacked at once. BatchNorm's result depends on that, so it must not depend on the device."""
        return (wanted or 1) if self.batch_norm else super().part_size(wanted, device)

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        data = DataTerm(measured)
        magnitude = self._correct(network, data.zero_filled_coils).clamp_min(0)
        if self.keep_measured and measured.mask is not None:
            return data_consistency(data, magnitude * data.zero_filled.sgn(), keep_measured=True)
        return Reconstruction(magnitude * combine_without_maps(data.zero_filled_coils).sgn())

    def _correct(self, network: nn.Module, zero_filled: Tensor) -> Tensor:
        aliased = root_sum_of_squares(zero_filled)
        return aliased + network(aliased[None, None])[0, 0].float()


def _magnitudes(scans: list[Tensor]) -> Tensor:
    """From the coil images of each scan to (batch, 1, y, x)."""
    return torch.stack(list(map(root_sum_of_squares, scans)))[:, None]
