"""The inertial incremental proximal gradient method (IIPG), which is iPALM (Pock and Sabach, 2016) on mini-batches."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# These, and the default momentum, lipschitz, tries and slack, are those of VLOGroup/mri-variationalnetwork.
SMALLEST_LIPSCHITZ = 1e-3
LARGEST_LIPSCHITZ = 1e12
_SHRINKAGE, _GROWTH = 0.75, 2  # of L, after a step that is accepted and one that is not


class IIPG(torch.optim.Optimizer):
    """IIPG. For each block θ in turn: θ̃ = θ + β (θ - θ_previous), then θ ← project(θ̃ - ∇f(θ̃) / L).

    The block's L doubles until f(θ) ≤ f(θ̃) + ⟨∇f(θ̃), θ - θ̃⟩ + L/2 ‖θ - θ̃‖², give or take a relative `slack`, and then
    shrinks by a quarter for the next step. A block that finds no such point in `tries` attempts stays where it was.

    Each tensor in `blocks` is one block. `project` puts all of them back in their constraint sets, in place. β is
    `momentum`, or k / (k + 3) if that is None, where k counts steps and returns to zero every `restart_every`.
    """

    def __init__(
        self,
        blocks: Iterable[Tensor],
        project: Callable[[], None],
        momentum: float | None = 0.7,
        lipschitz: float = 1000.0,
        tries: int = 40,
        slack: float = 1e-3,
        restart_every: int = 200,
    ) -> None:
        if momentum is not None and not 0 <= momentum < 1:
            raise ValueError(f"The momentum must be at least 0 and below 1, not {momentum}.")
        if min(lipschitz, tries, restart_every) <= 0 or slack < 0:
            raise ValueError("lipschitz, tries and restart_every must be positive, and slack must not be negative.")
        defaults = {
            "momentum": momentum,
            "lipschitz": float(lipschitz),
            "tries": tries,
            "slack": slack,
            "restart_every": restart_every,
            "steps": 0,
        }
        super().__init__([{"params": [block]} for block in blocks], defaults)
        self.project = project

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor | float]) -> float:  # type: ignore[override]
        """Update every block, and return the last loss seen at an accepted or extrapolated point.

        `closure` returns the loss on the same batch every time, and calls `backward` if `torch.is_grad_enabled()`.
        The gradients are cleared before it runs. Across processes it must average both the loss and the gradients, so
        that all of them take the same branches.
        """
        if not self.state:
            self.project()
        losses = [self._update(group, closure) for group in self.param_groups]
        return losses[-1]

    def _update(self, group: dict[str, Any], closure: Callable[[], Tensor | float]) -> float:
        (block,) = group["params"]
        count = group["steps"] % group["restart_every"]
        momentum = count / (count + 3) if group["momentum"] is None else group["momentum"]
        current = block.clone()
        extrapolated = current + momentum * (current - self.state[block].get("previous", current))
        self.state[block]["previous"] = current
        group["steps"] += 1

        block.copy_(extrapolated)
        self.zero_grad()
        with torch.enable_grad():
            evaluated = closure()
        loss = float(evaluated)
        if block.grad is None:
            raise RuntimeError("A block has no gradient: the closure must call backward() when gradients are enabled.")
        gradient = block.grad.clone()

        lipschitz = group["lipschitz"]
        for _ in range(group["tries"] if math.isfinite(loss) else 0):
            block.copy_(extrapolated - gradient / lipschitz)
            self.project()
            move = block - extrapolated
            bound = loss + float((gradient * move).sum()) + lipschitz / 2 * float(move.square().sum())
            trial = float(closure())
            if trial <= bound + group["slack"] * abs(bound):
                group["lipschitz"] = max(_SHRINKAGE * lipschitz, SMALLEST_LIPSCHITZ)
                return trial
            lipschitz = min(_GROWTH * lipschitz, LARGEST_LIPSCHITZ)
        group["lipschitz"] = lipschitz
        block.copy_(current)
        return loss
