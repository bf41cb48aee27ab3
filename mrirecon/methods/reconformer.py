"""ReconFormer (Guo et al., 2024): the Generalized INR paper's supervised baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count, Positive
from mrirecon.core.method import Needs
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.reconformer import ReconFormer
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.operators import DataTerm
from mrirecon.training.trainable import Example, Trainable, alike


@dataclass(frozen=True)
class ReconFormerMethod(Trainable):
    """ReconFormer: recurrent transformers with data consistency after each, trained on the magnitude's L1 error.

    It is published for one coil. With several, the samples are put back in each coil and combined again by the maps.
    """

    needs: ClassVar[Needs] = Needs(sampling="cartesian", volumes=False)
    free_settings: ClassVar[tuple[str, ...]] = ("recompute", "keep_measured")

    channels: list[Count]
    scales: list[Positive]
    depths: list[Count]
    iterations: Count
    heads: Count
    window: Count
    patch: Count
    residual: bool
    recompute: bool
    keep_measured: bool

    def network(self, coils: int) -> ReconFormer:
        return ReconFormer(**{key: value for key, value in vars(self).items() if key != "keep_measured"})

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        errors = []
        for group in alike(batch):
            found = self._unroll(network, [DataTerm(example.measured) for example in group])
            errors.append((found.abs() - torch.stack([example.image for example in group]).abs()).abs().mean((1, 2)))
        return torch.cat(errors).mean()

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        data = DataTerm(measured)
        return data_consistency(data, self._unroll(network, [data])[0], self.keep_measured)

    def _unroll(self, network: nn.Module, terms: Sequence[DataTerm]) -> Tensor:
        def with_samples(images: Tensor) -> Tensor:
            """For maps of unit norm, a whole gradient step is what putting the samples back comes to."""
            return images - torch.stack([data.gradient(image) for data, image in zip(terms, images, strict=True)])

        return network(torch.stack([data.zero_filled for data in terms]), with_samples)
