"""Each term and switch of a method does what it stands for. Beating zero filling does not show that: the coils do it.

Margins in dB are about half of what was measured.
"""

import dataclasses
import math

import pytest
import torch
from helpers import coil_scan, demo_scan, exact_fourier_matrix, psnr, random_complex, relative_error

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.core.estimators import Estimators
from mrirecon.core.method import Needs
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.fourier import fft, ifft, root_sum_of_squares
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.noise import bright_level, image_noise
from mrirecon.physics.operators import DataTerm, inner
from mrirecon.physics.preparation import prepare
from mrirecon.physics.regularisers import Wavelets, total_variation

PLAIN = {"keep_measured": False}
PIXELS = {"network": "pixels", "steps": 200}
# method: its sampling, the keys of its weight, its penalty, and its settings
PENALISED = {
    "sense": ("poisson", ("weight", "noise_weight"), lambda image: inner(image, image), PLAIN),
    "cs_tv": ("poisson", ("weight", "noise_weight"), total_variation, PLAIN),
    "siren": ("poisson", ("tv_weight", "noise_weight"), total_variation, PLAIN | PIXELS | {"data_term": "l2"}),
    "imjense": ("poisson", ("tv_weight", "noise_weight"), total_variation, PLAIN | PIXELS | {"data_term": "l2"}),
    "inr": ("poisson", ("wavelet_weight", "wavelet_noise_weight"), Wavelets("haar", 3).penalty, PLAIN | PIXELS),
    "nerf_radial": ("golden", ("weight", "noise_weight"), Wavelets("haar", 2).penalty, PIXELS),
}


def one_coil(sampling="poisson"):
    scan = demo_scan([32, 32], phase=True, noise=0.03)
    return mrirecon.undersample(scan, sampling, R=2, acs=None if sampling == "golden" else 8).measured


def brightness(measured):
    return bright_level(root_sum_of_squares(DataTerm(measured).zero_filled_coils), Estimators())


@pytest.mark.parametrize("method", PENALISED)
def test_the_result_balances_the_data_against_the_stated_penalty(method):
    """At the minimum x, the loss of t · x has no slope at t = 1. That gives away the weight on the penalty."""
    sampling, keys, penalty, settings = PENALISED[method]
    measured = one_coil(sampling)
    scale = brightness(measured)
    weights = dict(zip(keys, (0.012, 0.016 * scale / image_noise(measured)), strict=True))
    image = mrirecon.reconstruct(measured, method, **settings | weights).image
    slope = -inner(image, DataTerm(measured).gradient(image)) / scale**2
    assert float(slope / penalty(image / scale)) == pytest.approx(math.hypot(0.012, 0.016), rel=0.05)


@pytest.mark.parametrize(("wavelet", "levels"), [("haar", 3), ("db2", 2)])
def test_of_a_full_scan_cs_wavelet_shrinks_the_coefficients(wavelet, levels):
    measured = demo_scan([32, 32], phase=True, noise=0.03).acquired
    scale = brightness(measured)
    settings = {"weight": 0.03, "noise_weight": 0.04 * scale / image_noise(measured), "iterations": 3}
    found = mrirecon.reconstruct(measured, "cs_wavelet", wavelet=wavelet, levels=levels, **PLAIN | settings).image
    assert relative_error(found, Wavelets(wavelet, levels).shrink(ifft(measured.kspace)[0], 0.05 * scale)) < 1e-4


def test_the_published_loss_of_siren_is_two_means():
    method = compose_config(["method=siren", "preset=paper", "method.tv_weight=3"]).build("method")
    measured, image = one_coil(), random_complex(32, 32)
    errors = torch.fft.fft2(image - ifft(measured.kspace)[0])[torch.fft.ifftshift(measured.mask)]
    steps = torch.stack([image.roll(1, axis) - image for axis in (0, 1)])
    expected = torch.view_as_real(errors).abs().mean() + 3 * torch.view_as_real(steps).abs().sum() / image.numel()
    assert float(method.objective(DataTerm(measured))(image, 0)) == pytest.approx(float(expected), 1e-4)


@pytest.mark.parametrize("method", ["sense", "cs_tv", "cs_wavelet", "siren", "imjense", "inr", "infusion"])
@pytest.mark.slow
def test_the_measured_samples_are_put_back_and_nothing_else_changes(method):
    measured, brief = one_coil(), {"iterations" if method in ("sense", "cs_tv", "cs_wavelet") else "steps": 2}
    kept, plain = (
        fft(mrirecon.reconstruct(measured, method, keep_measured=keep, **brief).image) for keep in (True, False)
    )
    assert relative_error(kept, torch.where(measured.mask, measured.kspace[0], plain)) < 1e-5
    assert relative_error(plain * measured.mask, measured.kspace[0]) > 1e-3


def test_zero_filling_is_the_inverse_fft():
    measured = mrirecon.undersample(coil_scan([32, 32], coils=3), "poisson", R=3, acs=8).measured
    expected = torch.fft.fftshift(torch.fft.ifft2(measured.kspace, norm="ortho"), (1, 2)).norm(dim=0)
    assert relative_error(mrirecon.reconstruct(measured, "zero_filled").magnitude, expected) < 1e-5


def test_grappas_noise_term_helps_on_a_noisy_scan():
    sampled = mrirecon.undersample(coil_scan(48, coils=4, noise=0.03), "equispaced", R=3, acs=12)
    assert psnr(sampled, "grappa", weight=0) > psnr(sampled, "grappa", weight=0, noise_weight=0) + 0.8


def test_imjense_mends_the_maps_that_it_is_given():
    sampled = mrirecon.undersample(coil_scan([32, 32], coils=4), "equispaced", R=2, acs=8)
    true = sampled.coil_images / root_sum_of_squares(sampled.coil_images).clamp_min(1e-9)
    tilt = grid_coordinates((32, 32))[..., 1].float() * torch.tensor([0.2, -0.2, 0.1, -0.1])[:, None, None]
    wrong = (true + tilt) / root_sum_of_squares(true + tilt)
    measured, truth = dataclasses.replace(sampled.measured, maps=wrong), sampled.coil_images.abs()
    found = mrirecon.reconstruct(measured, "imjense", network="pixels", steps=60).maps
    before, after = (relative_error(maps.abs() * sampled.reference, truth) for maps in (wrong, found))
    assert after < before / 2


@pytest.mark.parametrize(("network", "linear"), [("linear", True), ("cnn", False)])
def test_rakis_control_is_linear_in_the_samples(network, linear):
    """With calibration lines of their own, the fit is the same for both signs."""
    full = coil_scan([24, 24], coils=2).acquired
    lines = torch.arange(24).expand(24, 24)
    comb, calibration = lines % 2 == 0, full.kspace * ((lines - 12).abs() < 6)
    first, second = (
        mrirecon.reconstruct(
            mrirecon.Measurement(sign * full.kspace * comb, (24, 24), comb, calibration=calibration),
            "raki",
            network=network,
            steps=20,
        ).magnitude
        for sign in (1, -1)
    )
    assert relative_error(first, second) < 1e-4 if linear else relative_error(first, second) > 1e-2


def test_inks_control_explains_the_samples():
    measured = mrirecon.undersample(demo_scan([32, 32]), "golden", R=2).measured
    image = mrirecon.reconstruct(measured, "kspace_inr", network="pixels", subdivision=1, reach=None).image
    predicted = exact_fourier_matrix(measured.trajectory, (32, 32)) @ image.cdouble().flatten()
    assert relative_error(predicted, measured.kspace.flatten()) < 0.05


def test_ink_fades_to_zero_far_from_the_spokes():
    measured = mrirecon.undersample(demo_scan([32, 32]), "golden", R=8).measured
    cells = torch.cartesian_prod(*[torch.arange(32.0) - 16] * 2)
    distances = torch.cdist(cells, measured.trajectory.flatten(0, 1)).amin(1).reshape(32, 32)
    settings = {"steps": 5, "width": 16, "subdivision": 1}
    faded, whole = (fft(mrirecon.reconstruct(measured, "kspace_inr", reach=at, **settings).image) for at in (1.5, None))
    expected = whole * (1.5 - distances).clamp(0, 1)
    assert relative_error(faded - whole, expected - whole) < 1e-2


def test_infusion_is_drawn_by_lpips_as_by_the_squared_distance_that_stands_in_for_it(monkeypatch):
    class Squared(torch.nn.Module):
        def forward(self, first, second):
            return 1.5 * (first - second).square().mean((1, 2, 3))  # the third channel is empty

    monkeypatch.setattr("mrirecon.methods.infusion.load_lpips", lambda _: Squared())
    measured, settings = one_coil(), {"network": "pixels", "steps": 5, "prior_weight": 0.5}
    images = [mrirecon.reconstruct(measured, "infusion", distance=name, **settings) for name in ("lpips", "squared")]
    assert relative_error(images[0].image, images[1].image) < 1e-4


def untrained(line, measured):
    method = compose_config(line.split()).build("method")
    with seeded("test"), torch.no_grad():
        return method.predict(method.network(measured.coils).eval(), measured).image


@pytest.mark.parametrize("line", ["method=varnet method.stages=1", "method=generalized_inr"])
def test_an_untrained_network_starts_from_sense(line):
    sampled = mrirecon.undersample(coil_scan([32, 32], coils=4), "equispaced", R=2, acs=8)
    prepared = prepare(sampled.measured, CoilSettings(), Needs())
    sense = mrirecon.reconstruct(sampled.measured, "sense", weight=0.005, noise_weight=0, iterations=15, **PLAIN)
    assert relative_error(untrained(line, prepared.measured).abs() * prepared.scale, sense.magnitude) < 0.02


def test_training_keeps_varnets_filters_free_of_a_mean(command):
    budget = "training.minutes=null training.steps=3 training.validations=1 training.validation_slices=1"
    command(f"method=varnet method.stages=1 dataset.image_size=24 dataset.coils=1 R=2 acs=8 {budget}")
    kernels = torch.load(command.folder / "out/checkpoints/best.pt")["weights"]["kernels"]
    assert kernels.mean((-2, -1)).abs().max() < 1e-6
