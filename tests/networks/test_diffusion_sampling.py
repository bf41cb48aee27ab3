import numpy as np
import pytest
import torch
from scipy import stats

from mrirecon.networks.diffusion import Denoiser, euler, heun, noise_levels, resample

WEIGHTS, MEANS, DEVIATIONS = torch.tensor([[0.3, 0.7], [-1.0, 0.5], [0.1, 0.25]], dtype=torch.float64)


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def mixture_denoiser(noisy, level):
    variances = DEVIATIONS**2 + level**2
    shares = (WEIGHTS.log() - variances.log() / 2 - (noisy - MEANS) ** 2 / variances / 2).softmax(-1)
    return (shares * (MEANS + DEVIATIONS**2 / variances * (noisy - MEANS))).sum(-1, keepdim=True)


def mixture_quantile(values, level=0.0):
    return stats.norm.cdf(np.reshape(values, (-1, 1)), MEANS, np.hypot(DEVIATIONS.numpy(), level)) @ WEIGHTS.numpy()


class Recorder(torch.nn.Module):
    def __init__(self, output):
        super().__init__()
        self.output = output

    def forward(self, images, labels):
        self.images, self.labels = images, labels
        return torch.full_like(images, self.output)


@pytest.mark.parametrize(("sampler", "order", "tolerance"), [(euler, 1, 0.02), (heun, 2, 0.002)])
@pytest.mark.parametrize("start", [0.7, 80.0])
def test_samplers_converge_to_the_exact_flow_at_their_order(sampler, order, tolerance, start):
    # In one dimension the exact flow keeps every point at its quantile.
    noisy = (1 + start) * torch.linspace(-1.5, 1.5, 41, dtype=torch.float64)[:, None]
    expected = mixture_quantile(noisy.numpy(), start)

    def error(steps):
        levels = noise_levels(steps, start)[:-1]  # the last step, to 0, does not shrink with more steps
        return np.abs(mixture_quantile(sampler(mixture_denoiser, noisy, levels).numpy(), levels[-1]) - expected).mean()

    coarse, fine = error(60), error(120)
    assert fine < tolerance
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


def test_samples_follow_the_mixture():
    samples = resample(mixture_denoiser, torch.zeros(2000, 1, dtype=torch.float64), 80.0, 32, generator(), heun)
    assert stats.kstest(samples.flatten().numpy(), mixture_quantile).pvalue > 0.01


def test_levels_are_even_in_the_seventh_root():
    levels = noise_levels()
    np.testing.assert_allclose(levels[:-1], np.linspace(80 ** (1 / 7), 0.002 ** (1 / 7), 18) ** 7)
    assert levels[-1] == 0
    assert noise_levels(1, 0.5) == [0.5, 0]
    with pytest.raises(ValueError, match="one step"):
        noise_levels(0)


@pytest.mark.parametrize("level", [0.0, 1e-4, 0.002])
def test_a_start_below_the_lowest_level_barely_moves_the_image(level):
    images = torch.full((8, 1), 0.4, dtype=torch.float64, requires_grad=True)
    result = resample(mixture_denoiser, images, level, 10, generator(), heun)
    assert noise_levels(10, level) == [0.002, 0]
    assert (result - images).abs().max() < 0.01
    assert not result.requires_grad


def test_preconditioning_worked_by_hand():
    # σ = 1.2 and s = 0.5 give √q = 1.3.
    denoiser = Denoiser(Recorder(2.0))
    output = denoiser(torch.ones(2, 1, 1), torch.tensor([1.2, 0.0]))
    assert output.flatten().tolist() == pytest.approx([0.25 / 1.69 + 2 * 0.6 / 1.3, 1])
    assert denoiser.network.images.flatten().tolist() == pytest.approx([1 / 1.3, 2])
    assert denoiser.network.labels[0].item() == pytest.approx(np.log(1.2) / 4)
    assert denoiser.network.labels.isfinite().all()


@pytest.mark.parametrize("log_mean", [-4.0, -1.2, 3.0])
def test_the_loss_weighs_all_levels_alike_and_draws_them_log_normally(log_mean):
    denoiser = Denoiser(Recorder(0.0))
    clean = 0.5 * torch.randn(4000, 8, generator=generator(1))
    assert denoiser.loss(clean, generator(), log_mean).item() == pytest.approx(1, abs=0.03)
    assert stats.kstest(4 * denoiser.network.labels.numpy(), stats.norm(log_mean, 1.2).cdf).pvalue > 0.01


def test_all_randomness_comes_from_the_generator():
    denoiser, images = Denoiser(Recorder(0.0)), torch.ones(2, 3)
    state = torch.get_rng_state()
    samples = [resample(denoiser, images, 0.5, 3, generator(seed)) for seed in (0, 0, 1)]
    assert torch.equal(samples[0], samples[1])
    assert not torch.equal(samples[0], samples[2])
    assert denoiser.loss(images, generator()) == denoiser.loss(images, generator())
    assert torch.equal(torch.get_rng_state(), state)
