"""`method=auto`: its result, its safeguard and its parts."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import as_scan, coil_scan, demo_scan, psnr, random_complex, relative_error, stored
from scipy.stats import spearmanr

import mrirecon
from mrirecon.core import storage
from mrirecon.core.method import Needs
from mrirecon.core.progress import silent
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.methods.auto.fit import PriorFit
from mrirecon.methods.auto.iteration import Estimate, _Pulls, advance
from mrirecon.methods.auto.jsense import Jsense
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.stored import SHIPPED
from mrirecon.physics.fourier import fft, ifft, root_sum_of_squares
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.operators import CartesianFourier, DataTerm, SoftSenseOperator, inner
from mrirecon.physics.preparation import prepare

FALLBACK = "falls back"


def small_problem():
    sampled = mrirecon.undersample(coil_scan(32, coils=4), "equispaced", R=2, acs=10)
    return DataTerm(prepare(sampled.measured, CoilSettings(crop=0), Needs()).measured)


@pytest.mark.parametrize(("sampling", "coils"), [("golden", 1), ("golden", 4), ("equispaced", 6), ("poisson", 1)])
@pytest.mark.slow
def test_it_beats_compressed_sensing_on_a_brain_that_it_never_saw(sampling, coils, caplog):
    sampled = mrirecon.undersample(coil_scan(128, coils, noise=0.005), sampling, R=4)
    assert psnr(sampled, "auto") > psnr(sampled, "cs_wavelet") + 1
    assert FALLBACK not in caplog.text


@pytest.mark.parametrize(("sampling", "rate", "noise"), [("golden", 6, 0), ("golden", 5, 0.01), ("poisson", 4, 0)])
@pytest.mark.slow
def test_on_a_phantom_it_is_no_worse_than_compressed_sensing(sampling, rate, noise):
    sampled = mrirecon.undersample(next(mrirecon.load("phantom", image_size=128, noise=noise)), sampling, R=rate)
    assert psnr(sampled, "auto") > psnr(sampled, "cs_wavelet")


@pytest.mark.parametrize("change", [0.3, -0.3])
@pytest.mark.slow
def test_a_small_lesion_keeps_its_contrast(change):
    images = ifft(coil_scan(128, coils=4).acquired.kspace)
    lesion = (grid_coordinates(images.shape[1:]) - torch.tensor([-0.25, 0.3])).norm(dim=-1) < 0.035
    noise = 0.005 * float(root_sum_of_squares(images).max())
    with_it, without = (
        mrirecon.undersample(as_scan(fft(images * (1 + step * lesion)), noise), "equispaced", R=4, acs=16)
        for step in (change, 0)
    )

    def contrast(method):
        first, second = (mrirecon.reconstruct(item.measured, method).magnitude for item in (with_it, without))
        return float((first - second)[lesion].sum() / (with_it.reference - without.reference)[lesion].sum())

    assert contrast("cs_wavelet") <= contrast("auto") < 1.15


@pytest.mark.parametrize("damage", [lambda weight: 30 * torch.randn_like(weight), lambda weight: weight * torch.nan])
@pytest.mark.slow
def test_a_prior_that_does_harm_is_dropped_with_a_warning(tmp_path, caplog, damage):
    contents = storage.load(SHIPPED, "checkpoint")
    with seeded("damage"):
        contents["weights"]["head.weight"] = damage(contents["weights"]["head.weight"])
    storage.save(tmp_path / "bad.pt", "checkpoint", contents)
    sampled = mrirecon.undersample(coil_scan(64, noise=0.005), "equispaced", R=3, acs=12)
    result = mrirecon.reconstruct(sampled.measured, checkpoint=tmp_path / "bad.pt")
    assert FALLBACK in caplog.text and result.details["cs_share"] > 0.5
    assert mrirecon.score(result.magnitude, sampled.reference).psnr > psnr(sampled, "cs_wavelet") - 0.5
    scored = mrirecon.reconstruct(sampled.measured, checkpoint=tmp_path / "bad.pt", holdout="score")
    assert scored.details["holdout_error"] < 0.5  # the trial fit has its safeguard too
    with pytest.raises(mrirecon.ReconstructionError, match="without its safeguard"):
        mrirecon.reconstruct(sampled.measured, checkpoint=tmp_path / "bad.pt", safeguard=False, steps=30)


def test_the_longest_run_does_not_drift():
    sampled = mrirecon.undersample(demo_scan(64), "golden", R=4)
    assert psnr(sampled, "auto", safeguard=False, steps=30) > psnr(sampled, "auto", safeguard=False, steps=16) - 1


def test_the_result_agrees_with_the_samples():
    measured = mrirecon.undersample(coil_scan(64, coils=1), "random_lines", R=3, acs=8).measured
    assert relative_error(fft(mrirecon.reconstruct(measured).image) * measured.mask, measured.kspace[0]) < 1e-5
    measured = mrirecon.undersample(demo_scan([64, 64]), "golden", R=4).measured
    predicted = DataTerm(measured).operator.forward(mrirecon.reconstruct(measured).image)
    assert relative_error(predicted, measured.kspace) < 0.02


@pytest.mark.parametrize("source", ["calibration", "maps"])
def test_a_bare_comb_with_maps_from_elsewhere(source, caplog):
    full = coil_scan([64, 64], coils=6).acquired
    lines = torch.arange(64).expand(64, 64)
    comb, reference = lines % 3 == 0, root_sum_of_squares(ifft(full.kspace))
    calibration = full.kspace * ((lines - 32).abs() < 10)
    measured = mrirecon.Measurement(full.kspace * comb, (64, 64), mask=comb, calibration=calibration)
    if source == "maps":
        measured = dataclasses.replace(measured, maps=mrirecon.reconstruct(measured, "sense").maps, calibration=None)
    sampled = mrirecon.Sampled(measured, reference)
    assert psnr(sampled, "auto") > psnr(sampled, "cs_wavelet") + 1 and FALLBACK not in caplog.text


def test_too_few_samples_for_the_safeguard_are_reported(caplog):
    kspace = demo_scan([32, 32]).acquired.kspace
    centre = grid_coordinates((32, 32)).abs().amax(-1) < 0.3
    mrirecon.reconstruct(mrirecon.Measurement(kspace * centre, (32, 32), mask=centre), steps=2)
    assert "unchecked" in caplog.text


def test_a_slice_of_noise_does_not_fold_over():
    sampled = mrirecon.undersample(as_scan(fft(random_complex(8, 48, 48))), "equispaced", R=2)
    assert mrirecon.reconstruct(sampled.measured, steps=2).details["map_sets"] == 1


def test_torchs_default_precision_does_not_matter():
    measured = mrirecon.undersample(coil_scan(48, coils=4), "equispaced", R=2, acs=12).measured
    expected = mrirecon.reconstruct(measured, safeguard=False, steps=4).magnitude
    torch.set_default_dtype(torch.float64)
    try:
        found = [mrirecon.reconstruct(measured, safeguard=on, steps=4).magnitude for on in (False, True)]
    finally:
        torch.set_default_dtype(torch.float32)
    assert all(relative_error(image, expected) < 0.02 for image in found)


def test_a_full_scan_is_left_as_it_is():
    measured = coil_scan(32).acquired
    result = mrirecon.reconstruct(measured)
    assert relative_error(result.magnitude, root_sum_of_squares(ifft(measured.kspace))) < 1e-5


@pytest.mark.parametrize("factor", [1e-6, 1e6j])
def test_scale_and_phase_of_the_input_do_not_matter(factor):
    measured = mrirecon.undersample(coil_scan(48, coils=4, noise=0.005), "equispaced", R=3, acs=12).measured
    plain, scaled = (
        mrirecon.reconstruct(dataclasses.replace(measured, kspace=measured.kspace * step), mixed_precision=False)
        for step in (1, factor)
    )
    assert relative_error(scaled.magnitude / abs(factor), plain.magnitude) < 1e-3


@pytest.mark.parametrize("shape", [(3, 5), (9, 200), (33, 17)])
def test_any_size_and_pure_noise(shape):
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.6
    measured = mrirecon.Measurement(random_complex(1, *shape) * mask, shape, mask=mask)
    assert 0.99 < float(mrirecon.reconstruct(measured).image.norm() / measured.kspace.norm()) < 1.5


def test_an_object_that_folds_over_gets_two_sets_of_maps(caplog, command):
    images = ifft(coil_scan([80, 96]).acquired.kspace)
    folded = images[..., :72].clone()
    folded[..., :24] += images[..., 72:]
    sampled = mrirecon.undersample(as_scan(fft(folded)), "equispaced", R=2, acs=20)
    result = mrirecon.reconstruct(sampled.measured)
    assert result.details["map_sets"] == 2 and "larger than the field of view" not in caplog.text
    assert mrirecon.score(result.magnitude, sampled.reference).psnr > psnr(sampled, "cs_wavelet") + 5
    assert relative_error(result.image.abs(), result.magnitude) < 0.02
    np.save("folded.npy", sampled.measured.kspace.numpy())
    command("dataset=file dataset.path=folded.npy combine=sense")
    assert (
        stored(command.folder / "out", "folded")[0] - result.magnitude.numpy()
    ).min() > -0.02 * sampled.reference.max()


def test_the_layered_operator_has_its_adjoint():
    operator = SoftSenseOperator(CartesianFourier(random_complex(6, 7).real > 0), random_complex(2, 3, 6, 7, seed=1))
    image, kspace = random_complex(2, 6, 7, seed=2), random_complex(3, 6, 7, seed=3)
    assert relative_error(inner(operator.forward(image), kspace), inner(image, operator.adjoint(kspace))) < 1e-4


def test_refinement_finds_the_true_maps():
    images = ifft(coil_scan(48, coils=4).acquired.kspace)
    images = images / root_sum_of_squares(images).max()
    image = root_sum_of_squares(images) + 0j
    tilt = grid_coordinates(image.shape)[..., 1].float() * torch.tensor([0.2, -0.2, 0.1, -0.1])[:, None, None]
    wrong = images / image.abs().clamp_min(1e-9) + tilt
    wrong = wrong / root_sum_of_squares(wrong)
    data = DataTerm(mrirecon.undersample(as_scan(fft(images)), "equispaced", R=2, acs=8).measured)
    refinement, before = Jsense(wrong, noise=0.001), relative_error(wrong * image, images)
    for _ in range(4):
        maps, image = refinement.refine(data, image)
    assert relative_error(maps * image, images) < before / 3
    assert torch.allclose(root_sum_of_squares(maps), torch.ones(()), atol=1e-5)


def test_auto_refines_wrong_maps():
    sampled = mrirecon.undersample(coil_scan([48, 48], coils=4, noise=0.002), "equispaced", R=2, acs=8)
    true = sampled.coil_images / root_sum_of_squares(sampled.coil_images).clamp_min(1e-9)
    wrong = true + grid_coordinates((48, 48))[..., 1].float() * torch.tensor([0.2, -0.2, 0.1, -0.1])[:, None, None]
    measured = dataclasses.replace(sampled.measured, maps=wrong / root_sum_of_squares(wrong))
    sampled, settings = dataclasses.replace(sampled, measured=measured), {"safeguard": False, "steps": 10}
    assert psnr(sampled, "auto", **settings) > psnr(sampled, "auto", refine_maps=False, **settings) + 7


def test_the_gradient_through_the_physics_is_that_of_the_exact_solve():
    data = small_problem()
    estimate = Estimate.first(data, 0.02)
    image = estimate.image.clone().requires_grad_()
    direction, weights = random_complex(*image.shape), random_complex(2, *image.shape, seed=1)

    def value(at):
        return inner(torch.stack(_Pulls.apply(at, estimate, 60)), weights)

    value(image).backward()
    with torch.no_grad():  # the function is affine, so a whole step is exact
        assert relative_error(inner(image.grad, direction), value(image + direction) - value(image)) < 1e-3


def test_scans_in_a_batch_do_not_affect_each_other():
    prior = RecurrentPrior([8, 8]).requires_grad_(False)
    with seeded("weights"):
        for weight in prior.parameters():
            weight.normal_(std=0.1)
    first, second = (Estimate.first(small_problem(), noise) for noise in (0.01, 0.1))
    assert relative_error(advance(prior, [first, second], 3)[1].image, advance(prior, [second], 3)[0].image) < 1e-5


def test_the_progress_bar_ends_full():
    reports = []
    measured = mrirecon.undersample(demo_scan(48, noise=0.01), "golden", R=4).measured
    mrirecon.reconstruct(measured, progress=lambda done, total, _: reports.append((done, total)))
    assert [done for done, _ in reports] == list(range(1, reports[-1][1] + 1))
    assert all(done < total for done, total in reports[:-1])


def test_going_back_to_an_earlier_estimate_takes_the_refinement_back_too():
    class Worsening:
        errors = iter([3, 1, 2, 2])

        def error(self, coil_images):
            return next(self.errors)

    data, prior = small_problem(), RecurrentPrior([8]).requires_grad_(False)
    fits = [
        PriorFit(prior, Estimate.first(data, 0.01), Jsense(data.measured.maps, 0.01), False, silent) for _ in range(2)
    ]
    fits[0].run_while_better(Worsening(), 6, then=2)
    fits[0].go_on_with(fits[0].data, 2)
    fits[1].go_on_with(data, 4)
    assert fits[0].estimate.image.equal(fits[1].estimate.image)


@pytest.mark.parametrize(("sampling", "coils"), [("golden", 1), ("poisson", 4)])
@pytest.mark.slow
def test_two_views_are_better_than_one(sampling, coils):
    sampled = mrirecon.undersample(coil_scan(96, coils, noise=0.005), sampling, R=4)
    settings = {"safeguard": False, "steps": 14, "mixed_precision": False}
    assert psnr(sampled, "auto", **settings) > psnr(sampled, "auto", two_views=False, **settings)


def test_noise_that_a_filter_hides_at_the_edge_of_kspace_is_found():
    kspace = coil_scan([96, 96], coils=8).acquired.kspace
    kspace = kspace + 0.02 * ifft(kspace).abs().max() * random_complex(*kspace.shape)
    window = torch.sigmoid((0.95 - grid_coordinates((96, 96)).norm(dim=-1).float()) / 0.06)
    plain, filtered = (
        mrirecon.undersample(as_scan(values), "equispaced", R=4, acs=16) for values in (kspace, kspace * window)
    )
    assert mrirecon.reconstruct(plain.measured, strength=8, steps=2).details["noise_factor"] == 1
    result = mrirecon.reconstruct(filtered.measured)
    assert result.details["noise_factor"] > 1.5
    assert mrirecon.score(result.magnitude, filtered.reference).psnr > psnr(filtered, "auto", check_noise=False) + 1


@pytest.mark.parametrize(("sampling", "coils"), [("golden", 1), ("equispaced", 6)])
def test_the_error_map_has_the_order_and_size_of_the_true_error(sampling, coils):
    sampled = mrirecon.undersample(coil_scan(96, coils, noise=0.002), sampling, R=5)
    result = mrirecon.reconstruct(sampled.measured, error_map=True)
    expected, error = result.likely_error.numpy(), (result.magnitude - sampled.reference).abs().numpy()
    assert spearmanr(expected, error, axis=None)[0] > 0.25 and 0.4 < expected.mean() / error.mean() < 2.5


def test_a_prior_that_did_not_learn_its_errors_gives_no_map():
    measured = mrirecon.undersample(demo_scan(32), "golden", R=2).measured
    with pytest.raises(mrirecon.ConfigError, match=r"method\.prior=wide"):
        mrirecon.reconstruct(measured, prior="heads", error_map=True)
