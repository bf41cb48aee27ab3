"""`method=auto_prior`: training `RecurrentPrior` through the physics, on reconstructions that are under way.

Each example starts a reconstruction, which joins a pool. An update takes a few from that pool some steps further and
scores every step. So the network meets the states that it produces itself, and an update costs a few steps however long
a reconstruction is. The pool is no part of a checkpoint: it fills again within a few updates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count
from mrirecon.core.method import Needs
from mrirecon.core.progress import silent
from mrirecon.core.scan import Measurement, Reconstruction, Scan
from mrirecon.core.seeding import seeded
from mrirecon.methods.auto.iteration import Estimate, advance
from mrirecon.methods.auto.method import default_auto
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.methods.auto.stored import TrainsPrior, prior_from
from mrirecon.methods.auto.varied_images import chance, log_uniform, varied_image, whole
from mrirecon.methods.auto.varied_scans import varied_scan
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.fourier import ifft
from mrirecon.physics.noise import image_noise
from mrirecon.physics.operators import DataTerm
from mrirecon.training.trainable import Example, Simulating

# The recipe of the shipped prior, chosen by trial. A change affects only priors that are trained afterwards.
_SHAPES = ((80, 80), (80, 80), (80, 80), (32, 192), (192, 32))
_POOL_SIZE, _BATCH = 12, 4
_STEPS_PER_UPDATE = 3
_STEP_WEIGHTS = (0.6, 1.4)  # in the loss, from the first step of an update to the last
_ITERATIONS = (2, 5)  # the range of conjugate gradient iterations in a step
_USUAL_LENGTHS, _LONG_LENGTHS, _LONG_CHANCE = (6, 13), (18, 27), 0.08  # the steps of a reconstruction
_NOISE_MISJUDGEMENT = (0.7, 1.4)  # the range of factors on the noise that the network is told
_ERROR_FLOOR = 0.002  # of the brightness; smaller errors earn little more
_MAGNITUDE_SHARE = 0.35  # of the error. With the complex error alone, tissue of uncertain phase would turn dark
_SQUARE_WEIGHT, _ABSOLUTE_WEIGHT = 0.35, 0.3  # 2 × 0.35 + 0.3 = 1, so the loss is the logarithm of a typical error
_UNCERTAINTY_WEIGHT = 0.05
_RUNAWAY_LOSS = -1  # which here is 1 / e of the brightness
_VALIDATION_STEPS = 8


@dataclass
class _Episode:
    estimate: Estimate
    truth: Tensor
    length: int


_pools: WeakKeyDictionary[nn.Module, dict[tuple[int, ...], list[_Episode]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class AutoPrior(TrainsPrior, Simulating):
    """Training of the prior on images alone. Their sampling, coils, noise and most of their phase are simulated."""

    needs: ClassVar[Needs] = Needs(soft_sense=True, estimators=ESTIMATORS)
    without_full_scans: ClassVar[str] = "To adapt to such scans, use method=auto_adapt."

    channels: list[Count]
    start_path: str | None
    keep_measured: bool

    def network(self, coils: int) -> RecurrentPrior:
        if self.start_path is None:
            return RecurrentPrior(self.channels)
        start = prior_from(self.start_path)
        prior = RecurrentPrior(start.channels)
        prior.load_state_dict(start.state_dict(), strict=False)  # a start that tells no errors learns to
        return prior

    def example(self, scan: Scan, seed: int) -> Example | None:
        with seeded("varied", seed):
            plane = combine_without_maps(ifft(scan.acquired.kspace))
            if (image := varied_image(plane, _SHAPES[whole(0, len(_SHAPES) - 1)])) is None:
                return None
            measured, truth = varied_scan(image)
        coil_images = truth[None] if measured.maps is None else measured.maps * truth
        return Example(measured, coil_images[:0], coil_images, seed)

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        assert isinstance(network, RecurrentPrior)
        return torch.stack([_update(network, example) for example in batch]).mean()

    def validation_error(self, network: nn.Module, example: Example) -> float:
        """The typical error after a few steps, over that of the start."""
        assert isinstance(network, RecurrentPrior)
        estimates = [start := Estimate.first(DataTerm(example.measured), image_noise(example.measured))]
        for _ in range(_VALIDATION_STEPS):
            estimates = advance(network, estimates, _ITERATIONS[1])
        after, before = (log_error_loss(item.image[None], example.image[None]) for item in (estimates[0], start))
        return float((after - before).exp())

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        assert isinstance(network, RecurrentPrior)
        return default_auto(self.keep_measured).reconstruct_with(network, measured, silent)


def _update(prior: RecurrentPrior, example: Example) -> Tensor:
    pool = _pools.setdefault(prior, {}).setdefault(example.measured.shape, [])
    with torch.no_grad():
        noise = image_noise(example.measured) * log_uniform(*_NOISE_MISJUDGEMENT)
        length = whole(*_LONG_LENGTHS) if chance(_LONG_CHANCE) else whole(*_USUAL_LENGTHS)
        newest = _Episode(Estimate.first(DataTerm(example.measured), noise), example.image, length)
    pool[:] = [*(episode for episode in pool if episode.estimate.steps < episode.length), newest][-_POOL_SIZE:]
    batch = [pool[index] for index in torch.randperm(len(pool))[:_BATCH]]
    estimates, truths = [episode.estimate for episode in batch], torch.stack([episode.truth for episode in batch])
    losses = []
    for _ in range(_STEPS_PER_UPDATE):
        estimates = advance(prior, estimates, whole(*_ITERATIONS))
        losses.append(log_error_loss(torch.stack([estimate.image for estimate in estimates]), truths))
    weights = torch.linspace(*_STEP_WEIGHTS, _STEPS_PER_UPDATE, device=truths.device)
    loss = (torch.stack(losses, 1) * weights).mean(1)
    for episode, estimate, value in zip(batch, estimates, loss.tolist(), strict=True):
        episode.estimate = estimate.detached()
        episode.length *= value < _RUNAWAY_LOSS  # a reconstruction that has run away teaches nothing more
    if prior.doubt is not None:
        images, memories = torch.stack([item.image for item in estimates]), [item.memory(prior) for item in estimates]
        loss = loss + uncertainty_loss(prior.log_error(torch.cat(memories), truths.shape), images, truths)
    return loss.nan_to_num(0, 0, 0).mean()


def uncertainty_loss(log_errors: Tensor, images: Tensor, truths: Tensor) -> Tensor:
    """The negative log-likelihood of each image's errors, were they Laplacian, with its weight."""
    errors = (images.detach().abs() - truths.abs()).abs()
    return _UNCERTAINTY_WEIGHT * ((errors + _ERROR_FLOOR / 4) * (-log_errors).exp() + log_errors).mean((1, 2))


def log_error_loss(images: Tensor, truths: Tensor) -> Tensor:
    """The logarithms of each image's root mean square and mean error, so that easy scans count as much as hard ones."""
    found, right = ((torch.view_as_real(item).square().sum(-1) + _ERROR_FLOOR**2).sqrt() for item in (images, truths))
    whole_error = torch.view_as_real(images - truths).square().sum(-1)
    squares = torch.lerp(whole_error, 2 * (found - right).square(), _MAGNITUDE_SHARE) + _ERROR_FLOOR**2
    return _SQUARE_WEIGHT * squares.mean((1, 2)).log() + _ABSOLUTE_WEIGHT * squares.sqrt().mean((1, 2)).log()
