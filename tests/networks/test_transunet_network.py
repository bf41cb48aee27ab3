import numpy as np
import pytest
import torch
from scipy import signal

from mrirecon.networks.transunet import StandardisedConvolution, TransformerLayer, TransUNet


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def small(**options):
    sizes = {"width": 16, "layers": 1, "heads": 2, "mlp_width": 16, "decoder_channels": (8, 8, 8, 8, 8)}
    return TransUNet(2, 3, stem_channels=4, units=(1, 2, 1), dropout=0, **sizes, **options)


def test_published_size():
    with torch.device("meta"):
        network = TransUNet(2, 2)
    assert round(sum(parameter.numel() for parameter in network.parameters()) / 1e6, 1) == 105.3
    # ViT-B's twelve layers: attention, MLP and two norms each.
    per_layer = 4 * (768 * 768 + 768) + 2 * 768 * 3072 + 3072 + 768 + 4 * 768
    assert sum(parameter.numel() for parameter in network.transformer.layers[:-1].parameters()) == 12 * per_layer


def test_standardised_convolution_matches_scipy():
    layer, images = StandardisedConvolution(2, 3, 3, stride=2).requires_grad_(False), torch.randn(1, 2, 7, 8)
    kernel = layer.weight[1].numpy()
    kernel = (kernel - kernel.mean()) / np.sqrt(kernel.var() + 1e-5)
    expected = sum(signal.correlate2d(images[0, channel], kernel[channel], "same") for channel in range(2))
    np.testing.assert_allclose(layer(images)[0, 1], expected[::2, ::2], atol=1e-5)


def test_transformer_layer_matches_the_one_in_torch():
    layer = TransformerLayer(12, 3, 20, dropout=0)
    other = torch.nn.TransformerEncoderLayer(12, 3, 20, 0, "gelu", 1e-6, batch_first=True, norm_first=True)
    attention = layer.attention[1]
    other.self_attn.in_proj_weight, other.self_attn.in_proj_bias = attention.query_key_value.parameters()
    other.self_attn.out_proj, other.linear1, other.linear2 = attention.output, layer.mlp[1], layer.mlp[4]
    tokens = torch.randn(2, 5, 12)
    torch.testing.assert_close(layer(tokens), other(tokens))


@pytest.mark.parametrize(("shape", "options"), [((37, 50), {"batch_norm": False, "input_skip": True}), ((5, 3), {})])
def test_any_size_under_autocast(shape, options):
    network = small(**options)
    with torch.autocast("cpu", torch.bfloat16):
        output = network(torch.randn(1, 2, *shape))
    assert (output.shape, output.dtype) == ((1, 3, *shape), torch.float32)
    output.square().sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in network.parameters())


def test_without_batch_norm_the_images_of_a_batch_are_independent():
    network, images = small(batch_norm=False), torch.randn(2, 2, 32, 48)
    torch.testing.assert_close(network(images)[:1], network(images[:1]), atol=1e-3, rtol=0)


def test_zero_output_starts_at_zero():
    assert not small(zero_output=True)(torch.randn(1, 2, 16, 16)).any()
