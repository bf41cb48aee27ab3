"""Uncertainty maps: where to distrust the image of `method=auto`."""

import torch
from torch import Tensor

from mrirecon.core.scan import Reconstruction
from mrirecon.methods.auto.fit import PriorFit
from mrirecon.methods.auto.iteration import advance
from mrirecon.methods.auto.network import blur
from mrirecon.methods.auto.test_time_augmentation import augmented
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.noise import image_noise
from mrirecon.physics.operators import DataTerm

_MEAN_OF_NOISE = 0.56  # the mean error of a bright pixel's magnitude, over the deviation of its complex noise


def likely_error(found: Reconstruction, fit: PriorFit | None, data: DataTerm) -> Tensor:
    """The uncertainty: the error that the network expects, and how far data and fallback moved the result nearby."""
    magnitude = root_sum_of_squares(found.of_coils())
    if fit is None:  # a full scan has only its noise
        return torch.full_like(magnitude, _MEAN_OF_NOISE * image_noise(data.measured))
    # A fit that went back to its start has no opinion of the network's yet.
    estimate = fit.estimate if fit.estimate.steps else advance(fit.prior, [fit.estimate], fit.iterations[0])[0]
    image, memories = estimate.image, estimate.memories
    logarithms = [
        augmented(fit.prior.log_error(memory.float(), image.shape), view) for view, memory in memories.items()
    ]
    expected = torch.stack(logarithms).mean(0).exp().reshape(-1, *magnitude.shape)
    moved = magnitude - root_sum_of_squares(image.reshape(-1, *magnitude.shape))
    return (expected.square().sum(0) + blur(moved.square()).clamp_min(0)).sqrt()
