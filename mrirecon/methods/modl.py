"""MoDL (Aggarwal et al., 2019): model-based deep learning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count, Index
from mrirecon.core.method import Needs
from mrirecon.core.precision import without_autocast
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.unrolled import PlainDenoiser, Unrolled
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import first_estimate
from mrirecon.training.trainable import Example, Trainable


@dataclass(frozen=True)
class Modl(Trainable):
    """One denoiser in turns with conjugate gradients on the data, trained end to end on the squared error."""

    needs: ClassVar[Needs] = Needs(volumes=False)
    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)

    layers: Count
    width: Count
    batch_norm: bool
    unrolls: Count
    iterations: Count
    neutral_start: bool
    sense_iterations: Index
    keep_measured: bool

    def network(self, coils: int) -> Unrolled:
        denoiser = PlainDenoiser(self.layers, self.width, self.batch_norm, self.neutral_start)
        return Unrolled(denoiser, self.unrolls, self.iterations, warm=self.neutral_start)

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        errors = (self._unroll(network, DataTerm(example.measured)) - example.image for example in batch)
        return torch.stack([torch.view_as_real(error).square().mean() for error in errors]).mean()

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        data = DataTerm(measured)
        return data_consistency(data, self._unroll(network, data), self.keep_measured)

    def projection(self, network: nn.Module) -> Callable[[], None]:
        assert isinstance(network, Unrolled)
        return network.project

    def _unroll(self, network: nn.Module, data: DataTerm) -> Tensor:
        with torch.no_grad(), without_autocast(data.measured.device):
            start = first_estimate(data, self.sense_iterations)
        return network(start, data)
