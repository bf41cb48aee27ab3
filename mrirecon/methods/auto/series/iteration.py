"""The unrolled iteration that `SeriesPrior` steers. Its training and `method=auto` run this same code.

It is that of a single slice, with two changes. What one frame's samples ask for is spread over all frames along the
curves that the pixels nearby share. And the network is shown where the other frames would have each frame go.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrirecon.core.precision import without_autocast
from mrirecon.methods.auto.iteration import DESCENT_GAIN, Estimate, damping, expected_error, facts_of
from mrirecon.methods.auto.network import blur
from mrirecon.methods.auto.series.network import SeriesPrior
from mrirecon.methods.auto.test_time_augmentation import augmented
from mrirecon.physics.series.data_term import SeriesTerm
from mrirecon.physics.series.low_rank import TemporalBasis
from mrirecon.physics.series.motion import neighbours, refined_flow, warped
from mrirecon.physics.solvers import preconditioned_solution

# Chosen by trial, and now fixed by the weights of the shipped prior, which was trained with them.
_SIDE = 8  # of a block
_MOST_GAIN = 16  # on a curve that a block clearly holds; with fewer frames it is their number
_FIRST_THRESHOLDS, _FIRST_ITERATIONS = (0.2, 0.12), 4  # of the low-rank steps before the network's
_CLEAR_CURVE = 2  # in expected errors; half of that gain goes to a curve of this size

Covariance = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SeriesEstimate:
    """Where the iteration stands for a series. The attributes are those of `Estimate`, with frames first.

    Attributes:
        flow: `(2 · frame, 2, y, x)`, from each frame to the one before it, and then to the one after.
    """

    data: SeriesTerm
    noise: float
    null_space_fraction: float
    image: Tensor
    move: Tensor
    flow: Tensor
    memories: Mapping[int, Tensor]
    steps: int = 0

    @classmethod
    def first(cls, data: SeriesTerm, noise: float) -> SeriesEstimate:
        """A few steps under the low-rank model alone."""
        solve = partial(preconditioned_solution, data.operator.normal, damping=damping(noise), count=_FIRST_ITERATIONS)
        image = solve(data.zero_filled, lambda images: images)
        for step, threshold in enumerate(_FIRST_THRESHOLDS):
            basis = TemporalBasis.of(image, _SIDE, -step - 1)
            image = basis.shrinkage(threshold, power=2)(image)
            image = image + solve(-data.gradient(image), _covariance(basis, threshold))
        blind = Estimate.first(data.frames[len(image) // 2], noise, iterations=1).null_space_fraction
        flow = image.real.new_zeros(2 * len(image), 2, *image.shape[-2:])
        return cls(data, noise, blind, image, torch.zeros_like(image), flow, {})

    @property
    def unit(self) -> float:
        return expected_error(self.steps, self.noise)

    def correction(self, iterations: int) -> Tensor:
        """The damped least-squares step from `image` to the data."""
        covariance = _covariance(TemporalBasis.of(self.image, _SIDE, self.steps), _CLEAR_CURVE * self.unit)
        return _Pulls.apply(self.image, self, covariance, iterations)[0]

    def detached(self) -> SeriesEstimate:
        memories = {view: memory.detach() for view, memory in self.memories.items()}
        return replace(self, image=self.image.detach(), move=self.move.detach(), memories=memories)


def advance(prior: SeriesPrior, estimate: SeriesEstimate, iterations: int, view: int = 0) -> SeriesEstimate:
    """One step, in which the data's correction gets `iterations` of conjugate gradients."""
    image, unit = estimate.image, estimate.unit
    with without_autocast(image.device):
        basis = TemporalBasis.of(image, _SIDE, estimate.steps)
        correction, descent = _Pulls.apply(image, estimate, _covariance(basis, _CLEAR_CURVE * unit), iterations)
        corrected = image + correction
        others, flow = _neighbours_in_place(corrected, estimate.flow, unit)
        ties = [item - corrected for item in (basis.shrinkage(unit, power=2)(corrected), *others)]
    pulls = torch.stack([correction, DESCENT_GAIN * descent, estimate.move, *ties], 1)
    sizes = torch.view_as_real(pulls[:, :2].detach()).square().mean((2, 3, 4)).sqrt()
    facts = facts_of(estimate.data.measured[0], estimate.noise, estimate.null_space_fraction, estimate.steps, sizes)
    memory = estimate.memories[view] if view in estimate.memories else prior.blank_memory(image)
    found, memory = prior(augmented(image, view), augmented(pulls, view), memory, facts, facts.new_full((1,), unit))
    found, memories = augmented(found, view), {**estimate.memories, view: memory}
    return replace(estimate, image=found, move=found - image, flow=flow, memories=memories, steps=estimate.steps + 1)


def _covariance(basis: TemporalBasis, threshold: float) -> Covariance:
    """Of what a series still lacks: like itself along time, and never quite nothing in any frame."""
    gain = min(basis.blocks.shape[0], _MOST_GAIN)
    return basis.filter(1 + gain / (1 + (threshold / basis.sizes).square()))


def _neighbours_in_place(images: Tensor, flow: Tensor, unit: float) -> tuple[Tensor, Tensor]:
    """Each frame's two neighbours, with its position, gain and phase; and the flow for the next step."""
    moved, twice = warped(neighbours(images).flatten(0, 1), flow), images.detach().repeat(2, 1, 1)
    fixed = moved.detach()
    gain = (blur(twice * fixed.conj()) + unit**2) / (blur(torch.view_as_real(fixed).square().sum(-1)) + unit**2)
    return (gain * moved).unflatten(0, (2, -1)), refined_flow(flow, twice, fixed)


class _Pulls(torch.autograd.Function):
    """The correction (AᴴWA + μC⁻¹)⁻¹ d and the descent direction d = AᴴW(y - Ax), differentiated as if exact."""

    @staticmethod
    def forward(
        context: Any, image: Tensor, estimate: SeriesEstimate, covariance: Covariance, iterations: int
    ) -> tuple[Tensor, Tensor]:
        context.normal, descent = estimate.data.operator.normal, -estimate.data.gradient(image)
        context.solve = partial(
            preconditioned_solution,
            context.normal,
            covariance=covariance,
            damping=damping(estimate.noise),
            count=iterations,
        )
        return context.solve(descent), descent

    @staticmethod
    def backward(context: Any, of_correction: Tensor, of_descent: Tensor) -> tuple[Tensor, None, None, None]:
        return -context.normal(context.solve(of_correction) + of_descent), None, None, None
