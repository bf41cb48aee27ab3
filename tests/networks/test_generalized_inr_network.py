import numpy as np
import pytest
import torch
from scipy.special import expit
from torch.utils.flop_counter import FlopCounterMode

from mrirecon.networks import generalized_inr
from mrirecon.networks.generalized_inr import GeneralizedINR

SMALL = {"encoder_channels": 8, "encoder_blocks": 1, "features": 5, "frequencies": 3, "width": 8, "layers": 3}


def small(**options):
    torch.manual_seed(0)
    return GeneralizedINR(4, 3, **SMALL, skips=[2], **options)


def inputs(shape=(11, 14)):
    return torch.randn(2, 4, *shape), torch.tensor([4.0, 6.0]), torch.randn(2, 3, *shape)


@pytest.mark.parametrize(
    ("coils", "side", "count", "giga"), [(16, 384, 1_996_192, 287.68), (15, 320, 1_994_047, 199.56)]
)
def test_published_parameters_and_multiply_adds(coils, side, count, giga, monkeypatch):
    monkeypatch.setattr(generalized_inr, "CHUNK_PIXELS", side**2 // 2)
    with torch.device("meta"):
        network = GeneralizedINR(coils, coils)
        images, scales = torch.empty(1, coils, side, side), torch.empty(1)
    with FlopCounterMode(display=False) as counter:
        network(images, scales, images)
    assert sum(parameter.numel() for parameter in network.parameters()) == count
    assert round(counter.get_total_flops() / 2e9, 2) == giga


def test_one_pixel_matches_the_equations_in_numpy():
    network = small().requires_grad_(False)
    images, scales, phases = inputs()
    intensity, phase = network(images, scales, phases)

    def linear(layer, values):
        return layer.weight.numpy() @ values + layer.bias.numpy()

    angles = np.array([2 * 3 / 10 - 1, 2 * 9 / 13 - 1]) @ network.frequencies.numpy()
    hidden = first = np.r_[np.cos(angles), np.sin(angles), network.encoder(images, scales)[1, 3, 9]]
    for index, layer in enumerate(network.hidden):
        hidden = linear(layer, np.r_[first, hidden] if index == 2 else hidden)
        hidden = hidden * expit(hidden)
    np.testing.assert_allclose(intensity[1, :, 3, 9], linear(network.intensity_head, hidden), atol=1e-5)
    np.testing.assert_allclose(
        phase[1, :, 3, 9], linear(network.phase_head, np.r_[hidden, phases[1, :, 3, 9]]), atol=1e-5
    )


def test_recomputed_chunks_give_the_same_values_and_gradients(monkeypatch):
    network, arguments = small(), inputs()

    def run():
        outputs = torch.cat(network(*arguments))
        return outputs, torch.autograd.grad(outputs.square().mean(), list(network.parameters()))

    whole = run()
    monkeypatch.setattr(generalized_inr, "CHUNK_PIXELS", 90)
    monkeypatch.setattr(generalized_inr, "STORED_ACTIVATIONS", 0)
    torch.testing.assert_close(run(), whole)


@pytest.mark.parametrize("embedded", [True, False])
def test_the_scale_matters_only_when_embedded(embedded):
    network = small(scale_embedding=embedded)
    images, scales, phases = inputs()
    assert torch.equal(network(images, scales, phases)[0], network(images, scales + 1, phases)[0]) != embedded


def test_the_position_and_phase_ablations():
    network = small(positional_encoding=False, phase_prediction=False)
    images, scales, phases = inputs()
    intensity, phase = network(images, scales)
    assert (intensity.shape, phase, network.hidden[0].in_features) == ((2, 3, 11, 14), None, 5 + 2)
    with pytest.raises(ValueError, match="phases"):
        network(images, scales, phases)


def test_saved_weights_carry_the_random_frequencies():
    network, other, arguments = small(), GeneralizedINR(4, 3, **SMALL, skips=[2]), inputs()
    other.load_state_dict(network.state_dict())
    torch.testing.assert_close(other(*arguments), network(*arguments))


@pytest.mark.parametrize(("shape", "patch"), [((11, 14), 1), ((21, 13), 2), ((2, 1), 4)])
def test_any_size_under_autocast(shape, patch):
    network, arguments = small(patch=patch), inputs(shape)
    with torch.autocast("cpu", torch.bfloat16):
        outputs = torch.cat(network(*arguments))
    assert (outputs.shape, outputs.dtype) == ((4, 3, *shape), torch.float32)
    torch.testing.assert_close(outputs, torch.cat(network(*arguments)), atol=0.02, rtol=0)
    outputs.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_zero_output_starts_both_heads_at_zero():
    assert not torch.cat(small(zero_output=True)(*inputs())).any()


def test_a_skip_beyond_the_last_layer_is_refused():
    with pytest.raises(ValueError, match="skips"):
        GeneralizedINR(1, 1, layers=3)
