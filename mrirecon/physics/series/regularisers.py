"""Regularisers along time, on images `(frame, y, x)`: total variation, and locally low rank."""

from itertools import count

import torch
from torch import Tensor

from mrirecon.physics.regularisers import from_parts, to_parts
from mrirecon.physics.series.low_rank import TemporalBasis

_DUAL_STEPS, _DUAL_STEP_SIZE = 6, 0.45  # ‖∇‖² < 4 along one axis, so any size below 0.5 converges


class TemporalVariationProximal:
    """The proximal map of Σ|x(t + 1) - x(t)|, by projected gradient steps on a dual that each call goes on with.

    The last frame is not tied to the first: only a cine ends where it began.
    """

    def __init__(self) -> None:
        self._dual: Tensor | None = None

    def __call__(self, images: Tensor, threshold: float) -> Tensor:
        if threshold == 0:
            return images
        parts = to_parts(images) / threshold
        # With a zero at both ends, the adjoint of the difference is a plain difference too.
        dual = parts.new_zeros(2, len(images) + 1, *images.shape[1:]) if self._dual is None else self._dual
        inner = dual[:, 1:-1]
        for _ in range(_DUAL_STEPS):
            inner.add_(dual.diff(dim=1).add_(parts).diff(dim=1), alpha=_DUAL_STEP_SIZE)
            inner.mul_(torch.addcmul(inner[0].square(), inner[1], inner[1]).clamp_min_(1).rsqrt_())
        self._dual = dual
        return from_parts(dual.diff(dim=1).add_(parts).mul_(threshold))


class LowRankProximal:
    """Singular value thresholding of blocks of `side`² pixels, which lie elsewhere at each call.

    `power` is that of `TemporalBasis.shrinkage`. With 1 it is the proximal map of the blocks' nuclear norms.
    """

    def __init__(self, side: int, power: float = 1) -> None:
        self.side, self.power, self._steps = side, power, count()

    def __call__(self, images: Tensor, threshold: float) -> Tensor:
        if threshold == 0:
            return images
        return TemporalBasis.of(images, self.side, next(self._steps)).shrinkage(threshold, self.power)(images)
