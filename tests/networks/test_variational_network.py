import numpy as np
import pytest
import torch
from scipy import ndimage

from mrirecon.networks.variational import FilterBank, GaussianActivation, VariationalNetwork


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def dense_activation(responses, weights, limit):
    knots = weights.shape[-1]
    distances = (responses[..., None] - torch.linspace(-limit, limit, knots)) / (2 * limit / (knots - 1))
    return (weights * torch.exp(-distances.square() / 2)).sum(-1)


def scipy_responses(image, kernels):
    def correlate(part, kernel):
        return ndimage.correlate(part, kernel, mode="reflect")

    return np.stack([correlate(image.real, pair[0]) + correlate(image.imag, pair[1]) for pair in kernels], -1)


@pytest.mark.parametrize(("filters", "count"), [(24, 65_530), (48, 131_050)])
def test_published_parameter_counts(filters, count):
    with torch.device("meta"):
        network = VariationalNetwork(10, filters, 11, 31)
    assert sum(parameter.numel() for parameter in network.parameters()) == count
    assert sum(block.numel() for block in network.blocks()) == count


@pytest.mark.parametrize(("shape", "size"), [((16, 16), 3), ((13, 21), 11), ((9, 24), 9), ((4, 3), 7)])
def test_filters_match_scipy_and_have_a_true_transpose(shape, size):
    kernels = torch.randn(3, 2, size, size, dtype=torch.float64)
    image = torch.randn(2, *shape, dtype=torch.complex128)
    bank = FilterBank(kernels)
    responses = bank(image)
    np.testing.assert_allclose(responses[1], scipy_responses(image[1].numpy(), kernels.numpy()), atol=1e-10)
    other = torch.randn(responses.shape, dtype=torch.float64)
    torch.testing.assert_close((responses * other).sum(), (image.conj() * bank.transpose(other)).sum().real)


def test_activation_and_its_gradients_match_the_dense_formula():
    responses = (6 * torch.rand(2, 40, 30, 4) - 3).requires_grad_()
    weights = (2 * torch.rand(4, 31) - 1).requires_grad_()
    upstream = torch.randn(responses.shape)
    fast, dense = GaussianActivation(31, 1.5)(responses, weights), dense_activation(responses, weights, 1.5)
    assert (fast - dense).abs().max() < 2e-4
    gradients = [torch.autograd.grad(values, (responses, weights), upstream) for values in (fast, dense)]
    for found, expected, tolerance in zip(*gradients, (2e-2, 2e-4), strict=True):
        assert (found - expected).norm() < tolerance * expected.norm()


def test_activation_passes_gradcheck():
    responses = (8 * torch.randn(5, 4, 3, dtype=torch.float64)).requires_grad_()
    weights = torch.randn(3, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(GaussianActivation(5, 4.0).double(), (responses, weights))


def test_activation_vanishes_far_away_and_passes_nan_on():
    responses = torch.tensor([-torch.inf, -1e9, 50.0, torch.inf, torch.nan])[:, None].expand(-1, 2)
    values = GaussianActivation(31, 1.0)(responses, torch.ones(2, 31))
    assert (values[:4] == 0).all()
    assert values[4].isnan().all()


def test_activation_stores_nothing_larger_than_the_responses():
    responses = torch.randn(200, 200, 2, requires_grad=True)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda saved: sizes.append(saved.numel()), lambda saved: saved):
        GaussianActivation(31, 1.0)(responses, torch.randn(2, 31, requires_grad=True))
    assert max(sizes) == responses.numel()


def test_a_stage_is_a_gradient_step_on_the_fields_of_experts_energy():
    network = VariationalNetwork(1, 3, 5, 9).double().requires_grad_(False)
    network.activation_weights.normal_()
    network.data_weights.fill_(0.3)
    start, target = 0.3 * torch.randn(2, 1, 7, 10, dtype=torch.complex128)

    def energy(image):
        responses = torch.from_numpy(scipy_responses(image[0].numpy(), network.kernels[0].numpy()))
        integrals = (
            0.25 * np.sqrt(np.pi / 2) * torch.erf((responses[..., None] - torch.linspace(-1, 1, 9)) / 0.125**0.5)
        )
        return (network.activation_weights[0] * integrals).sum() / 3 + 0.3 / 2 * (image - target).abs().square().sum()

    gradient = start - network(start, lambda image: image - target)
    for direction in torch.randn(3, 1, 7, 10, dtype=torch.complex128):
        slope = (energy(start + 1e-6 * direction) - energy(start - 1e-6 * direction)) / 2e-6
        assert (gradient.conj() * direction).sum().real.item() == pytest.approx(slope.item(), abs=5e-3)


def test_projection_is_onto_zero_mean_kernels_in_the_unit_ball():
    network = VariationalNetwork(2, 2, 3, 5).requires_grad_(False)
    pattern = torch.tensor([[1.0, 0, -1]] * 3) / 12**0.5
    offsets = torch.tensor([5.0, -2.0])[:, None, None]
    network.kernels[0] = 0.5 * pattern + offsets
    network.kernels[1] = 7.0 * pattern + offsets
    network.data_weights.copy_(torch.tensor([-1.0, 2.0]))
    network.project()
    torch.testing.assert_close(network.kernels[0], 0.5 * pattern.expand(2, 2, 3, 3))
    torch.testing.assert_close(network.kernels[1], pattern.expand(2, 2, 3, 3))
    assert network.data_weights.tolist() == [0, 2]


def test_the_shrinkage_start_denoises_before_any_training():
    clean = torch.zeros(1, 32, 32, dtype=torch.complex64)
    clean[:, 8:24, 8:24] = 0.6 + 0.6j
    noisy = clean + 0.02 * torch.randn_like(clean)
    denoised = VariationalNetwork(1, 16, 5, 31, response_range=0.3, shrinkage=0.04)(noisy, torch.zeros_like)
    assert (denoised - clean).norm() < 0.7 * (noisy - clean).norm()


def test_autocast_keeps_the_image_in_single_precision():
    network = VariationalNetwork(2, 4, 5, 15, response_range=0.3, shrinkage=0.03)
    start = 0.1 * torch.randn(2, 15, 22, dtype=torch.complex64)

    def data_gradient(image):
        assert not torch.is_autocast_enabled("cpu")
        return image - 0.5 * start

    with torch.autocast("cpu", torch.bfloat16):
        image = network(start, data_gradient)
    assert image.dtype == torch.complex64
    assert (image - network(start, data_gradient)).norm() < 0.01 * image.norm()
    image.abs().sum().backward()
    assert all(block.grad.isfinite().all() and block.grad.any() for block in network.blocks())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"kernel_size": 4}, "odd"), ({"knots": 1}, "2 knots"), ({"kernel_size": 3, "shrinkage": 0.1}, "only 16")],
)
def test_impossible_sizes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        VariationalNetwork(**arguments)
