import numpy as np
import torch
from helpers import relative_error

from mrirecon.optimisers.soap import Soap

BETAS = (0.9, 0.95)


def moved(optimiser, gradients):
    weight = torch.zeros_like(gradients[0], requires_grad=True)
    made = optimiser([weight])
    for gradient in gradients:
        weight.grad = gradient.clone()
        made.step()
    return weight.detach()


def soap(weights, refresh=100):
    return Soap(weights, BETAS, refresh)


def adam(weights):
    return torch.optim.Adam(weights, 1e-3, BETAS)


def test_a_vector_moves_as_under_adam():
    gradients = torch.randn(6, 7, generator=torch.Generator().manual_seed(0))
    assert relative_error(moved(soap, gradients), moved(adam, gradients)) < 1e-5


def test_a_matrix_moves_as_under_adam_in_the_singular_vectors_of_its_first_gradient():
    gradients = torch.randn(6, 4, 4, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(gradients[0])
    rotated = left.T @ gradients @ right.T

    def after_the_first(optimiser, gradients):  # whose entries off the diagonal are rounding errors
        return moved(optimiser, gradients) - moved(optimiser, gradients[:1])

    assert relative_error(after_the_first(soap, gradients), left @ after_the_first(adam, rotated) @ right) < 1e-3


def test_the_basis_follows_the_gradients():
    first, later = torch.randn(2, 3, 3, generator=torch.Generator().manual_seed(0))
    weight = torch.zeros(3, 3, requires_grad=True)
    optimiser = Soap([weight], (0.5, 0.5), refresh=2)
    for gradient in [first, *[later] * 40]:
        weight.grad = gradient
        optimiser.step()
    left, _, right = torch.linalg.svd(later)
    for side, vectors in enumerate((left, right.T)):
        np.testing.assert_allclose((optimiser.state[weight][f"basis{side}"].T @ vectors).abs(), np.eye(3), atol=1e-2)
