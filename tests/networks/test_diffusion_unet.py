import pytest
import torch

from mrirecon.networks.diffusion import Denoiser
from mrirecon.networks.diffusion_unet import DiffusionUNet


def small(randomised=True):
    torch.manual_seed(0)
    network = DiffusionUNet(2, 8, (1, 2, 2), blocks=1, attention_levels=[2], dropout=0)
    for parameter in network.parameters():
        if randomised and not parameter.any():
            torch.nn.init.normal_(parameter, std=0.1)
    return network


def test_the_default_has_65_million_parameters():
    with torch.device("meta"):
        assert round(sum(parameter.numel() for parameter in DiffusionUNet().parameters()) / 1e6) == 65


def test_untrained_it_makes_the_wiener_filter():
    noisy = torch.randn(1, 2, 8, 8)
    torch.testing.assert_close(Denoiser(small(randomised=False))(noisy, 0.5), noisy / 2)


def test_each_image_is_conditioned_on_its_own_level():
    network, images = small(), torch.randn(1, 2, 8, 12).expand(2, -1, -1, -1)
    both = network(images, torch.tensor([-1.0, 1.0]))
    torch.testing.assert_close(both[1:], network(images[1:], torch.tensor([1.0])), atol=1e-4, rtol=0)
    assert (both[0] - both[1]).abs().max() > 1e-3


@pytest.mark.parametrize("shape", [(13, 18), (1, 3)])
def test_any_size_under_autocast(shape):
    network, images, labels = small(), torch.randn(2, 2, *shape), torch.randn(2)
    with torch.autocast("cpu", torch.bfloat16):
        output = network(images, labels)
    assert (output.shape, output.dtype) == (images.shape, torch.float32)
    assert (output - network(images, labels)).norm() < 0.05 * output.norm()
    output.square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_attention_at_a_missing_level_is_refused():
    with pytest.raises(ValueError, match="Attention levels"):
        DiffusionUNet(multipliers=(1, 2), attention_levels=[2])
