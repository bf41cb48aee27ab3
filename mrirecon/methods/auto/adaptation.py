"""Self-supervised fine-tuning, `method=auto_adapt`: a prior learns to predict samples that it is not shown.

That is SSDU (Yaman et al., 2020). It needs no reference, and never sees one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from mrirecon.core.errors import DataError
from mrirecon.core.method import Needs
from mrirecon.core.progress import silent
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.methods.auto.iteration import Estimate, advance
from mrirecon.methods.auto.method import default_auto
from mrirecon.methods.auto.network import RecurrentPrior, blur
from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.methods.auto.stored import TrainsPrior, prior_from
from mrirecon.methods.auto.varied_images import whole
from mrirecon.physics.holdout import Holdout, hold_out
from mrirecon.physics.noise import image_noise
from mrirecon.physics.operators import DataTerm
from mrirecon.training.trainable import Example

# Chosen by trial.
# Early steps are left out of both loss and validation: hastening them lowers their error, and not that of the result.
_UNWATCHED_STEPS, _LEARNING_STEPS = (5, 13), 3  # the range of a reconstruction's first steps, and those that follow
_VALIDATION_STEPS = 14
_LEAST_DENSITY = 0.05
_ITERATIONS = 4
_VALIDATION_SPLITS = 2


@dataclass(frozen=True)
class AutoAdapt(TrainsPrior):
    needs: ClassVar[Needs] = Needs(volumes=False, estimators=ESTIMATORS)
    without_truth: ClassVar[bool] = True

    start_path: str
    keep_measured: bool

    def network(self, coils: int) -> RecurrentPrior:
        """The prior to adapt. Its uncertainty map was learned against the truth, and is left as it is."""
        prior = prior_from(self.start_path)
        for weight in () if prior.doubt is None else prior.doubt.parameters():
            weight.requires_grad_(False)
        return prior

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        losses = []
        for example in batch:
            parts = _split(example.measured, example.seed)
            with torch.no_grad():
                estimate = _after(network, _start(parts), whole(*_UNWATCHED_STEPS))
            for _ in range(_LEARNING_STEPS):
                estimate = _after(network, estimate, 1)
                residual = parts.residual(estimate.data.operator.expand(estimate.image))
                losses.append(torch.view_as_real(residual).square().sum().log())
        return torch.stack(losses).mean()

    def validation_error(self, network: nn.Module, example: Example) -> float:
        errors = []
        for parts in (_split(example.measured, seed) for seed in range(_VALIDATION_SPLITS)):
            estimate = _after(network, _start(parts), _VALIDATION_STEPS)
            errors.append(parts.error(estimate.data.operator.expand(estimate.image)))
        return sum(errors) / len(errors)

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        assert isinstance(network, RecurrentPrior)
        return default_auto(self.keep_measured).reconstruct_with(network, measured, silent)


def _split(measured: Measurement, seed: int) -> Holdout:
    if (parts := hold_out(measured, seed)) is None:
        raise DataError("A scan has too few samples outside its centre to hold some out. Leave it out of dataset.path.")
    if measured.mask is None:
        return parts
    # A sample stands for the unmeasured ones around it (Millard and Chiew, 2023), as it does already on a spoke.
    density = blur(measured.mask.float()).real.clamp(_LEAST_DENSITY, 1 - _LEAST_DENSITY)
    return replace(parts, emphasis=parts.emphasis * (1 / density - 1).sqrt())


def _start(parts: Holdout) -> Estimate:
    return Estimate.first(DataTerm(parts.kept), image_noise(parts.kept))


def _after(prior: nn.Module, estimate: Estimate, steps: int) -> Estimate:
    assert isinstance(prior, RecurrentPrior)
    for _ in range(steps):
        (estimate,) = advance(prior, [estimate], _ITERATIONS)
    return estimate
