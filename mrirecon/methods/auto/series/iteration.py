"""The unrolled iteration that `SeriesPrior` steers. Its training and `method=auto` run this same code.

It is that of a single slice, with two changes. What one frame's samples ask for is spread over all frames along the
curves that the pixels nearby share. And the network is shown where the other frames would have each frame go.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrirecon.core.precision import without_autocast
from mrirecon.methods.auto.iteration import DESCENT_GAIN, Estimate, damping, expected_error, facts_of
from mrirecon.methods.auto.network import blur
from mrirecon.methods.auto.series.network import SeriesPrior
from mrirecon.physics.series.data_term import SeriesTerm
from mrirecon.physics.series.low_rank import TemporalBasis
from mrirecon.physics.series.motion import neighbours, refined_flow, warped
from mrirecon.physics.solvers import preconditioned_solution

# Chosen by trial, and now fixed by the weights of the shipped prior, which was trained with them.
_SIDE = 8  # of a block
_MOST_GAIN = 16  # on a curve that a block clearly holds; with fewer frames it is their number
_FIRST_THRESHOLDS, _FIRST_ITERATIONS = (0.2, 0.12), 4  # of the low-rank steps before the network's
_ALIKE = 16  # the gain on the mean of the frames in the first solution, which so fills what one frame lacks
_CLEAR_CURVE = 2  # in expected errors; half of that gain goes to a curve of this size

Covariance = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SeriesEstimate:
    """Where the iteration stands for a series. The attributes are those of `Estimate`, with frames first.

    Attributes:
        flows: `(2 · frame, 2, y, x)`, from each frame to the one before it, and then to the one after.
        memories: the network's. It takes soft SENSE's two layers one by one, so these and `flows` are for each layer.
    """

    data: SeriesTerm
    noise: float
    null_space_fraction: float
    image: Tensor
    move: Tensor
    flows: Sequence[Tensor]
    memories: Sequence[Tensor] = ()
    steps: int = 0

    @classmethod
    def first(cls, data: SeriesTerm, noise: float) -> SeriesEstimate:
        """A few steps under the low-rank model alone."""
        solve = partial(preconditioned_solution, data.operator.normal, damping=damping(noise), count=_FIRST_ITERATIONS)
        data.release_memory()
        alike = _ALIKE * (data.measured.axis == "frame")
        image = solve(data.zero_filled, lambda images: images + alike * images.mean(0))
        for step, threshold in enumerate(_FIRST_THRESHOLDS):
            basis = TemporalBasis.of(image, _SIDE, -step - 1)
            image = basis.shrinkage(threshold, power=2)(image)
            image = image + solve(-data.gradient(image), _covariance(basis, threshold))
        blind = Estimate.first(data.frames[len(image) // 2], noise, iterations=1).null_space_fraction
        flow = image.real.new_zeros(2 * len(image), 2, *image.shape[-2:])
        return cls(data, noise, blind, image, torch.zeros_like(image), [flow] * len(_layers(image)))

    @property
    def unit(self) -> float:
        return expected_error(self.steps, self.noise)

    def correction(self, iterations: int) -> Tensor:
        """The damped least-squares step from `image` to the data."""
        covariance = _covariance(TemporalBasis.of(self.image, _SIDE, self.steps), _CLEAR_CURVE * self.unit)
        return _Pulls.apply(self.image, self, covariance, iterations)[0]

    def detached(self) -> SeriesEstimate:
        memories = [memory.detach() for memory in self.memories]
        return replace(self, image=self.image.detach(), move=self.move.detach(), memories=memories)


def advance(prior: SeriesPrior, estimate: SeriesEstimate, iterations: int) -> SeriesEstimate:
    """One step, in which the data's correction gets `iterations` of conjugate gradients."""
    image, unit, first = estimate.image, estimate.unit, estimate.data.measured[0]
    with without_autocast(image.device):
        basis = TemporalBasis.of(image, _SIDE, estimate.steps)
        correction, descent = _Pulls.apply(image, estimate, _covariance(basis, _CLEAR_CURVE * unit), iterations)
        corrected = image + correction
        given = (
            correction,
            DESCENT_GAIN * descent,
            estimate.move,
            basis.shrinkage(unit, power=2)(corrected) - corrected,
        )
    sizes = torch.stack([torch.view_as_real(item.detach()).square().flatten(1).mean(1).sqrt() for item in given[:2]], 1)
    facts = facts_of(first, estimate.noise, estimate.null_space_fraction, estimate.steps, sizes)
    moves = estimate.data.measured.axis == "frame"
    layers, flows, memories = list[Tensor](), list[Tensor](), list[Tensor]()
    for number, (layer, target, *pulls) in enumerate(zip(*map(_layers, (image, corrected, *given)), strict=True)):
        with without_autocast(image.device):
            others, flow = _neighbours_in_place(target, estimate.flows[number], unit, moves)
        memory = estimate.memories[number] if estimate.memories else prior.blank_memory(layer)
        found, memory = prior(
            layer, torch.stack([*pulls, *(others - target)], 1), memory, facts, facts.new_full((1,), unit)
        )
        layers, flows, memories = [*layers, found], [*flows, flow], [*memories, memory]
    found = torch.stack(layers, 1).view_as(image)
    return replace(estimate, image=found, move=found - image, flows=flows, memories=memories, steps=estimate.steps + 1)


def _layers(images: Tensor) -> Sequence[Tensor]:
    return [images] if images.ndim == 3 else images.unbind(1)


def _covariance(basis: TemporalBasis, threshold: float) -> Covariance:
    """Of what a series still lacks: like itself along time, and never quite nothing in any frame."""
    gain = min(basis.blocks.shape[0], _MOST_GAIN)
    return basis.filter(1 + gain / (1 + (threshold / basis.sizes).square()))


def _neighbours_in_place(images: Tensor, flow: Tensor, unit: float, moves: bool) -> tuple[Tensor, Tensor]:
    """Each frame's two neighbours, with its position, gain and phase; and the flow for the next step."""
    others, twice = neighbours(images).flatten(0, 1), images.detach().repeat(2, 1, 1)
    moved = warped(others, flow) if moves else others
    fixed = moved.detach()
    gain = (blur(twice * fixed.conj()) + unit**2) / (blur(torch.view_as_real(fixed).square().sum(-1)) + unit**2)
    return (gain * moved).unflatten(0, (2, -1)), refined_flow(flow, twice, fixed) if moves else flow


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
