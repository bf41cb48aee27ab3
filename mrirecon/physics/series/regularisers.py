"""Regularisers along time, on images `(frame, y, x)`: total variation, and locally low rank."""

from itertools import count

import torch
from torch import Tensor

from mrirecon.physics.operators import Quadratic
from mrirecon.physics.regularisers import from_parts, to_parts
from mrirecon.physics.series.low_rank import TemporalBasis
from mrirecon.physics.series.motion import refined_flow, warped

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
    """Singular value thresholding of blocks of `side`² pixels, which lie elsewhere at each call."""

    def __init__(self, side: int) -> None:
        self.side, self._steps = side, count()

    def __call__(self, images: Tensor, threshold: float) -> Tensor:
        if threshold == 0:
            return images
        return TemporalBasis.of(images, self.side, next(self._steps)).shrinkage(threshold)(images)


def low_rank_penalty(images: Tensor, side: int, step: int, rounding: float, knee: float) -> Tensor:
    """The blocks' nuclear norms times their side, with its gradient worked out by hand.

    A singular value counts by its square below `rounding`, and by its logarithm above `knee`, which spares the curves
    that a block clearly holds.
    """
    basis = TemporalBasis.of(images, side, step)
    sizes = (basis.sizes.square() + rounding**2).sqrt()
    value = side**2 * knee * torch.log1p((sizes - rounding) / knee).sum()
    slopes = 1 / (sizes * (1 + (sizes - rounding) / knee))
    return Quadratic.apply(images, value, basis.filter(slopes)(images.detach()))


class MotionVariation:
    """Motion-compensated total variation: Σ|x(t + 1) - x(t)|, after the later frame is warped onto the earlier one.

    Each call refines the optical flow a little, which `carried` holds.
    """

    def __init__(self) -> None:
        self.carried: dict[str, Tensor] = {}

    def __call__(self, images: Tensor, rounding: float) -> Tensor:
        early = images[:-1]
        flow = self.carried.get("flow", early.real.new_zeros(len(early), 2, *early.shape[1:])).to(images.device)
        moved = warped(images[1:], flow)
        if images.requires_grad:
            self.carried["flow"] = refined_flow(flow, early.detach(), moved.detach())
        return ((torch.view_as_real(moved - early).square().sum(-1) + rounding**2).sqrt() - rounding).sum()
