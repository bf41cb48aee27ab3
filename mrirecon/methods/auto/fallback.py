"""The compressed sensing that `method=auto` holds its learned prior against, and falls back on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count

import torch
from torch import Tensor

from mrirecon.config.tree import merge_options
from mrirecon.physics.holdout import Holdout, best_octaves
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets
from mrirecon.physics.solvers import fista, iterate

_CS = merge_options(method="cs_wavelet")["method"]
_RELAXING = 24  # iterations in which the weight falls from 30 times its value, which converges far sooner
_LEAST_GAIN = 0.01  # in the held-out error, over a round of iterations
_LEAST_SHARE = 0.1  # less than this is not worth its time


@dataclass(frozen=True)
class Fallback:
    """`share` is that of `image` in the mixture with the learned image that predicts the held-out samples best."""

    image: Tensor
    weight: float
    share: float

    @classmethod
    def against(cls, learned: Tensor, data: DataTerm, holdout: Holdout, strength: float) -> Fallback:
        """It starts from the learned image with the weight of `cs_wavelet`, which is tuned if it wins."""
        expand = data.operator.expand
        weight = strength * regularisation_weight(data.measured, _CS["weight"], _CS["noise_weight"])
        estimates = _estimates(data, weight, learned, _RELAXING)
        image = _while_better(estimates, iterate(estimates, _RELAXING + 8), data, holdout)
        share = holdout.best_share(expand(learned), expand(image))
        if share > 0.5:
            trial = cache(lambda octaves, start=image: iterate(_estimates(data, weight * 2**octaves, start), 30))
            octaves, _ = best_octaves(lambda octaves: holdout.error(expand(trial(octaves))))
            image, weight = trial(round(octaves)), weight * 2**octaves
            share = holdout.best_share(expand(learned), expand(image))
        # The wavelet model is exact for a flat phantom, which it recovers all at once when there are enough samples.
        # Holding some out can put it just short of that, so the held-out error would understate it.
        if _is_flat(image.reshape(-1, *data.measured.shape)[0].abs()):
            share = max(share, 0.9)
        return cls(image, weight, 0.0 if share < _LEAST_SHARE else share)

    def on_all(self, data: DataTerm, iterations: int) -> Tensor:
        return iterate(_estimates(data, self.weight, self.image), iterations)


def _is_flat(magnitude: Tensor) -> bool:
    """Whether a few edges hold all of the variation. In anatomy, they cover a quarter of the object or more."""
    slopes = torch.stack([magnitude - magnitude.roll(1, axis) for axis in range(magnitude.ndim)]).norm(dim=0)
    inside = magnitude > 0.1
    edge_pixels = slopes.sum().square() / slopes.square().sum()
    return bool(edge_pixels < 0.17 * inside.sum() and (slopes / magnitude)[inside].median() < 0.02)


def _while_better(estimates: Iterator[Tensor], image: Tensor, data: DataTerm, holdout: Holdout) -> Tensor:
    """Anatomy has settled after the first round. A flat phantom gains for hundreds of iterations, and then wins."""
    error = holdout.error(data.operator.expand(image))
    for iterations in (8, *[20] * 20):
        image, before = iterate(estimates, iterations), error
        error = holdout.error(data.operator.expand(image))
        if error >= (1 - _LEAST_GAIN) * before:
            break
    return image


def _estimates(data: DataTerm, weight: float, start: Tensor, relaxing: int = 0) -> Iterator[Tensor]:
    shrink = Wavelets(_CS["wavelet"], _CS["levels"]).shrink
    factors = (30 ** (1 - step / relaxing) if step < relaxing else 1 for step in count())

    def proximal(image: Tensor, threshold: float) -> Tensor:
        threshold *= next(factors)
        layers = image.reshape(-1, *data.measured.shape)
        return torch.stack([shrink(layer, threshold) for layer in layers]).view_as(image)

    return fista(data, proximal, weight, start)
