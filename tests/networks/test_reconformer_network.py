import itertools

import pytest
import torch

from mrirecon.networks.reconformer import ReconFormer, RecurrentAttention
from mrirecon.physics.fourier import fft, ifft


def small(**options):
    torch.manual_seed(0)
    return ReconFormer(
        **{"channels": (6, 6, 6), "depths": (1, 1, 1), "iterations": 3, "heads": 3, "window": 4} | options
    )


def scan(shape):
    mask = torch.arange(shape[1]) % 3 == 0
    kspace = mask * torch.randn(2, *shape, dtype=torch.complex64)
    return ifft(kspace), lambda image: ifft(torch.where(mask, kspace, fft(image)))


def test_published_parameter_count():
    with torch.device("meta"):
        assert sum(parameter.numel() for parameter in ReconFormer().parameters()) == 1_141_299


@pytest.mark.parametrize("shifted", [False, True])
def test_attention_matches_blended_logits_over_all_pairs_of_pixels(shifted):
    torch.manual_seed(0)
    attention = RecurrentAttention(12, 6, 4, shifted).double().requires_grad_(False)
    attention.position_bias.normal_()
    y, x = torch.tensor(list(itertools.product(range(8), range(12)))).T
    window = (y + 2 * shifted) // 4 * 100 + (x + 2 * shifted) // 4
    bias = attention.position_bias.view(6, 7, 7)[:, (y[:, None] - y + 3) % 7, (x[:, None] - x + 3) % 7]
    memory = logits = None
    for tokens in 3 * torch.randn(3, 1, 8, 12, 12, dtype=torch.float64):
        pairs = [branch(tokens.permute(0, 3, 1, 2)).reshape(2, 2, 2, 96) for branch in attention.queries_and_keys]
        queries, keys = torch.cat(pairs, 1)
        fresh = torch.einsum("hdi,hdj->hij", queries, keys) / 2**0.5 + bias
        logits = fresh if logits is None else 0.25 * logits + 0.75 * fresh
        weights = logits.masked_fill(window[:, None] != window, -torch.inf).softmax(-1)
        mixed = torch.einsum("hij,jhd->ihd", weights, attention.values(tokens).view(96, 6, 2))
        found, memory = attention(tokens, memory)
        torch.testing.assert_close(found, attention.output(mixed.reshape(tokens.shape)))


@pytest.mark.parametrize(
    ("shape", "options"), [((13, 18), {}), ((3, 35), {"patch": 2, "scales": (0.25, 0.5, 1), "iterations": 2})]
)
def test_any_size_under_autocast_keeps_the_measured_samples(shape, options):
    network = small(**options)
    start, keep_measured = scan(shape)
    calls = []

    def counted(image):
        calls.append((image.shape, image.dtype, torch.is_autocast_enabled("cpu")))
        return keep_measured(image)

    with torch.autocast("cpu", torch.bfloat16):
        image = network(start, counted)
    assert calls == [(start.shape, torch.complex64, False)] * 4 * network.iterations
    torch.testing.assert_close(fft(image)[..., ::3], fft(start)[..., ::3])
    torch.testing.assert_close(image, network(start, keep_measured), atol=0.02, rtol=0)
    image.abs().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters() if parameter.requires_grad)


def test_recomputing_leaves_the_gradients_unchanged():
    arguments = scan((8, 8))
    networks = small(), small(recompute=True)
    gradients = [torch.autograd.grad(each(*arguments).abs().sum(), list(each.parameters())) for each in networks]
    torch.testing.assert_close(*gradients)


def test_the_residual_form_starts_as_the_identity():
    start, keep_measured = scan((9, 10))
    torch.testing.assert_close(small(residual=True, patch=2)(start, keep_measured), start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heads": 2}, "multiple of 3"),
        ({"scales": (0.75, 1, 1)}, "even number"),
        ({"depths": (1,)}, "every unit"),
        ({"iterations": 1}, "2 iterations"),
    ],
)
def test_impossible_sizes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        small(**options)
