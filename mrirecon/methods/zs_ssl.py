"""ZS-SSL (Yaman et al., 2022): zero-shot self-supervised learning, of an unrolled network on the one scan."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.kinds import Count, Fraction, Index, Positive
from mrirecon.core.method import Needs
from mrirecon.core.precision import mixed_precision
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.watching import offer
from mrirecon.fitting.field_fit import parameter_count
from mrirecon.fitting.loop import PlainFit, run
from mrirecon.networks.unrolled import ResNetDenoiser, Unrolled
from mrirecon.optimisers.groups import Group, Rate
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.fourier import resize
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm, fourier_operator
from mrirecon.physics.solvers import iterate, least_squares_near

_DAMPING = 0.001, 0.5  # on a clean scan, and for each unit of noise: those of method=sense
_LEAST_STEPS = 50  # after fewer, the network is often worse than at its start
_KEPT_CENTRE = 4  # the side of the square that is never held out
_OFF_THE_GRID, _PER_PIXEL = 5, 12  # what a coil's pixel costs on spokes, and the network's, in Cartesian coil pixels


@dataclass(frozen=True)
class ZsSsl:
    """A share of the samples is set aside to stop by. The rest is split again and again: the network gets one part,
    and learns to predict the other, by a normalised L1 and L2 loss. In the end it gets all samples.
    """

    needs: ClassVar[Needs] = Needs(volumes=False)

    blocks: Count
    width: Count
    unrolls: Count
    iterations: Count
    neutral_start: bool
    sense_iterations: Index
    validation_share: Fraction
    loss_share: Fraction
    splits: Count
    steps: Index
    largest_size: Positive | None
    patience: Count
    learning_rate: Positive
    final_rate: Positive
    mixed_precision: bool
    keep_measured: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        denoiser = ResNetDenoiser(self.blocks, self.width, self.neutral_start)
        network = Unrolled(denoiser, self.unrolls, self.iterations, warm=self.neutral_start).to(measured.device)
        data = DataTerm(measured)

        def result() -> Reconstruction:
            return data_consistency(data, self.apply(network, data), self.keep_measured)

        details: dict[str, float | str] = {"parameters": parameter_count(network), "steps": 0}
        if steps := self._steps(measured):
            validation = _Split.of(measured, self.validation_share, self.sense_iterations)
            splits = [_Split.of(validation.given, self.loss_share, self.sense_iterations) for _ in range(self.splits)]
            offer(result)
            run(fit := _Training(self, network, splits, validation, steps), progress)
            vector_to_parameters(fit.carried["best"], network.parameters())
            details["steps"] = int(fit.carried["best_step"])
        return replace(result(), details=details)

    def apply(self, network: Unrolled, data: DataTerm, start: Tensor | None = None) -> Tensor:
        start = _start(data, self.sense_iterations) if start is None else start
        with mixed_precision(start.device, self.mixed_precision):
            return network(start, data)

    def _steps(self, measured: Measurement) -> int:
        """A scan above `largest_size` gets fewer, so that it takes about as long as one of that size."""
        size = math.prod(measured.shape) * (
            _PER_PIXEL + measured.coils * (1 if measured.mask is not None else _OFF_THE_GRID)
        )
        share = min((self.largest_size or math.inf) * 1e6 / size, 1)
        return max(math.ceil(self.steps * share), min(self.steps, _LEAST_STEPS))


@dataclass
class _Split:
    """The samples that the network is `given`, and those that it is asked for."""

    given: Measurement
    asked: Measurement
    sense_iterations: int

    @classmethod
    def of(cls, measured: Measurement, share: float, sense_iterations: int) -> _Split:
        """Cartesian samples are drawn one by one, and readouts off the grid whole."""
        if measured.mask is None:
            free = torch.ones(measured.kspace.shape[1], dtype=torch.bool)
        else:
            free = measured.mask.cpu() & ~resize(torch.ones(_KEPT_CENTRE, _KEPT_CENTRE) > 0, measured.shape)
        count = round(share * int(free.sum()))
        if not 0 < count < free.sum():
            raise ReconstructionError(
                "method=zs_ssl cannot split so few samples or readouts. Check method.validation_share and loss_share, "
                "or use method=auto."
            )
        asked = torch.zeros(free.numel(), dtype=torch.bool)
        asked[(torch.rand(free.numel()) + ~free.flatten()).argsort()[:count]] = True
        asked = asked.view_as(free).to(measured.device)
        return cls(_part(measured, ~asked), _part(measured, asked), sense_iterations)

    @cached_property
    def problem(self) -> tuple[DataTerm, Tensor]:
        with torch.no_grad():
            return (data := DataTerm(self.given)), _start(data, self.sense_iterations)

    def loss(self, method: ZsSsl, network: Unrolled) -> Tensor:
        data, start = self.problem
        fourier = fourier_operator(self.asked, density_weighted=False)
        wanted = torch.view_as_real(self.asked.kspace)
        error = torch.view_as_real(fourier.forward(data.operator.expand(method.apply(network, data, start)))) - wanted
        return (error.norm() / wanted.norm() + error.abs().sum() / wanted.abs().sum()) / 2


def _start(data: DataTerm, iterations: int) -> Tensor:
    """The zero-filled image, or SENSE with a damping that follows the noise."""
    damping = regularisation_weight(data.measured, *_DAMPING)
    return iterate(least_squares_near(data, None, damping), iterations) if iterations else data.zero_filled


def _part(measured: Measurement, chosen: Tensor) -> Measurement:
    if measured.mask is not None:
        return replace(measured, kspace=measured.kspace * chosen, mask=measured.mask & chosen)
    return measured.at(chosen)


class _Training(PlainFit):
    """An epoch takes each split once. The best weights are kept, and `patience` epochs without better ones end it."""

    def __init__(self, method: ZsSsl, network: Unrolled, splits: list[_Split], validation: _Split, steps: int) -> None:
        group = Group(list(network.parameters()), Rate(method.learning_rate, method.final_rate), (0.9, 0.999), 1e-8)
        super().__init__(network, [group], lambda step: splits[step % len(splits)].loss(method, network), steps)
        self.method, self.network, self.validation = method, network, validation
        self.carried["least"] = torch.tensor(math.inf)
        self._validate(0)

    def step(self, step: int) -> Tensor:
        loss = super().step(step)
        self.network.project()
        if (step + 1) % self.method.splits == 0 or step + 1 == self.steps:
            self._validate(step + 1)
        return loss

    def is_over(self, done: int) -> bool:
        at_epoch = done % self.method.splits == 0
        return at_epoch and done - int(self.carried["best_step"]) >= self.method.patience * self.method.splits

    def _validate(self, done: int) -> None:
        if (error := self.validation.loss(self.method, self.network)) < self.carried["least"] or not done:
            weights = parameters_to_vector(self.network.parameters()).detach().clone()
            self.carried |= {
                "least": error.detach().nan_to_num(math.inf),
                "best": weights,
                "best_step": torch.tensor(done),
            }
