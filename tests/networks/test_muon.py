import pytest
import torch
from helpers import relative_error
from torch import nn

from mrirecon.optimisers.muon import MuonAndAdam


@pytest.mark.parametrize("channels", [(8, 32), (2, 64)])
def test_kernels_move_as_under_torchs_muon(channels):
    torch.manual_seed(0)
    layer = nn.Conv2d(*channels, 3)
    start = layer.weight.detach().flatten(1).clone()
    matrix = nn.Parameter(start.clone())
    ours = MuonAndAdam(layer, (0.9, 0.99))
    ours.param_groups[0]["lr"] = 0.01
    theirs = torch.optim.Muon([matrix], 0.01, weight_decay=0.03, momentum=0.9, adjust_lr_fn="match_rms_adamw")
    for _ in range(4):
        layer.weight.grad = 0.01 * torch.randn_like(layer.weight)
        matrix.grad = layer.weight.grad.flatten(1).clone()
        ours.step()
        theirs.step()
    assert relative_error(layer.weight.detach().flatten(1) - start, matrix.detach() - start) < 0.03  # its bfloat16


def test_other_weights_move_as_under_adam_with_the_gradient_clipped():
    torch.manual_seed(0)
    layer = nn.Linear(5, 3, bias=False)
    start = layer.weight.detach().clone()
    matrix = nn.Parameter(start.clone())
    ours, theirs = MuonAndAdam(layer, (0.9, 0.99)), torch.optim.Adam([matrix], 0.004, (0.9, 0.99))
    ours.param_groups[0]["lr"] = 0.01
    for size in (0.1, 50, torch.nan, 0.1):
        layer.weight.grad = size * torch.randn_like(matrix)
        matrix.grad = layer.weight.grad / layer.weight.grad.norm().clamp_min(1)
        ours.step()
        if matrix.grad.isfinite().all():
            theirs.step()
    assert relative_error(layer.weight.detach() - start, matrix.detach() - start) < 1e-3
