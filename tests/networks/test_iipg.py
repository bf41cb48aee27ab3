import io

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from mrirecon.networks.variational import VariationalNetwork
from mrirecon.optimisers.iipg import IIPG


def closure_of(loss_function):
    def closure():
        loss = loss_function()
        if torch.is_grad_enabled():
            loss.backward()
        return loss

    return closure


class Problem:
    """Non-negative least squares split over two coupled blocks, and the point of the unit ball nearest to (3, 4)."""

    def __init__(self, **options):
        random = np.random.default_rng(0)
        self.matrix, self.target = torch.tensor(random.normal(size=(12, 6))), torch.tensor(random.normal(size=12))
        self.blocks = [torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (3, 3, 2)]
        self.optimiser = IIPG(self.blocks, self.project, **options)

    def project(self):
        self.blocks[0].clamp_(min=0)
        self.blocks[1].clamp_(min=0)
        self.blocks[2].div_(self.blocks[2].norm().clamp_min(1))

    def loss(self):
        residual = self.matrix @ torch.cat(self.blocks[:2]) - self.target
        return residual.square().sum() + (self.blocks[2] - torch.tensor([3, 4])).square().sum()

    def run(self, steps):
        for _ in range(steps):
            self.optimiser.step(closure_of(self.loss))
        return torch.cat(self.blocks).detach()


@pytest.mark.parametrize("momentum", [0.7, 0.0, None])
def test_finds_the_constrained_optimum(momentum):
    problem = Problem(momentum=momentum, slack=0, restart_every=20)
    expected, _ = nnls(problem.matrix.numpy(), problem.target.numpy())
    assert 0 < np.count_nonzero(expected) < 6
    np.testing.assert_allclose(problem.run(100), [*expected, 0.6, 0.8], atol=1e-5)


def test_two_steps_worked_by_hand():
    # f = 5x²: L doubles 3 → 12, x = 1 - 10/12, L = 9. Then x̃ = x + 0.7 (x - 1), L doubles to 18, x = x̃ (1 - 10/18).
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    optimiser = IIPG([x], lambda: None, lipschitz=3)
    closure = closure_of(lambda: 5 * x**2)
    assert optimiser.step(closure) == pytest.approx(5 / 36)
    optimiser.step(closure)
    assert x.item() == pytest.approx((1 / 6 - 0.7 * 5 / 6) * 8 / 18)
    assert optimiser.param_groups[0]["lipschitz"] == 13.5


@pytest.mark.parametrize("momentum", [0.7, None])
def test_resumes_exactly(momentum):
    first, resumed = Problem(momentum=momentum), Problem(momentum=momentum)
    first.run(7)
    file = io.BytesIO()
    torch.save({"optimiser": first.optimiser.state_dict(), "blocks": first.blocks}, file)
    file.seek(0)
    saved = torch.load(file, weights_only=True)
    resumed.optimiser.load_state_dict(saved["optimiser"])
    for block, value in zip(resumed.blocks, saved["blocks"], strict=True):
        block.data.copy_(value)
    assert torch.equal(resumed.run(6), first.run(6))


@pytest.mark.parametrize("finite_at_start", [True, False])
def test_a_block_stays_put_when_the_loss_is_not_finite(finite_at_start):
    x = torch.ones((), dtype=torch.float64, requires_grad=True)
    optimiser = IIPG([x], lambda: None, tries=5)
    optimiser.step(closure_of(lambda: x * (1 if finite_at_start and x == 1 else torch.nan)))
    assert x.item() == 1


def test_a_closure_that_forgets_backward_is_reported():
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(RuntimeError, match="backward"):
        IIPG([x], lambda: None).step(x.sum)


def test_lowers_the_loss_of_a_variational_network_within_its_constraints():
    torch.manual_seed(0)
    network = VariationalNetwork(2, 2, 3, 7)
    noisy = 0.5 + 0.2 * torch.randn(1, 8, 8, dtype=torch.complex64)
    closure = closure_of(lambda: (network(noisy, lambda image: image - noisy) - 0.5).abs().square().sum())
    before = closure().item()
    optimiser = IIPG(network.blocks(), network.project, lipschitz=10)
    assert [optimiser.step(closure) for _ in range(6)][-1] < 0.6 * before
    assert network.kernels.mean((-2, -1)).abs().max() < 1e-6
    assert network.kernels.flatten(2).norm(dim=-1).max() < 1 + 1e-6
