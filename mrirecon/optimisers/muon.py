"""Muon for a network's inner convolutions (Jordan et al., 2024), and Adam for its other weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

# Chosen by trial, for the prior of auto.
_DECAY, _MOMENTUM, _ADAM_SHARE = 0.03, 0.9, 0.4
_MOST_OUTPUTS = 16  # channels of a convolution that is taken for an output layer
_MOST_GRADIENT_NORM = 1.0


class MuonAndAdam(torch.optim.Optimizer):
    """The gradient is clipped first, and one that is not finite is passed over."""

    def __init__(self, network: nn.Module, betas: tuple[float, float]) -> None:
        weights = list(network.parameters())
        super().__init__(weights, {"lr": 0.0})
        self._kernels = [weight for weight in weights if weight.ndim == 4 and len(weight) > _MOST_OUTPUTS]
        self._changes = [_as_matrix(torch.zeros_like(kernel)) for kernel in self._kernels]
        others = [weight for weight in weights if not any(weight is kernel for kernel in self._kernels)]
        self._parts: list[torch.optim.Optimizer] = [torch.optim.Adam(others, betas=betas)]
        if self._kernels:
            self._parts.append(
                torch.optim.Muon(self._changes, weight_decay=0, momentum=_MOMENTUM, adjust_lr_fn="match_rms_adamw")
            )

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> None:  # type: ignore[override]
        """torch's Muon takes only matrices, so it moves a matrix of zeros for each kernel, which is then added."""
        rate = self.param_groups[0]["lr"]
        if not torch.nn.utils.clip_grad_norm_(self.param_groups[0]["params"], _MOST_GRADIENT_NORM).isfinite():
            return
        for change, kernel in zip(self._changes, self._kernels, strict=True):
            change.zero_().grad = None if kernel.grad is None else _as_matrix(kernel.grad)
        for part, share in zip(self._parts, (_ADAM_SHARE, 1), strict=False):
            part.param_groups[0]["lr"] = share * rate
            part.step()
        for change, kernel in zip(self._changes, self._kernels, strict=True):
            kernel.mul_(1 - rate * _DECAY).add_(change.view(len(kernel), *kernel.shape[2:], -1).permute(0, 3, 1, 2))

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self._parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self._parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)


def _as_matrix(kernel: Tensor) -> Tensor:
    return kernel.permute(0, 2, 3, 1).reshape(len(kernel), -1)
