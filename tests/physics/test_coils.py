import dataclasses
import logging

import numpy as np
import pytest
import torch
from helpers import as_scan, coil_scan, psnr, random_complex, relative_error, stored

import mrirecon
from mrirecon.core.method import Needs
from mrirecon.core.scan import Measurement
from mrirecon.core.settings import CoilSettings
from mrirecon.data.simulation import coil_maps as simulated_maps
from mrirecon.physics.coils import maps as coils
from mrirecon.physics.fourier import fft, ifft, resize, root_sum_of_squares
from mrirecon.physics.preparation import prepare


def alignment(maps, coil_images):
    """The share of the coil images' energy that the maps explain."""
    return float((maps.conj() * coil_images).sum(0).norm() / coil_images.norm()) ** 2


@pytest.mark.parametrize(
    ("sampling", "settings"),
    [("equispaced", {"acs": 24}), ("equispaced", {"R": 5, "acs": 10}), ("poisson", {"R": 4}), ("golden", {"R": 4})],
)
def test_maps_explain_the_coil_images(sampling, settings):
    sampled = mrirecon.undersample(coil_scan([95, 80]), sampling, **settings)
    maps = prepare(sampled.measured, CoilSettings(), Needs()).measured.maps
    assert alignment(maps, sampled.coil_images) > 0.998


def test_maps_in_3d():
    scan = coil_scan([20, 28, 24], coils=4, volume=True)
    sampled = mrirecon.undersample(scan, "equispaced", R=2, acs=12)
    assert alignment(prepare(sampled.measured, CoilSettings(), Needs()).measured.maps, sampled.coil_images) > 0.99


def test_maps_agree_with_sigpys_within_the_object():
    sampled = mrirecon.undersample(coil_scan(96, coils=4), "equispaced")
    ours, theirs = (
        coils.calibrate(sampled.measured, CoilSettings(name, 24, 6, 0.02)).maps for name in ("espirit", "sigpy")
    )
    overlap = (ours.conj() * theirs).sum(0).abs()[sampled.reference > 0.2 * sampled.reference.max()]
    assert overlap.min() > 0.999


def test_a_sweep_calibrates_once(tmp_path, monkeypatch):
    calls, espirit = [], coils.espirit
    monkeypatch.setattr(coils, "espirit", lambda *arguments: calls.append(1) or espirit(*arguments))
    scan, settings = coil_scan(96, noise=0.01), CoilSettings(width=24, cache=str(tmp_path))
    first, second = (prepare(mrirecon.undersample(scan, "equispaced", R=R).measured, settings, Needs()) for R in (3, 4))
    assert len(calls) == 1
    assert torch.equal(first.measured.maps, second.measured.maps)
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    again = prepare(mrirecon.undersample(scan, "equispaced").measured, settings, Needs())
    assert torch.equal(again.measured.maps, first.measured.maps)


def test_given_maps_are_used_whatever_their_scale():
    maps = simulated_maps(4, (48, 40), torch.Generator().manual_seed(0))
    image = ifft(coil_scan([48, 40], coils=1).acquired.kspace)
    sampled = mrirecon.undersample(as_scan(fft(maps * image), maps=maps * 1e4), "equispaced", R=2, acs=0)
    assert psnr(sampled, "sense", weight=0, noise_weight=0) > 80


def test_compression_keeps_the_image():
    sampled = mrirecon.undersample(coil_scan(coils=32), "equispaced", R=2, acs=16)
    whole, compressed = (mrirecon.reconstruct(sampled.measured, "sense", coils={"compress": n}) for n in (None, 8))
    assert len(compressed.maps) == 8
    assert relative_error(compressed.magnitude, whole.magnitude) < 0.01


@pytest.mark.parametrize("method", ["sense", "cs_wavelet", "grappa", "imjense"])
@pytest.mark.slow
def test_a_dead_coil_and_odd_sizes(method):
    kspace = coil_scan([47, 41]).acquired.kspace
    kspace[0] = 0
    sampled = mrirecon.undersample(as_scan(kspace), "equispaced", R=2, acs=12)
    assert psnr(sampled, method) > psnr(sampled, "zero_filled") + 6


def test_a_folded_object_draws_a_warning_and_a_normal_one_does_not(caplog):
    kspace = coil_scan([96, 96]).acquired.kspace
    with caplog.at_level(logging.WARNING):
        mrirecon.reconstruct(mrirecon.undersample(as_scan(kspace), "equispaced", R=2).measured, "sense")
        assert not caplog.text
        images = ifft(kspace)
        folded = images[..., 18:-18].clone()
        folded[..., -18:] += images[..., :18]
        folded[..., :18] += images[..., -18:]
        mrirecon.reconstruct(mrirecon.undersample(as_scan(fft(folded)), "equispaced", R=2).measured, "sense")
    assert "larger than the field of view" in caplog.text


@pytest.mark.parametrize("coil_count", [3, 8])
def test_noise_neither_spoils_the_maps_nor_looks_like_folding(coil_count, caplog):
    clean, noisy = (
        mrirecon.undersample(coil_scan(96, coil_count, noise=noise), "equispaced", R=2) for noise in (0, 0.08)
    )
    first, second = (mrirecon.reconstruct(item.measured, "sense", iterations=1).maps for item in (clean, noisy))
    assert (first.conj() * second).sum(0).abs()[clean.reference > 0.3 * clean.reference.max()].mean() > 0.99
    assert "field of view" not in caplog.text


def test_separate_calibration_lines_serve_maps_and_grappa():
    scan = coil_scan()
    sampled = mrirecon.undersample(scan, "equispaced", R=2, acs=0)
    lines = torch.zeros_like(scan.acquired.kspace)
    lines[..., 18:38] = 3 * scan.acquired.kspace[..., 18:38]
    sampled = dataclasses.replace(sampled, measured=dataclasses.replace(sampled.measured, calibration=lines))
    assert min(psnr(sampled, "sense"), psnr(sampled, "grappa", weight=1e-4, noise_weight=0)) > 35


def test_sense_agrees_with_sigpy():
    from sigpy.mri.app import SenseRecon

    measured = mrirecon.undersample(coil_scan(noise=0.01), "equispaced", R=3, acs=16).measured
    ours = mrirecon.reconstruct(measured, "sense", weight=0.01, noise_weight=0, iterations=80, keep_measured=False)
    theirs = SenseRecon(measured.kspace.numpy(), ours.maps.numpy(), lamda=0.01, max_iter=80, show_pbar=False).run()
    assert relative_error(ours.image, theirs) < 1e-4


@pytest.mark.parametrize(("rate", "window"), [(2, 5), (3, 5), (4, 7)])
@pytest.mark.parametrize(("lines", "tolerance"), [(96, 1e-3), (24, 2e-2)])
def test_grappa_agrees_with_pygrappa(rate, window, lines, tolerance):
    """pygrappa treats the edges of k-space and of the calibration region differently. A taper mutes the former."""
    from pygrappa import grappa

    scan = as_scan(coil_scan([64, 96], coils=4).acquired.kspace * torch.outer(*map(torch.hann_window, (64, 96))))
    measured = mrirecon.undersample(scan, "equispaced", R=rate, acs=0).measured
    block = resize(scan.acquired.kspace, (64, lines))
    filled = grappa(measured.kspace.cdouble().numpy(), block.cdouble().numpy(), (5, window), coil_axis=0, lamda=0.01)
    measured = dataclasses.replace(measured, calibration=resize(block, (64, 96)))
    ours = mrirecon.reconstruct(measured, "grappa", window=window, weight=0.01, noise_weight=0)
    error = relative_error(ours.magnitude, root_sum_of_squares(ifft(torch.from_numpy(filled))))
    assert error < tolerance


@pytest.mark.parametrize("method", ["grappa", "raki", "residual_raki"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.slow
def test_kspace_interpolation_removes_aliasing_along_either_axis(method, transposed):
    sampled = mrirecon.undersample(coil_scan([48, 53], coils=4), "equispaced", R=3, acs=16)
    if transposed:
        turned = Measurement(sampled.measured.kspace.mT, (53, 48), sampled.measured.mask.T)
        sampled = dataclasses.replace(sampled, measured=turned, reference=sampled.reference.T)
    assert psnr(sampled, method) > psnr(sampled, "zero_filled") + 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("method=sense acs=0", "Raise acs."),
        ("method=grappa R=4 acs=2", "at least 5 lines"),
        ("method=raki R=4 acs=6", "at least 9 lines"),
        ("method=grappa sampling=random_lines acs=6", "needs equispaced lines"),
        ("method=raki sampling=equispaced_fraction acs=6 R=3 dataset.image_size=96", "needs equispaced lines"),
        ("method=residual_raki sampling=poisson R=4 acs=12", "needs equispaced lines"),
        ("method=grappa dataset.coils=1", "needs several coils"),
        ("method=sense sampling=random_lines R=8 acs=24", "acs is too large for R=8"),
        ("method=sense sampling=poisson R=8 acs=24", "acs is too large for R=8"),
        ("method=sense acs=400", "whole number of lines up to 41"),
        ("method=sense R=2.5", "needs a whole R"),
    ],
)
def test_what_a_method_lacks_is_named(command, line, message):
    assert message in command.error(line)


def test_one_coil_combination_for_result_and_reference(command):
    rss = command("method=grappa R=2 acs=16 dataset.noise=0.03 output=rss")
    sense = command("method=grappa R=2 acs=16 dataset.noise=0.03 combine=sense output=sense")
    assert (rss["combine"], sense["combine"]) == ("rss", "sense")
    assert (stored(command.folder / "sense") <= stored(command.folder / "rss") * 1.0001).all()
    assert not np.array_equal(*(stored(command.folder / name, key="reference") for name in ("rss", "sense")))


def test_maps_that_are_not_finite_are_refused():
    scan = as_scan(random_complex(2, 8, 8), maps=torch.full((2, 8, 8), torch.nan + 0j))
    with pytest.raises(mrirecon.ReconstructionError, match=r"coils\.maps=espirit"):
        mrirecon.reconstruct(scan.acquired, "sense")
