"""Training `RecurrentPrior` through the physics, on a pool of reconstructions that are under way.

Each update takes a few of them some steps further and scores every step, so the network meets the states that it
produces itself, and one update costs a few steps however long a reconstruction is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.precision import mixed_precision
from mrirecon.methods.auto.iteration import Estimate, advance
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.varied_images import Shape, VariedImages, chance, log_uniform, whole
from mrirecon.methods.auto.varied_scans import varied_scan
from mrirecon.physics.noise import image_noise
from mrirecon.physics.operators import DataTerm

# The recipe of the shipped prior, chosen by trial. A change affects only priors that are trained afterwards.
_SHAPES = ((80, 80), (80, 80), (32, 192), (192, 32))
_POOL_SIZE = 16
_BATCH = 4
_STEPS_PER_UPDATE = 3
_STEP_WEIGHTS = (0.5, 1.5)  # in the loss, from the first step of an update to the last
_ITERATIONS = (3, 5)  # the range of conjugate gradient iterations in a step
_USUAL_LENGTHS, _LONG_LENGTHS, _LONG_CHANCE = (8, 14), (18, 30), 0.1  # the steps of a reconstruction
_NOISE_MISJUDGEMENT = (0.7, 1.4)  # the range of factors on the noise that the network is told
_MUON_DECAY, _MUON_MOMENTUM = 0.03, 0.9
_ADAM_BETAS, _ADAM_RATE_SHARE = (0.9, 0.99), 0.4
_MOST_GRADIENT_NORM = 1.0
_ERROR_FLOOR = 0.002  # of the brightness; smaller errors earn little more
_SQUARE_WEIGHT, _ABSOLUTE_WEIGHT = 0.35, 0.3  # 2 × 0.35 + 0.3 = 1, so the loss is the logarithm of a typical error
_RUNAWAY_LOSS = -1  # which here is 1 / e of the brightness


@dataclass
class _Episode:
    estimate: Estimate
    truth: Tensor
    length: int


class PoolTrainer:
    """Muon for the inner convolutions, and Adam for the other weights."""

    def __init__(self, prior: RecurrentPrior, images: VariedImages) -> None:
        self.prior, self.images = prior, images
        self.pools: list[list[_Episode]] = [[] for _ in _SHAPES]
        self.kernels = [weight for weight in prior.parameters() if weight.ndim == 4 and weight is not prior.head.weight]
        self.matrices = [_as_matrix(weight.data) for weight in self.kernels]
        others = [weight for weight in prior.parameters() if not any(weight is kernel for kernel in self.kernels)]
        self.optimisers = [
            torch.optim.Muon(
                self.matrices, weight_decay=_MUON_DECAY, momentum=_MUON_MOMENTUM, adjust_lr_fn="match_rms_adamw"
            ),
            torch.optim.Adam(others, betas=_ADAM_BETAS),
        ]
        self.updates = 0

    def update(self, learning_rate: float) -> float:
        """One step of the optimisers. Returns the loss."""
        shape, pool = _SHAPES[self.updates % len(_SHAPES)], self.pools[self.updates % len(_SHAPES)]
        self.updates += 1
        pool[:] = [episode for episode in pool if episode.estimate.steps < episode.length]
        pool += [self._episode(shape) for _ in range(_POOL_SIZE - len(pool))]
        batch = [pool[index] for index in torch.randperm(len(pool))[:_BATCH]]
        estimates, truths = [episode.estimate for episode in batch], torch.stack([episode.truth for episode in batch])
        losses = []
        with mixed_precision(truths.device):
            for _ in range(_STEPS_PER_UPDATE):
                estimates = advance(self.prior, estimates, whole(*_ITERATIONS))
                losses.append(_loss(torch.stack([estimate.image for estimate in estimates]), truths))
        loss = torch.stack(losses).T @ torch.linspace(*_STEP_WEIGHTS, _STEPS_PER_UPDATE) / _STEPS_PER_UPDATE
        for episode, estimate, value in zip(batch, estimates, loss.tolist(), strict=True):
            episode.estimate = estimate.detached()
            episode.length *= value < _RUNAWAY_LOSS  # a reconstruction that has run away teaches nothing more
        self.prior.zero_grad()
        loss.mean().backward()
        if torch.nn.utils.clip_grad_norm_(self.prior.parameters(), _MOST_GRADIENT_NORM).isfinite():
            self._descend(learning_rate)
        return float(loss.detach().mean())

    def _descend(self, learning_rate: float) -> None:
        for matrix, kernel in zip(self.matrices, self.kernels, strict=True):
            assert kernel.grad is not None
            matrix.grad = _as_matrix(kernel.grad)
        for optimiser, share in zip(self.optimisers, (1.0, _ADAM_RATE_SHARE), strict=True):
            optimiser.param_groups[0]["lr"] = share * learning_rate
            optimiser.step()

    @torch.no_grad()
    def _episode(self, shape: Shape) -> _Episode:
        measured, truth = varied_scan(self.images.draw(shape))
        noise = image_noise(measured) * log_uniform(*_NOISE_MISJUDGEMENT)
        estimate = Estimate.first(self.prior, DataTerm(measured), noise)
        return _Episode(estimate, truth, whole(*_LONG_LENGTHS) if chance(_LONG_CHANCE) else whole(*_USUAL_LENGTHS))


def _as_matrix(kernel: Tensor) -> Tensor:
    """A view of a channels-last kernel, with one row for each output channel."""
    return kernel.permute(0, 2, 3, 1).reshape(len(kernel), -1)


def _loss(images: Tensor, truths: Tensor) -> Tensor:
    """The logarithms of each image's root mean square and mean error, so that easy scans count as much as hard ones."""
    squares = torch.view_as_real(images - truths).square().sum(-1) + _ERROR_FLOOR**2
    return _SQUARE_WEIGHT * squares.mean((1, 2)).log() + _ABSOLUTE_WEIGHT * squares.sqrt().mean((1, 2)).log()
