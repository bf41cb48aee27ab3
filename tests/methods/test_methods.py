import dataclasses
import re
from pathlib import Path

import pytest
import torch
from helpers import coil_scan, demo_scan, psnr, relative_error, stored
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

import mrirecon
from mrirecon.cli.main import main
from mrirecon.config.options import options
from mrirecon.config.tree import merge_options, resolve
from mrirecon.fitting.loop import PlainFit, run
from mrirecon.fitting.rendering import RayRenderer
from mrirecon.networks.diffusion import Denoiser
from mrirecon.networks.encodings import PositionalEncoding
from mrirecon.networks.fields import Field, GridDesign, GridField
from mrirecon.optimisers.groups import Group, Rate
from mrirecon.physics.fourier import fft, ifft
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.operators import DataTerm

COLUMNS = [
    "sampling=golden R=2",
    "sampling=equispaced R=2 acs=10",
    "sampling=random_lines R=2 acs=8",
    "sampling=poisson R=3 acs=10",
    "sampling=golden R=2 dataset.coils=1",
    "sampling=equispaced R=2 acs=10 dataset.coils=1",
    "sampling=golden R=4 dataset.volume=true dataset.image_size=[14,14,14]",
    "sampling=poisson R=2 acs=8 dataset.volume=true dataset.image_size=[18,18,18]",
]
ZERO_FILLED = [0.135, 0.148, 0.257, 0.228, 0.143, 0.153, 0.149, 0.131]  # its NRMSE in each column
FROM_BLACK = ("siren", "imjense", "inr", "infusion", "nerf_radial", "kspace_inr")
FOR_SERIES = ["cs_low_rank", "cs_temporal", "dynamic_inr"]  # which tests/series has
FOR_SCANS = sorted(set(options("method")) - set(FOR_SERIES) - {"external"})


def documented_matrix():
    text = (Path(__file__).parents[2] / "docs/methods.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \|((?: (?:yes|no) \|)+)$", text, re.MULTILINE)
    return {method: [cell == "yes" for cell in re.findall("yes|no", cells)] for method, cells in rows}


def paper_method(name, **overrides):
    return resolve(merge_options(method=name), {"preset": "paper"} | overrides).build("method")


def count(network):
    return sum(parameter.numel() for parameter in network.parameters())


def test_the_matrix_lists_every_method():
    assert sorted(documented_matrix()) == FOR_SCANS


@pytest.mark.parametrize("method", FOR_SCANS)
@pytest.mark.slow
def test_every_cell_of_the_matrix(command, method, monkeypatch):
    """After a few steps an image is no worse than its start: zero filling, or black at NRMSE 1. See test_quality.py."""
    monkeypatch.setattr("mrirecon.runs.volumes.save_curves", lambda *_: None)
    monkeypatch.setattr("mrirecon.runs.weights.save_curves", lambda *_: None)
    keys = merge_options(method=method)["method"]
    brief = [f"method.{key}={10 if method == 'kspace_inr' else 2}" for key in ("steps", "iterations") if key in keys]
    brief += [
        "training.steps=1",
        "training.batch_size=1",
        "training.validation_slices=1",
        "training.accelerations=null",
    ]
    for index, (column, works) in enumerate(zip(COLUMNS, documented_matrix()[method], strict=True)):
        line = f"method={method} dataset.coils=3 dataset.image_size=32 {column} {' '.join(brief)} output=run{index}"
        if works:
            limit = 0.85 if method in FROM_BLACK else ZERO_FILLED[index] * (0.9 if method == "auto" else 1.05)
            assert command(line)["nrmse"] < limit, column
        else:
            assert f"method={method}" in command.error(line)


def test_a_score_takes_its_peak_from_the_reference():
    reference = 4 * torch.rand(2, 16, 16, generator=torch.Generator().manual_seed(0))
    image = 0.7j * reference.roll(1, 2) + 0.5j * reference
    first, second, peak = reference.numpy(), image.abs().numpy(), float(reference.max())
    scores, nrmse = mrirecon.score(image, reference), normalized_root_mse(first, second)
    ssim = structural_similarity(first, second, data_range=peak, channel_axis=0)
    expected = (peak_signal_noise_ratio(first, second, data_range=peak), ssim, nrmse, nrmse**2)
    assert (scores.psnr, scores.ssim, scores.nrmse, scores.nmse) == pytest.approx(expected, rel=1e-4)


def test_nerf_reconstructs_a_volume():
    sampled = mrirecon.undersample(demo_scan([20, 20, 20], volume=True), "golden", R=6)
    assert psnr(sampled, "nerf_radial", steps=40) > psnr(sampled, "zero_filled") + 1


@pytest.mark.slow
def test_the_prior_is_the_cause_of_infusions_gain():
    sampled = mrirecon.undersample(demo_scan(96), "poisson", R=4, acs=12)
    assert psnr(sampled, "infusion", steps=60) > psnr(sampled, "infusion", steps=60, prior_weight=0) + 1


def test_infusion_takes_either_sampler(monkeypatch):
    calls, forward = [], Denoiser.forward
    monkeypatch.setattr(Denoiser, "forward", lambda *given: calls.append(1) or forward(*given))
    measured = mrirecon.undersample(demo_scan(32), "poisson", R=2, acs=8).measured
    settings = {"steps": 3, "sampler_steps": 2}
    images = []
    for name, calls_a_step in (("euler", 2), ("heun", 3)):  # Heun's last step, to no noise, is Euler's
        calls.clear()
        images.append(mrirecon.reconstruct(measured, "infusion", sampler=name, **settings).image)
        assert len(calls) == 3 * calls_a_step
    assert 0 < relative_error(*images) < 0.2


def test_lpips_never_falls_back_silently(command, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(command.folder))
    assert "vgg16" in command.error("method=infusion preset=paper R=3 acs=10").lower()


@pytest.mark.parametrize("factor", [1e-6, 1e6, 1e-25])
@pytest.mark.parametrize(("method", "sampling"), [("cs_wavelet", "equispaced"), ("cs_tv", "golden")])
def test_the_picture_does_not_depend_on_the_scale(method, sampling, factor):
    measured = mrirecon.undersample(coil_scan(40, coils=2), sampling, R=2).measured
    scaled = dataclasses.replace(measured, kspace=measured.kspace * factor)
    plain, other = (mrirecon.reconstruct(item, method, iterations=10).magnitude for item in (measured, scaled))
    assert relative_error(other / factor, plain) < 1e-3


def test_the_seed_decides_the_result_and_the_callers_generator_is_untouched():
    measured = mrirecon.undersample(demo_scan(32), "golden", R=2).measured
    before = torch.get_rng_state()
    first, again, other = (mrirecon.reconstruct(measured, "nerf_radial", steps=10, seed=s).image for s in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


def test_paper_presets_have_the_published_sizes():
    assert count(paper_method("nerf_radial")._network((320, 320))) == 437_506
    assert count(paper_method("imjense")._network((8, 8))) == 791_554
    brain, knee = (paper_method("siren", **{"method.anatomy": name}) for name in ("brain", "knee"))
    assert (brain.w0, brain.tv_weight, brain.layers, knee.w0, knee.tv_weight, knee.layers) == (10, 0.05, 10, 25, 3, 8)
    with torch.device("meta"):
        assert count(paper_method("generalized_inr").network(16)) == 1_996_192
        assert count(paper_method("reconformer").network(1)) == 1_141_299
        assert count(paper_method("transunet").network(1)) == pytest.approx(105e6, rel=0.01)
        assert count(paper_method("diffusion_prior").network(1)) == pytest.approx(65e6, rel=0.01)
    assert count(paper_method("varnet").network(15)) == 131_050


def test_positional_encoding_is_equation_23():
    encoded = PositionalEncoding(2, 20)(torch.tensor([0.3, -0.7], dtype=torch.float64))
    angle = torch.tensor(-0.7 * torch.pi * 2**19, dtype=torch.float64)
    assert encoded.shape == (82,)
    assert encoded[:4].tolist() == pytest.approx([0.3, -0.7, 0.587785, 0.809017], abs=1e-6)
    assert encoded[-2:].tolist() == pytest.approx([float(angle.cos()), float(angle.sin())])


class Blob(Field):
    def forward(self, points):
        y, x = points.float().unbind(-1)
        return torch.exp(-12 * (y - 0.2) ** 2 - 20 * (x + 0.1) ** 2 + 2j * x)


@pytest.mark.parametrize("shape", [(32, 32), (33, 33)])
def test_the_ray_renderer_and_the_fourier_slice_renderer_agree(shape):
    measured = mrirecon.undersample(demo_scan(list(shape)), "golden", R=4).measured
    measured = dataclasses.replace(measured, kspace=measured.kspace / measured.kspace.abs().max())
    image = Blob()(grid_coordinates(shape))
    for weighted in (False, True):
        data = DataTerm(measured, weighted)
        renderer = RayRenderer(measured, data.fourier.weights)
        rays = torch.arange(renderer.projections.numel())
        by_fourier = ifft(data.operator.forward(image)[0], axes=(-1,)).flatten()
        assert relative_error(renderer.render(Blob(), rays, jitter=False), by_fourier) < 1e-3
        assert float(renderer.loss(Blob(), torch.arange(len(renderer.projections)))) == pytest.approx(
            float(data(image)), rel=0.03
        )


def test_a_fit_by_rays_comes_close_to_one_by_fourier_slices():
    sampled = mrirecon.undersample(demo_scan([24, 24]), "golden", R=2)
    by_rays = psnr(sampled, "nerf_radial", renderer="rays", steps=10, width=32, rays=32)
    assert by_rays > psnr(sampled, "nerf_radial", steps=10, width=32) - 4


@pytest.mark.parametrize("shape", [(12, 9), (6, 8, 7)])
def test_a_grid_field_draws_what_it_gives_point_by_point(shape):
    field = GridField(GridDesign(shape))
    for parameter in field.parameters():
        torch.nn.init.normal_(parameter)
    finer = tuple(2 * size + 1 for size in shape)
    with torch.no_grad():
        assert relative_error(field.draw(finer), field(grid_coordinates(finer))) < 1e-4


@pytest.mark.parametrize("network", ["preset=assisted", "method.network=mlp", "method.network=pixels"])
def test_a_saved_field_renders_at_any_resolution(command, network):
    command(f"method=nerf_radial {network} method.width=16 method.steps=30 R=2 export=[field]")
    field = mrirecon.load_field("out/fields/colin27_20.pt")
    assert relative_error(field.render().abs(), stored(command.folder / "out")[0]) < 1e-4
    doubled = field.render((96, 82))
    assert float(doubled.abs().mean()) == pytest.approx(float(field.render().abs().mean()), rel=0.1)
    assert main(["render", "out/fields/colin27_20.pt", "96x82", "large.png"]) == 0
    assert (command.folder / "large.png").stat().st_size > 500


def test_sirens_ablations():
    measured = mrirecon.undersample(coil_scan(32, coils=1), "equispaced", R=2, acs=8).measured
    switches = [{}, {"activation": "relu"}, {"tv_weight": 0}, {"keep_measured": False}]
    images = [mrirecon.reconstruct(measured, "siren", steps=10, **switch).image for switch in switches]
    kept = [relative_error(fft(image) * measured.mask, measured.kspace[0]) < 1e-4 for image in images]
    assert kept == [True, True, True, False]
    assert not any(torch.equal(images[0], image) for image in images[1:])


def test_soap_beats_adam_on_a_badly_conditioned_matrix():
    random = torch.Generator().manual_seed(0)
    left = torch.linalg.qr(torch.randn(8, 8, generator=random)).Q * torch.logspace(0, -2, 8)
    target = torch.randn(8, 8, generator=random)

    def distance(optimiser):
        weight = torch.zeros(8, 8, requires_grad=True)
        groups = [Group([weight], Rate(0.1, 0.01), (0.9, 0.95), optimiser=optimiser)]
        run(
            PlainFit(torch.nn.Module(), groups, lambda _: (left.T @ (weight - target)).square().sum(), 200),
            lambda *_: None,
        )
        return relative_error(weight.detach(), target)

    assert distance("soap") < distance("adam") / 5
