"""The compressed sensing that `method=auto` holds its learned prior against, and falls back on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import count

import torch
from torch import Tensor

from mrirecon.methods.auto.iteration import Estimate
from mrirecon.physics.coils.calibration import LEAST_LINES, calibration_region, region_shape
from mrirecon.physics.holdout import Holdout, best_octaves
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets
from mrirecon.physics.solvers import fista, iterate

WINNING_SHARE = 0.5  # above this, compressed sensing is most of the mixture

# Chosen by trial, on the scans that docs/results.md names for auto.
_WAVELET, _LEVELS, _WEIGHT, _NOISE_WEIGHT = "haar", 3, 0.002, 0.17
_RELAXING = 24  # iterations in which the weight falls to its value, which converges far sooner
_FIRST_FACTOR = 30  # on the weight, where that fall starts
_LEAST_GAIN = 0.01  # in the held-out error, over a round of iterations
_LEAST_SHARE = 0.1  # less than this is not worth its time
_SETTLING = 8  # iterations at the final weight before the held-out error is first read, and in the first round
_ROUND, _MOST_ROUNDS = 20, 20  # the iterations in each later round, and the number of those rounds
_TUNING_ITERATIONS = 30  # for each weight that is tried
_FOLDING_RATE, _UNFOLDING_RELAXING, _UNFOLDING_ITERATIONS = 2.5, 100, 150
_FLAT_SHARE = 0.9  # the least that a flat image gets
_OBJECT_LEVEL = 0.1  # of the scan's brightness; darker pixels are air
_FLAT_EDGES = 0.17  # the most of a flat object that edges cover; in anatomy it is a quarter or more
_FLAT_SLOPE = 0.02  # the most that its median pixel differs from its neighbours, relatively


@dataclass(frozen=True)
class Fallback:
    """`share` is that of `image` in the mixture with the learned image that predicts the held-out samples best."""

    image: Tensor
    weight: float
    share: float

    @classmethod
    def against(cls, learned: Tensor, data: DataTerm, holdout: Holdout, strength: float) -> Fallback:
        """It starts from the learned image with a usual weight, which is tuned if it wins."""
        expand = data.operator.expand
        weight = _weight(data, strength)
        estimates = _estimates(data, weight, learned, _RELAXING)
        image = _while_better(estimates, iterate(estimates, _RELAXING + _SETTLING), data, holdout)
        share = holdout.best_share(expand(learned), expand(image))
        if share > WINNING_SHARE:
            trial = cache(
                lambda octaves, start=image: iterate(_estimates(data, weight * 2**octaves, start), _TUNING_ITERATIONS)
            )
            octaves, _ = best_octaves(lambda octaves: holdout.error(expand(trial(octaves))))
            image, weight = trial(round(octaves)), weight * 2**octaves
            share = holdout.best_share(expand(learned), expand(image))
        # The wavelet model is exact for a flat phantom, which it recovers all at once when there are enough samples.
        # Holding some out can put it just short of that, so the held-out error would understate it.
        if _is_flat(image.reshape(-1, *data.measured.shape)[0].abs()):
            share = max(share, _FLAT_SHARE)
        return cls(image, weight, 0.0 if share < _LEAST_SHARE else share)

    def on_all(self, data: DataTerm, iterations: int) -> Tensor:
        return iterate(_estimates(data, self.weight, self.image), iterations)


def unfolded(estimate: Estimate, strength: float) -> Estimate:
    """Lines with no block at their centre leave bright ghosts, which held-out samples on those lines cannot show.

    The prior never met such ghosts, so it starts from compressed sensing there.
    """
    data, measured = estimate.data, estimate.data.measured
    if measured.mask is None or measured.coils == 1 or measured.acceleration < _FOLDING_RATE:
        return estimate
    if min(region_shape(calibration_region(measured.mask, LEAST_LINES))) >= min(LEAST_LINES, *measured.shape):
        return estimate
    estimates = _estimates(data, _weight(data, strength), estimate.image, _UNFOLDING_RELAXING)
    return replace(estimate, image=iterate(estimates, _UNFOLDING_ITERATIONS))


def _weight(data: DataTerm, strength: float) -> float:
    return strength * regularisation_weight(data.measured, _WEIGHT, _NOISE_WEIGHT)


def _is_flat(magnitude: Tensor) -> bool:
    """Whether a few edges hold all of the variation."""
    slopes = torch.stack([magnitude - magnitude.roll(1, axis) for axis in range(magnitude.ndim)]).norm(dim=0)
    inside = magnitude > _OBJECT_LEVEL
    edge_pixels = slopes.sum().square() / slopes.square().sum()
    return bool(edge_pixels < _FLAT_EDGES * inside.sum() and (slopes / magnitude)[inside].median() < _FLAT_SLOPE)


def _while_better(estimates: Iterator[Tensor], image: Tensor, data: DataTerm, holdout: Holdout) -> Tensor:
    """Anatomy has settled after the first round. A flat phantom gains for hundreds of iterations, and then wins."""
    error = holdout.error(data.operator.expand(image))
    for iterations in (_SETTLING, *[_ROUND] * _MOST_ROUNDS):
        image, before = iterate(estimates, iterations), error
        error = holdout.error(data.operator.expand(image))
        if error >= (1 - _LEAST_GAIN) * before:
            break
    return image


def _estimates(data: DataTerm, weight: float, start: Tensor, relaxing: int = 0) -> Iterator[Tensor]:
    shrink = Wavelets(_WAVELET, _LEVELS).shrink
    factors = (_FIRST_FACTOR ** (1 - step / relaxing) if step < relaxing else 1 for step in count())

    def proximal(image: Tensor, threshold: float) -> Tensor:
        threshold *= next(factors)
        layers = image.reshape(-1, *data.measured.shape)
        return torch.stack([shrink(layer, threshold) for layer in layers]).view_as(image)

    return fista(data, proximal, weight, start)
