"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner.

Coordinate MLPs are badly conditioned and have few, small weight matrices, so the rotation costs little and saves most
of the steps.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# Chosen by trial.
_LONGEST_SIDE = 1024
_REFRESH = 10  # steps between updates of the eigenbasis
_MOST_STEP = 2  # in learning rates. A refreshed basis can pair a large mean with a stale, small square
_RIDGE = 1e-7  # on a covariance of unit trace: about the precision of float32, to give it full rank


class Soap(torch.optim.Optimizer):
    """SOAP: `soap_step` as an optimiser, whose state can be stored."""

    def __init__(self, parameters: Iterable[Any], betas: tuple[float, float], refresh: int) -> None:
        super().__init__(parameters, {"lr": 1e-3, "betas": betas, "refresh": refresh})

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                soap_step(parameter, self.state[parameter], group["lr"], group["betas"], group["refresh"])


@torch.no_grad()
def soap_step(
    parameter: Tensor, state: dict[str, Any], learning_rate: float, betas: tuple[float, float], refresh: int = _REFRESH
) -> None:
    """One SOAP step. `state` starts empty. Parameters that are no matrix, and very long sides, are left unrotated."""
    if parameter.grad is not None:
        update = soap_update(parameter.grad, state, betas, refresh, stacked=False)
        parameter.sub_(update, alpha=learning_rate)


def soap_update(
    gradient: Tensor, state: dict[str, Any], betas: tuple[float, float], refresh: int = _REFRESH, stacked: bool = True
) -> Tensor:
    """The direction of that step. Gradients that are `stacked` along a first axis share nothing but calls."""
    (first, second), shape, lead = betas, gradient.shape, int(stacked)
    gradient = gradient.flatten(lead + 1) if gradient.ndim > lead + 1 else gradient
    sides = [side for side in range(2) if gradient.ndim == lead + 2 and gradient.shape[lead + side] <= _LONGEST_SIDE]
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side in sides:
            state[f"covariance{side}"] = gradient.new_zeros(*shape[:lead], *[gradient.shape[lead + side]] * 2)
    for side in sides:
        rows = gradient.mT if side else gradient
        state[f"covariance{side}"].lerp_(rows @ rows.mT, 1 - second)
        if state["count"] % refresh == 0:
            state[f"basis{side}"] = _eigenbasis(state[f"covariance{side}"], state.get(f"basis{side}"))
    state["count"] += 1

    def rotate(matrix: Tensor, back: bool = False) -> Tensor:
        for side in sides:
            basis = state[f"basis{side}"].mT if back else state[f"basis{side}"]
            matrix = matrix @ basis if side else basis.mT @ matrix
        return matrix

    mean = rotate(state["mean"].lerp_(gradient, 1 - first)) / (1 - first ** state["count"])
    square = state["square"].lerp_(rotate(gradient).square(), 1 - second) / (1 - second ** state["count"])
    return rotate((mean / (square.sqrt() + 1e-12)).clamp_(-_MOST_STEP, _MOST_STEP), back=True).reshape(shape)


def _eigenbasis(covariance: Tensor, previous: Tensor | None) -> Tensor:
    """Eigenvectors by falling eigenvalue: exact the first time, then by one step of orthogonal iteration."""
    trace = covariance.diagonal(0, -2, -1).sum(-1)[..., None, None]
    device = "cpu" if previous is None or covariance.is_mps else covariance.device  # Apple's GPUs have no QR
    scaled = (covariance / trace.clamp_min(1e-30)).nan_to_num().to(device)
    scaled = scaled + _RIDGE * torch.eye(covariance.shape[-1], device=device)
    if previous is None:
        return torch.linalg.eigh(scaled.double()).eigenvectors.flip(-1).float().to(covariance)
    return torch.linalg.qr(scaled @ previous.to(device)).Q.to(covariance)
