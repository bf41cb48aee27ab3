"""The unrolled iteration that `RecurrentPrior` steers. Training and `method=auto` run this same code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mrirecon.core.devices import upload
from mrirecon.core.scan import Measurement
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.test_time_augmentation import augmented
from mrirecon.physics.operators import DataTerm, inner
from mrirecon.physics.solvers import damped_solutions, iterate

_PIXELS_AT_ONCE = 2**18

# Chosen by trial, and now fixed by the weights of the shipped prior, which was trained with them.
FIRST_ITERATIONS = 8
_LEAST_DAMPING, _DAMPING_PER_NOISE = 0.005, 4  # μ of the least-squares steps
DESCENT_GAIN = 2  # on the descent direction, as the network sees it
# The expected error of an estimate: a floor, a part that fades with the steps, and a part that follows the noise.
_LEAST_ERROR, _FADING_ERROR, _ERROR_PER_NOISE = 0.012, 0.04, 0.7
# These bring the facts that the network is told to a size of about 1.
_PROGRESS_SCALE, _PROGRESS_DELAY = 3, 2
_NULL_SPACE_SCALE, _NULL_SPACE_OFFSET = 4, 2.5
_LEAST_LEVEL, _USUAL_LEVEL = 5e-4, 0.005


@dataclass(frozen=True)
class Estimate:
    """Where the iteration stands for one scan. The network takes the slices of a volume one by one.

    Attributes:
        noise: the noise that reaches the image through AᴴW.
        null_space_fraction: the share of a random image that the samples cannot recover.
        move: what the last step added to `image`.
        memories: the network's, for each view that it has taken.
    """

    data: DataTerm
    noise: float
    null_space_fraction: float
    image: Tensor
    move: Tensor
    memories: Mapping[int, Tensor]
    steps: int = 0

    @classmethod
    def first(
        cls, data: DataTerm, noise: float, null_space_fraction: float | None = None, iterations: int = FIRST_ITERATIONS
    ) -> Estimate:
        image = _solve(data, data.zero_filled, noise, iterations)
        if null_space_fraction is None:
            probe = torch.randn(image.shape, dtype=image.dtype, generator=torch.Generator().manual_seed(0)).to(
                image.device
            )
            lost = probe - _solve(data, data.operator.normal(probe), noise, FIRST_ITERATIONS)
            null_space_fraction = float(inner(lost, lost) / inner(probe, probe))
        return cls(data, noise, null_space_fraction, image, torch.zeros_like(image), {})

    def correction(self, iterations: int) -> Tensor:
        """The damped least-squares step from `image` to the data."""
        return _solve(self.data, -self.data.gradient(self.image), self.noise, iterations)

    def detached(self) -> Estimate:
        memories = {view: memory.detach() for view, memory in self.memories.items()}
        return replace(self, image=self.image.detach(), move=self.move.detach(), memories=memories)

    def memory(self, prior: RecurrentPrior, view: int = 0) -> Tensor:
        return self.memories[view] if view in self.memories else prior.blank_memory(_planes(self.image))


def advance(
    prior: RecurrentPrior, estimates: Sequence[Estimate], iterations: int, views: Sequence[int] = (0,)
) -> list[Estimate]:
    """One step for scans of one shape, as the mean over `views`.

    The data's correction gets `iterations` of conjugate gradients.
    """
    pulls, facts, units = [], [], []
    for estimate in estimates:
        correction, descent = _Pulls.apply(estimate.image, estimate, iterations)
        pulls.append(torch.stack([_planes(item) for item in (correction, DESCENT_GAIN * descent, estimate.move)], 1))
        sizes = torch.stack(
            [torch.view_as_real(item.detach()).square().mean().sqrt() for item in (correction, descent)]
        )
        told = facts_of(estimate.data.measured, estimate.noise, estimate.null_space_fraction, estimate.steps, sizes)
        facts.append(told.expand(len(pulls[-1]), -1))
        units += [expected_error(estimate.steps, estimate.noise)] * len(pulls[-1])
    images = _joined([_planes(estimate.image) for estimate in estimates])
    pulled, given = _joined(pulls), (_joined(facts), _numbers(units, facts[0]))
    results, memories = [], {}
    for view in views:
        memory = _joined([estimate.memory(prior, view) for estimate in estimates])
        inputs = (augmented(images, view), augmented(pulled, view), memory, *given)
        parts = map(prior, *(item.split(max(_PIXELS_AT_ONCE // images[0].numel(), 1)) for item in inputs))
        result, memory = map(_joined, zip(*parts, strict=True))
        results.append(augmented(result, view))
        memories[view] = memory.chunk(len(estimates))
    images = results[0] if len(views) == 1 else torch.stack(results).mean(0)
    advanced = []
    for index, (old, planes) in enumerate(zip(estimates, images.chunk(len(estimates)), strict=True)):
        image, kept = planes.reshape(old.image.shape), {**old.memories, **{v: memories[v][index] for v in views}}
        advanced.append(replace(old, image=image, move=image - old.image, memories=kept, steps=old.steps + 1))
    return advanced


class _Pulls(torch.autograd.Function):
    """The correction (AᴴWA + μ)⁻¹ d and the descent direction d = AᴴW(y - Ax), differentiated as if exact."""

    @staticmethod
    def forward(context: Any, image: Tensor, estimate: Estimate, iterations: int) -> tuple[Tensor, Tensor]:
        context.problem = estimate.data, estimate.noise, iterations
        descent = -estimate.data.gradient(image)
        return _solve(estimate.data, descent, estimate.noise, iterations), descent

    @staticmethod
    def backward(context: Any, of_correction: Tensor, of_descent: Tensor) -> tuple[Tensor, None, None]:
        data, noise, iterations = context.problem
        normal = data.operator.normal
        return -_solve(data, normal(of_correction), noise, iterations) - normal(of_descent), None, None


def _solve(data: DataTerm, right: Tensor, noise: float, iterations: int) -> Tensor:
    return iterate(damped_solutions(data, right, damping(noise)), iterations)


def damping(noise: float) -> float:
    """μ of the least-squares steps."""
    return _LEAST_DAMPING + _DAMPING_PER_NOISE * noise


def expected_error(steps: int, noise: float) -> float:
    """Of an estimate after so many steps: the unit in which the network sees it."""
    return _LEAST_ERROR + _FADING_ERROR / (1 + steps) + _ERROR_PER_NOISE * noise


def facts_of(measured: Measurement, noise: float, null_space_fraction: float, steps: int, sizes: Tensor) -> Tensor:
    """What the network is told, `(..., FACTS)`. `sizes` are `(..., 2)`: of the correction and the descent direction."""
    levels = torch.cat([torch.full_like(sizes[..., :1], noise), sizes], -1)
    progress = _PROGRESS_SCALE / (_PROGRESS_DELAY + steps)
    blindness = _NULL_SPACE_SCALE * null_space_fraction**0.5 - _NULL_SPACE_OFFSET
    kinds = _numbers([progress, measured.coils == 1, measured.mask is None, blindness], levels)
    return torch.cat([torch.log((levels + _LEAST_LEVEL) / _USUAL_LEVEL), kinds.expand(*levels.shape[:-1], -1)], -1)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """One scan alone is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _numbers(values: list[float], like: Tensor) -> Tensor:
    return upload(torch.tensor(values, dtype=like.dtype), like.device)


def _planes(image: Tensor) -> Tensor:
    return image.reshape(-1, *image.shape[-2:])
