"""Muon for a network's inner convolutions (Jordan et al., 2024), and Adam for its other weights.

torch's own Muon takes only matrices, and always computes in bfloat16, which many processors emulate slowly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

# Chosen by trial, for the prior of auto.
_DECAY, _MOMENTUM, _ADAM_SHARE = 0.03, 0.9, 0.4
_MOST_OUTPUTS = 16  # channels of a convolution that is taken for an output layer
_MOST_GRADIENT_NORM = 1.0
_QUINTIC, _ROUNDS = (3.4445, -4.7750, 2.0315), 5  # Jordan's Newton-Schulz iteration
_ADAM_SIZE = 0.2  # the root mean square of a usual step of Adam (Liu et al., 2025)


class MuonAndAdam(torch.optim.Optimizer):
    """Muon, with Adam for the other weights.

    The gradient is clipped first, and one that is not finite is passed over.
    """

    def __init__(self, network: nn.Module, betas: tuple[float, float]) -> None:
        weights = list(network.parameters())
        super().__init__(weights, {"lr": 0.0})
        self._kernels = [weight for weight in weights if weight.ndim == 4 and len(weight) > _MOST_OUTPUTS]
        self._momenta = [torch.zeros_like(kernel) for kernel in self._kernels]
        others = [weight for weight in weights if not any(weight is kernel for kernel in self._kernels)]
        self._adam = torch.optim.Adam(others, betas=betas)

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        rate = self.param_groups[0]["lr"]
        if not torch.nn.utils.clip_grad_norm_(self.param_groups[0]["params"], _MOST_GRADIENT_NORM).isfinite():
            return
        self._adam.param_groups[0]["lr"] = _ADAM_SHARE * rate
        self._adam.step()
        for kernel, momentum in zip(self._kernels, self._momenta, strict=True):
            if kernel.grad is not None:
                ahead = kernel.grad.lerp(momentum.lerp_(kernel.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
                size = rate * _ADAM_SIZE * max(ahead.shape) ** 0.5
                kernel.mul_(1 - rate * _DECAY).sub_(_orthogonalised(ahead).view(kernel.shape), alpha=size)

    def state_dict(self) -> dict[str, Any]:
        return {"adam": self._adam.state_dict(), "momenta": self._momenta}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._adam.load_state_dict(state_dict["adam"])
        for momentum, stored in zip(self._momenta, state_dict["momenta"], strict=True):
            momentum.copy_(stored)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """With the same singular vectors, and singular values near 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T.contiguous()
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / matrix.norm().clamp_min(1e-7)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
