"""Networks fitted to one scan: their gradients, their controls, and ensembles of them."""

import dataclasses
from pathlib import Path

import pytest
import torch
from helpers import coil_scan, demo_scan, exact_fourier_matrix, psnr, relative_error, stored

import mrirecon
from mrirecon.core.progress import silent
from mrirecon.fitting.backpropagation import backpropagate
from mrirecon.fitting.descent import BatchFit, PixelFit
from mrirecon.fitting.field_fit import radial_nerf_design
from mrirecon.fitting.loop import run
from mrirecon.fitting.objective import Objective
from mrirecon.fitting.regression import PointRegression
from mrirecon.fitting.rendering import PixelGroups
from mrirecon.methods.kspace_inr import _subdivided
from mrirecon.networks.fields import MlpDesign, MlpField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.networks.tiles import TiledField
from mrirecon.optimisers.groups import Group, Rate

PLAIN = {"mixed_precision": False}
DESIGNS = {
    "table three": radial_nerf_design((8, 8), 12, 3, False),
    "two sirens": MlpDesign((8, 8), 12, 3, frequency=30, separate=True, **PLAIN),
    "relu": MlpDesign((8, 8), 12, 3, "relu", "gaussian", 10, 2.0, **PLAIN),
    "columns": MlpDesign((5, 8, 8), 12, 2, "relu", "gaussian", 10, 2.0, columns=True, **PLAIN),
}
PAPERS = {
    "nerf_radial": "golden",
    "siren": "equispaced",
    "imjense": "equispaced",
    "inr": "poisson",
    "infusion": "poisson",
}


def small(method, size=32):
    scan = demo_scan(size) if PAPERS[method] == "golden" else coil_scan(size, coils=3, noise=0.002)
    return mrirecon.undersample(scan, PAPERS[method], R=3, acs=None if PAPERS[method] == "golden" else 8)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_written_out_gradient_is_autograds(design):
    torch.manual_seed(0)
    field = MlpField(DESIGNS[design])
    inputs = field.encoded_grid((8, 8))
    values = field.decode(inputs)
    values = torch.cat([values.real, values.imag], 1)
    targets, weights = torch.randn_like(values), torch.rand(64, 1)
    expected = torch.autograd.grad((weights * (values - targets) ** 2).sum() / 2, list(field.parameters()))
    assert relative_error(backpropagate(field, inputs, targets, weights), values.detach()) < 1e-4
    for parameter, gradient in zip(field.parameters(), expected, strict=True):
        assert relative_error(parameter.grad, gradient) < 1e-3


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (Rate(2, 0.25), [2, 1.78033, 1.25, 0.71967]),
        (Rate(2, 1 / 16, "exponential"), [2, 1, 0.5, 0.25]),
        (Rate(2, 0.25, "stairs"), [2, 2, 1, 0.5]),
        (Rate(2, warmup=0.5), [0.04, 1.04, 2, 2]),
    ],
)
def test_learning_rates_worked_by_hand(rate, expected):
    assert [rate.at(quarter / 4) for quarter in range(4)] == pytest.approx(expected, rel=1e-5)


def test_batches_and_free_pixels_both_reach_a_known_minimum():
    torch.manual_seed(0)
    line = torch.linspace(-1, 1, 16)
    wanted, weights = torch.exp(2j * line[:, None] - 2 * line**2), 0.2 + 0.8 * torch.rand(16, 16)
    objective = Objective(
        mrirecon.DataTerm(mrirecon.Measurement(wanted[None], (16, 16), weights > 0)),
        lambda images, _: (weights * (images[0] - wanted).abs() ** 2).sum() / 2,
        lambda image, _: image.abs().square().sum() / 20,
        step=0.9,
    )
    best = wanted * weights / (weights + 0.1)
    pixels, network = PixelField((16, 16)), MlpField(MlpDesign((16, 16), 48, 3, frequency=30, **PLAIN))
    run(PixelFit(pixels, objective, 100), silent)
    group = Group(network.learned(), Rate(5e-4, 0.01))
    run(BatchFit(PointRegression(network, 32), group, objective, 100, 0.7, 0 * wanted), silent)
    assert relative_error(pixels.draw().detach(), best) < 1e-3
    assert relative_error(network.draw().detach(), best) < 0.02


@pytest.mark.parametrize("method", PAPERS)
@pytest.mark.slow
def test_the_image_is_the_networks_and_depends_on_its_size(method):
    sampled, settings = small(method), {"steps": 20} | ({} if method == "nerf_radial" else {"keep_measured": False})
    result = mrirecon.reconstruct(sampled.measured, method, **settings)
    members = getattr(result.field._network, "members", [result.field._network])
    assert all(isinstance(member, MlpField | TiledField) for member in members)
    inside = result.magnitude > 0  # the maps are cropped
    assert relative_error(result.field.render().abs() * inside, result.magnitude) < 1e-3
    wide = mrirecon.score(result.magnitude, sampled.reference).psnr
    assert psnr(sampled, method, width=2, **settings) < wide - 3


@pytest.mark.parametrize("method", PAPERS)
def test_the_control_has_no_network(method):
    sampled, settings = small(method), {"network": "pixels", "steps": 40}
    first, other = (mrirecon.reconstruct(sampled.measured, method, width=width, **settings) for width in (2, 64))
    assert torch.equal(first.image, other.image)
    assert mrirecon.score(first.magnitude, sampled.reference).psnr > psnr(sampled, "zero_filled") + 0.5


@pytest.mark.parametrize("method", ["siren", "imjense"])
def test_a_short_l1_fit_reaches_the_brightness_of_a_large_clean_image(method):
    sampled = mrirecon.undersample(coil_scan(160, coils=2), "equispaced", R=2, acs=16)
    settings = {"network": "pixels", "steps": 30, "keep_measured": False}
    assert psnr(sampled, method, **settings) > psnr(sampled, method, widen_rounding=False, **settings) + 5


def test_nerfs_control_is_least_squares_and_its_network_does_better():
    sampled = mrirecon.undersample(demo_scan(64), "golden", R=6)
    control = psnr(sampled, "nerf_radial", network="pixels", steps=60)
    assert control == pytest.approx(psnr(sampled, "sense"), abs=0.3)
    assert psnr(sampled, "nerf_radial", steps=60) > control + 1.5


@pytest.mark.slow
def test_an_ensemble_beats_its_first_member_and_spreads_where_it_errs():
    sampled = mrirecon.undersample(demo_scan(48), "golden", R=6)
    one, four = (mrirecon.reconstruct(sampled.measured, "nerf_radial", steps=30, ensemble=size) for size in (1, 4))
    members = [member.draw().detach() for member in four.field._network.members]
    assert torch.equal(members[0], one.field._network.draw()) and one.spread is None
    assert relative_error(four.field.render().abs(), four.magnitude) < 1e-4
    scale = four.magnitude.norm() / torch.stack(members).mean(0).abs()[:, 3:44].norm()
    assert relative_error(four.spread, torch.stack(members).abs().std(0)[:, 3:44] * scale) < 0.05
    assert relative_error(four.magnitude, sampled.reference) < 0.98 * relative_error(one.magnitude, sampled.reference)
    error = (four.magnitude - sampled.reference).abs()
    assert error[four.spread > four.spread.median()].mean() > 1.5 * error[four.spread <= four.spread.median()].mean()


def test_an_ensembles_complex_image_has_its_magnitude_with_several_coils():
    result = mrirecon.reconstruct(small("inr").measured, "inr", steps=3, width=16, ensemble=2)
    assert relative_error(result.image.abs(), result.magnitude) < 1e-4


@pytest.mark.parametrize("method", [*PAPERS, "kspace_inr", "raki", "residual_raki"])
@pytest.mark.slow
def test_a_run_stores_its_ensembles_spread(command, method):
    more = " export=[field]" * (method in PAPERS)
    more += " acs=8" * ("raki" in method)
    command(f"method={method} method.steps=2 method.ensemble=2 R=2 dataset.image_size=32 dataset.coils=2{more}")
    spread = stored(Path("out"), key="spread")
    assert spread.shape == stored(Path("out")).shape and spread.min() >= 0 and spread.max() > 0
    if method in PAPERS:
        assert len(mrirecon.load_field("out/fields/colin27_20.pt")._network.members) == 2


@pytest.mark.slow
def test_rays_cost_as_many_network_calls_as_there_are_spokes(monkeypatch):
    calls, forward = [], MlpField.forward
    monkeypatch.setattr(MlpField, "forward", lambda field, points: calls.append(len(points)) or forward(field, points))

    def points(rate):
        calls.clear()
        measured = mrirecon.undersample(demo_scan([24, 24]), "golden", R=rate).measured
        mrirecon.reconstruct(measured, "nerf_radial", renderer="rays", steps=1, width=4)
        return sum(calls) / measured.kspace.shape[1]

    assert points(2) == pytest.approx(points(8), rel=0.05)


def test_coarse_sampling_is_exact_on_the_object_and_saves_calls():
    field, image = MlpField(radial_nerf_design((64, 64), 16, 4, False)), torch.zeros(1, 64, 64)
    image[0, 20:40, 24:44] = 1
    drawn = PixelGroups.coarse_to_fine(image, 4).draw(field).detach()
    assert relative_error(drawn[20:40, 24:44], field.draw().detach()[20:40, 24:44]) < 1e-4
    assert len(drawn.real.unique()) < 64 * 64 / 3


@pytest.mark.parametrize("size", [24, 25])
def test_subdivided_spokes_are_the_spokes_between_the_samples(size):
    line = torch.linspace(-1, 1, size)
    image = torch.exp(-30 * (line[:, None] - 0.3) ** 2 - 20 * line**2 + 3j * line).to(torch.complex128).flatten()
    measured = mrirecon.undersample(demo_scan([size, size]), "golden", R=6).measured

    def exact(trajectory):
        return (exact_fourier_matrix(trajectory, (size, size)) @ image).reshape(1, *trajectory.shape[:2])

    finer = _subdivided(dataclasses.replace(measured, kspace=exact(measured.trajectory)), 4)
    assert finer.kspace.shape[-1] == 4 * measured.kspace.shape[-1] - 3
    assert relative_error(finer.kspace, exact(finer.trajectory)) < 1e-3


@pytest.mark.slow
def test_levelled_patches_help_raki():
    clean = mrirecon.undersample(coil_scan(64, coils=6, noise=0.001), "equispaced", R=4, acs=24)
    assert psnr(clean, "raki", steps=200) > psnr(clean, "raki", steps=200, level_patches=False) + 1
