"""The objective of a fit: a data term plus regularisers, as a function of the image."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mrirecon.fitting.parts import Parts
from mrirecon.optimisers.groups import Group
from mrirecon.physics.operators import DataTerm, inner
from mrirecon.physics.series.data_term import SeriesTerm

Term = Callable[[Tensor, float], Tensor]
"""A term of the loss, of an image or its coil images, when a share of the steps lies behind."""

# Chosen by trial, for an image of brightness 1.
_FIRST_WEIGHT = 5  # the factor on a regulariser at the start of a fit
_WIDE_SHARE = 0.1  # of the largest error; momentum makes a whole step of that
_PROBE, _POWER_ITERATIONS, _MARGIN = 0.02, 8, 1.2  # the change of a pixel over which curvature is measured


@dataclass(frozen=True)
class Objective:
    """The objective function that a method minimises.

    Attributes:
        data_term: of the coil images. None is the squared error.
        step: a safe length for a step along the gradient: the inverse of the loss's largest curvature.
        prior: a further term, which no part replaces.
        maps: gives the coil maps, if they are unknowns too. `others` holds their parameters.
        generators: the random streams that the terms draw from.
        carried: the tensors that they keep from one step to the next.
    """

    data: DataTerm | SeriesTerm
    data_term: Term | None = None
    regulariser: Term | None = None
    step: float | None = None
    prior: Term | None = None
    maps: Callable[[], Tensor] | None = None
    others: Sequence[Group] = ()
    generators: Sequence[torch.Generator] = ()
    carried: dict[str, Tensor] = field(default_factory=dict)

    def __call__(self, image: Tensor, done: float) -> Tensor:
        if self.data_term is None and self.maps is None:
            return self.data(image) + self.penalty(image, done)
        coil_images = self.data.operator.expand(image) if self.maps is None else self.maps() * image
        error = self.data.of_coil_images(coil_images) if self.data_term is None else self.data_term(coil_images, done)
        return error + self.penalty(image, done)

    def penalty(self, image: Tensor, done: float) -> Tensor | int:
        return sum(term(image, done) for term in (self.prior, self.regulariser) if term is not None)

    def current_data(self) -> DataTerm | SeriesTerm:
        """With the coil maps as they stand."""
        return self.data if self.maps is None else self.data.with_maps(self.maps().detach())

    def blank_image(self) -> Tensor:
        return torch.zeros(self.data.measured.shape, dtype=torch.complex64, device=self.data.measured.device)

    def rough_image(self) -> Tensor:
        return self.current_data().zero_filled

    @property
    def step_length(self) -> float:
        return self.step or 1 / self.data.largest_eigenvalue

    def with_parts(self, parts: Parts) -> Objective:
        """A part may have any scale, so the step then follows the curvature that is measured."""
        objective, error, regulariser = self, parts.data_term, parts.regulariser
        if error is not None:
            samples = self.data.samples
            objective = replace(objective, data_term=lambda images, _: error(self.data.predicted(images), samples))
        if regulariser is not None:
            objective = replace(objective, regulariser=lambda image, _: parts.strength * regulariser(image))
        if objective is self:
            return self
        step = 1 / (_MARGIN * replace(objective, prior=None)._curvature())
        return replace(objective, step=step if error is not None else min(step, self.step_length))

    @torch.enable_grad()
    def _curvature(self) -> float:
        """The largest, by power iteration on finite differences around the zero-filled image."""

        def gradient(image: Tensor) -> Tensor:
            return torch.autograd.grad(self(image := image.clone().requires_grad_(), 1.0), image)[0].nan_to_num()

        start = self.rough_image()
        change = torch.randn(start.shape, dtype=start.dtype, generator=torch.Generator().manual_seed(0)).to(start)
        length = _PROBE * math.sqrt(start.numel())
        for _ in range(_POWER_ITERATIONS):
            change = change * (length / inner(change, change).sqrt().clamp_min(1e-30))
            change = (gradient(start + change) - gradient(start - change)) / 2
        return max(float(inner(change, change).sqrt()) / length, 1e-30)


def smooth_l1(data: DataTerm, rounding: float, widen: bool) -> Term:
    """The L1 data term, rounded off below `rounding` (Charbonnier's loss), and scaled to be the squared error there.

    A step moves a sample by no more than the rounding, so the bright centre of k-space would take hundreds. With
    `widen` the rounding therefore follows the largest error for half of the fit, and then comes down to its own value.
    """

    def term(coil_images: Tensor, done: float) -> Tensor:
        real, imaginary = torch.view_as_real(data.residual(coil_images)).unbind(-1)
        squares, now = real.square() + imaginary.square(), torch.as_tensor(rounding)
        if widen:
            wide = (squares.detach().max().sqrt() * _WIDE_SHARE).clamp_min(rounding)
            now = rounding * (wide / rounding) ** min(2 * (1 - done), 1)
        return now * ((squares + now**2).sqrt() - now).sum()

    return term


def mean_l1(data: DataTerm) -> Term:
    """The L1 data term in the scale of IMJENSE's code: a mean over both parts, with an FFT that is not normalised."""
    scale = math.sqrt(math.prod(data.measured.shape))
    return lambda coil_images, _: scale * torch.view_as_real(data.residual(coil_images)).abs().mean()


def weighted(penalty: Callable[[Tensor], Tensor], weight: float, relaxing: bool = True) -> Term | None:
    """A regulariser with its weight. With `relaxing` (continuation) it starts heavier, which clears aliasing sooner."""

    def term(image: Tensor, done: float) -> Tensor:
        return weight * (max(1.0, _FIRST_WEIGHT ** (1 - 2 * done)) if relaxing else 1) * penalty(image)

    return term if weight else None
