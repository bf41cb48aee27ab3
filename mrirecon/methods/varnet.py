"""The variational network (Hammernik et al., 2018)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count, Index, Positive
from mrirecon.core.method import Needs
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.variational import VariationalNetwork
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import first_estimate
from mrirecon.training.trainable import Example, Trainable, alike


@dataclass(frozen=True)
class VarNet(Trainable):
    """Unrolled gradient descent on a learned Fields-of-Experts regulariser, trained on the smoothed magnitude error."""

    needs: ClassVar[Needs] = Needs(volumes=False)
    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)

    stages: Count
    filters: Count
    kernel_size: Count
    knots: Count
    response_range: Positive
    shrinkage: Positive | None
    sense_iterations: Index
    epsilon: Positive
    keep_measured: bool

    def network(self, coils: int) -> VariationalNetwork:
        return VariationalNetwork(
            self.stages, self.filters, self.kernel_size, self.knots, self.response_range, self.shrinkage
        )

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        errors = []
        for group in alike(batch):
            found = self._unroll(network, [DataTerm(example.measured) for example in group])
            wanted = torch.stack([example.image for example in group])
            errors.append((self._magnitude(found) - self._magnitude(wanted)).square().sum() / 2)
        return torch.stack(errors).sum() / len(batch)

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        data = DataTerm(measured)
        return data_consistency(data, self._unroll(network, [data])[0], self.keep_measured)

    def projection(self, network: nn.Module) -> Callable[[], None]:
        assert isinstance(network, VariationalNetwork)
        return network.project

    def _unroll(self, network: nn.Module, terms: Sequence[DataTerm]) -> Tensor:
        def gradients(images: Tensor) -> Tensor:
            pairs = zip(terms, images, strict=True)
            return torch.stack([data.gradient(image) / data.largest_eigenvalue for data, image in pairs])

        return network(torch.stack([first_estimate(data, self.sense_iterations) for data in terms]), gradients)

    def _magnitude(self, image: Tensor) -> Tensor:
        return (torch.view_as_real(image).square().sum(-1) + self.epsilon).sqrt()
