"""Generalized INR (Zhou et al., 2024): one implicit neural representation for all scans and accelerations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count, Index
from mrirecon.core.method import Needs
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.generalized_inr import GeneralizedINR
from mrirecon.physics.data_consistency import data_consistency, from_coil_images
from mrirecon.physics.fourier import fft
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import first_estimate
from mrirecon.training.trainable import Example, Trainable, alike

_MOST_GAP_RATIO = 3  # a gap of this many times the achieved R is not that of equispaced lines; chosen by trial


@dataclass(frozen=True)
class GeneralizedInr(Trainable):
    """Generalized INR: each coil's magnitude and phase from the zero-filled images and R, to match the full k-space.

    With `inputs=combined` the network instead corrects the magnitude and phase of one image, a rough SENSE estimate,
    which coil maps spread over the coils again. The coils then need no learning, and their number is free.

    Either way the encoder sees magnitudes alone, and the phase enters at the phase head. `revision=1` is for the
    checkpoints of mrirecon 0.1.0, whose encoder also sees the real and imaginary parts of a combined image, and whose
    training stretches the coordinates of each strip to [-1, 1].
    """

    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)
    stored_settings: ClassVar[tuple[str, ...]] = ("revision",)

    inputs: Literal["coils", "combined"]
    sense_iterations: Index
    positional_encoding: bool
    scale_embedding: bool
    phase_prediction: bool
    encoder_channels: Count
    encoder_blocks: Count
    kernel_size: Count
    patch: Count
    features: Count
    frequencies: Count
    width: Count
    layers: Count
    skips: list[Index]
    keep_measured: bool
    revision: Literal[1, 2]

    @property
    def needs(self) -> Needs:
        return Needs(sampling="cartesian", maps=self.inputs == "combined", volumes=False)

    def fixed_coils(self) -> bool:
        return self.inputs == "coils"

    def network(self, coils: int) -> GeneralizedINR:
        combined = self.inputs == "combined"
        return GeneralizedINR(
            in_channels=(4 if self.revision == 1 else 2) if combined else coils,
            out_channels=1 if combined else coils,
            encoder_channels=self.encoder_channels,
            encoder_blocks=self.encoder_blocks,
            kernel_size=self.kernel_size,
            features=self.features,
            frequencies=self.frequencies,
            width=self.width,
            layers=self.layers,
            skips=self.skips,
            positional_encoding=self.positional_encoding,
            scale_embedding=self.scale_embedding,
            phase_prediction=self.phase_prediction,
            patch=self.patch,
            zero_output=combined,
        )

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        groups = alike(batch, lambda example: example.place)
        return torch.stack([self._group_loss(network, group) * len(group) for group in groups]).sum() / len(batch)

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        data = DataTerm(measured)
        magnitudes, phases = self._render(network, [data])
        images = magnitudes[0] * torch.exp(1j * phases[0])
        if self.inputs == "combined":
            return data_consistency(data, images[0], self.keep_measured)
        return from_coil_images(data.keep_measured(images) if self.keep_measured else images)

    def _group_loss(self, network: nn.Module, group: Sequence[Example]) -> Tensor:
        coordinates = None if self.revision == 1 else group[0].coordinates
        magnitudes, phases = self._render(network, [DataTerm(example.measured) for example in group], coordinates)
        # With unit maps, the one combined image stands for all the coils.
        target = torch.stack([item.image[None] if self.inputs == "combined" else item.coil_images for item in group])
        if not self.phase_prediction:
            return (magnitudes - target.abs()).abs().mean()
        return 2 * torch.view_as_real(fft(magnitudes * torch.exp(1j * phases) - target)).abs().mean()

    def _render(
        self, network: nn.Module, terms: Sequence[DataTerm], coordinates: Sequence[Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Magnitudes and phases `(scan, channel, y, x)`. Without phase prediction the input's phases are kept."""
        combined = self.inputs == "combined"
        start = torch.stack(
            [
                first_estimate(data, self.sense_iterations)[None] if combined else data.zero_filled_coils
                for data in terms
            ]
        )
        seen = start.abs()
        if combined:
            parts = [start.real, start.imag] if self.revision == 1 else []
            seen = torch.cat([seen, *parts, torch.stack([data.zero_filled for data in terms]).abs()[:, None]], 1)
        scales = seen.new_tensor([_line_spacing(data.measured) for data in terms])
        magnitudes, phases = network(seen, scales, start.angle() if self.phase_prediction else None, coordinates)
        if phases is None:
            return magnitudes + combined * start.abs(), start.angle()
        return magnitudes + combined * start.abs(), phases + combined * start.angle()


def _line_spacing(measured: Measurement) -> float:
    """The paper's scale: the widest gap between lines, or for any other mask the achieved R."""
    assert measured.mask is not None
    mask = measured.mask.cpu()
    gaps = [int(lines.nonzero()[:, 0].diff().max()) for lines in map(mask.any, (0, 1)) if lines.sum() > 1]
    spacing = max(gaps, default=1)
    return spacing if 1 < spacing < _MOST_GAP_RATIO * measured.acceleration else round(measured.acceleration)
