"""Noise, spikes, partial Fourier, the centre of k-space and shared calibration; and that clean scans are left alone."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from helpers import relative_error, stored
from imperfect import coil_images, comb, errors, findings, fourier_sum, noise, off_grid, on_grid, save, spokes

import mrirecon
from mrirecon.config.options import shipped_options
from mrirecon.corrections.spikes import find_spikes
from mrirecon.experiments.definition import load_experiment
from mrirecon.physics.fourier import fft, ifft, resize, root_sum_of_squares

SEEDS = range(3)


@pytest.mark.parametrize("seed", range(6))
def test_nothing_fires_on_clean_scans(seed):
    settings = {"coils": (1, 4, 8)[seed % 3], "noise": 0.01 * (seed > 2), "phase": True, "slices": 5 * seed + 3}
    scan = next(mrirecon.load(("demo", "phantom")[seed % 2], image_size=64, **settings))
    for sampling, R in [
        ("acquired", 1),
        ("poisson", 4),
        ("equispaced", 3),
        ("random_lines", 3),
        ("golden", 5),
        ("spiral", 2),
    ]:
        measured = mrirecon.undersample(scan, sampling, R=R, acs=10, seed=seed).measured
        assert not findings(replace(measured, exact_trajectory=False))


def test_no_fold_is_claimed_for_a_narrow_calibration(command):
    command("method=sense dataset.image_size=96 dataset.coils=4 sampling=poisson R=6 acs=12")
    assert "folds over" not in command.printed


@pytest.mark.parametrize("seed", SEEDS)
def test_a_noisy_coil_is_turned_down_and_the_brightness_kept(seed):
    images = coil_images(seed, coils=8)
    kspace = fft(images) + noise(images, 0.004 * images.abs().max(), seed)
    kspace[2 * seed] += noise(images[0], (0.1 + 0.1 * seed) * images.abs().max(), 9)
    measured = on_grid(kspace, comb(64))
    assert f"Coil {2 * seed} has" in findings(measured)["noise"].text
    before, after = errors(measured, images, "noise")
    assert after < 0.05 and before > 2 * after


@pytest.mark.parametrize("seed", SEEDS)
def test_correlated_noise_is_whitened(seed):
    images = coil_images(seed, coils=8)
    common = noise(images[0], 0.1 * images.abs().max(), seed) * torch.exp(1j * torch.arange(8) * seed)[:, None, None]
    measured = on_grid(fft(images) + common + noise(images, 0.01 * images.abs().max(), 9), comb(64))
    before, after = errors(measured, images, "noise")
    assert before > 1.5 * after


@pytest.mark.parametrize("compress", [None, 3])
def test_a_noise_scan_changes_neither_the_brightness_nor_the_maps(compress):
    images = coil_images()
    measured = replace(on_grid(fft(images)), noise_covariance=torch.diag(torch.tensor([1, 100, 0.1, 4])))
    plain, whitened = (
        mrirecon.reconstruct(measured, "sense", correct={"noise": on}, coils={"compress": compress})
        for on in (False, None)
    )
    assert 0 < relative_error(whitened.magnitude, plain.magnitude) < (0.3 if compress else 0.04)
    inside = plain.magnitude > 0.3 * plain.magnitude.max()
    assert compress or relative_error(whitened.maps[:, inside], plain.maps[:, inside]) < 0.05


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_spikes_are_found_and_left_out(seed, method):
    random, clean = np.random.default_rng(seed), on_grid(fft(coil_images(seed)), comb(64))
    kspace, places = clean.kspace.clone(), [(random.integers(20), 2 * random.integers(32)), (40, 26 + seed)]
    for (y, x), height in zip(places, (3, 0.4), strict=True):
        kspace[:, y, x] += height * kspace.abs().amax((1, 2))
    spoiled = replace(clean, kspace=kspace)
    assert all(find_spikes(spoiled)[place] for place in places)
    before, after = errors(spoiled, coil_images(seed), "spikes", method)
    assert after < 1.3 * errors(clean, coil_images(seed), "spikes", method)[0] + 0.005 and before > 5 * after


def test_a_spike_on_a_spoke():
    kspace, points = fourier_sum(coil_images(), spokes(55, 64)), spokes(55, 64)
    clean, _ = errors(off_grid(kspace, points, 64), coil_images(), "spikes")
    kspace[:, 7, 100] += kspace.abs().amax((1, 2))
    before, after = errors(off_grid(kspace, points, 64), coil_images(), "spikes")
    assert after == pytest.approx(clean, rel=0.03) and before > 2 * after


def test_the_peaks_of_a_periodic_object_are_no_spikes():
    stripes = (2 + torch.cos(torch.arange(64) * 2 * torch.pi * 11 / 64)).expand(1, 64, 64)
    assert not find_spikes(on_grid(fft(stripes + 0j) + noise(stripes + 0j, 0.01))).any()


@pytest.mark.parametrize(
    ("seed", "axis", "kept"), [(0, 2, slice(24, None)), (1, 1, slice(None, 44)), (2, 2, slice(16, None))]
)
@pytest.mark.parametrize("padded", [True, False])
def test_the_missing_side_is_recovered(command, seed, axis, kept, padded):
    images, index = coil_images(seed), (slice(None),) * axis + (kept,)
    zero_filled = torch.zeros_like(images)
    zero_filled[index] = fft(images)[index]
    command(f"{save('a.npy', zero_filled if padded else zero_filled[index])} method=sense")
    truth = root_sum_of_squares(images)
    assert relative_error(stored(command.folder / "out", "a")[0], truth) < 0.5 * relative_error(
        root_sum_of_squares(ifft(zero_filled)), truth
    )


def test_nothing_is_recovered_under_a_rough_phase_or_by_zero_filling():
    images, kept = coil_images(), (torch.arange(64) >= 24).expand(64, 64)
    for method, phase in (("sense", noise(images[0], 1).sgn()), ("zero_filled", 1)):
        measured = replace(on_grid(fft(images * phase), kept), extent=kept)
        before, after = errors(measured, images, "partial_fourier", method)
        assert before == after


@pytest.mark.parametrize("shift", [(0, 9), (-12, 0), (7, -8)])
def test_k_space_is_centred_on_its_peak(shift):
    measured = on_grid(fft(coil_images()), comb(64, acs=12))
    moved = replace(measured, kspace=measured.kspace.roll(shift, (1, 2)), mask=measured.mask.roll(shift, (0, 1)))
    first, second = (mrirecon.reconstruct(item, "sense") for item in (measured, moved))
    assert second.details["corrections"] == "centre" and relative_error(second.magnitude, first.magnitude) < 0.02


def test_calibration_lines_beside_the_centre_are_used():
    measured = on_grid(fft(coil_images()), comb(64).roll(10))
    assert relative_error(mrirecon.reconstruct(measured, "sense").magnitude, root_sum_of_squares(coil_images())) < 0.1
    with pytest.raises(mrirecon.ReconstructionError):
        mrirecon.reconstruct(measured, "sense", correct={"centre": False})


@pytest.mark.parametrize(("seed", "axis"), [(0, 1), (1, 2)])
def test_a_split_image_draws_a_warning_whose_override_mends_it(command, seed, axis):
    images = coil_images(seed)
    scan = f"{save('a.npy', fft(images.roll(32, axis)))} method=zero_filled"
    command(scan)
    (override,) = shlex.split(command.printed.partition("If it is, add ")[2].splitlines()[0])
    command(f"{scan} {override} output=whole")
    assert "split" not in command.printed
    assert relative_error(stored(command.folder / "whole", "a")[0], root_sum_of_squares(images)) < 1e-4


@pytest.mark.parametrize("step", [2, 3])
def test_interleaved_frames_share_their_calibration(command, step):
    slices = torch.stack([coil_images(0, coils=8), coil_images(4, coils=8).flip(0)])
    frames = torch.stack([fft(slices) * (torch.arange(64) % step == frame) for frame in range(step)])
    line = (
        f"{save('a.npy', frames)} dataset.axes=[frame,slice,coil,y,x] dataset.centred=both dataset.frame=1 method=sense"
    )
    command(line)
    assert relative_error(stored(command.folder / "out", "a"), root_sum_of_squares(slices.transpose(0, 1))) < 0.05
    assert "centre" in command.error(f"{line} correct.shared_calibration=false output=alone")


def test_the_papers_experiments_are_not_corrected():
    assert all(load_experiment(name).settings["correct.auto"] is False for name in shipped_options("experiment"))


def test_a_run_from_before_the_corrections_is_still_its_commands_own(command):
    line = f"{save('a.npy', fft(coil_images()))} method=zero_filled"
    before = command(f"{line} correct.auto=false")
    assert "other settings" in command.error(line)
    path = command.folder / "out/config.yaml"
    path.write_text(
        yaml.safe_dump({key: value for key, value in yaml.safe_load(path.read_text()).items() if key != "correct"})
    )
    assert "other settings" in command.error(line)
    record = command.folder / "out/run.json"
    record.write_text(record.read_text().replace('"format_version": 2', '"format_version": 1'))
    assert command(line) == before and "begun without corrections" in command.printed


@pytest.mark.parametrize(("seed", "height"), [(0, 0.5), (1, 3), (2, 20)])
def test_a_spike_between_two_samples_goes_with_its_ringing(seed, height):
    """As when the readout's oversampling was removed."""
    images = coil_images(seed)
    wide = fft(resize(images, (128, 64)))
    wide[:, 31 + 8 * seed, 10] += height * wide.abs().amax((1, 2))
    before, after = errors(on_grid(fft(resize(ifft(wide), (64, 64))), comb(64)), images, "spikes")
    assert after < 1.2 * errors(on_grid(fft(images), comb(64)), images, "spikes")[0] + 0.005 and before > 3 * after


def test_a_spike_in_separate_calibration_lines():
    kspace = fft(coil_images())
    clean = replace(on_grid(kspace, comb(64, acs=0)), calibration=kspace * (torch.arange(64) - 32).abs().lt(10))
    spoiled = clean.calibration.clone()
    spoiled[:, 41, 26] += kspace.abs().amax((1, 2))
    before, after = errors(replace(clean, calibration=spoiled), coil_images(), "spikes", "grappa")
    assert after < 1.3 * errors(clean, coil_images(), "spikes", "grappa")[0] and before > 2 * after


@pytest.mark.parametrize("place", [(0, 0), (5, 33), (63, 20)])
def test_a_spike_that_outshines_the_centre_is_not_taken_for_it(command, place):
    kspace = fft(coil_images())
    kspace[(slice(None), *place)] += 20 * kspace.abs().amax((1, 2))
    command(f"{save('a.npy', kspace)} method=zero_filled")
    assert relative_error(stored(command.folder / "out", "a")[0], root_sum_of_squares(coil_images())) < 0.02


def test_spokes_are_simulated_from_a_scan_without_its_spikes(command):
    kspace = fft(coil_images())
    clean = command(f"{save('a.npy', kspace)} method=sense sampling=golden R=2")["psnr"]
    kspace[:, 20, 41] += kspace.abs().amax((1, 2))
    assert command(f"{save('b.npy', kspace)} method=sense sampling=golden R=2 output=b")["psnr"] > clean - 0.5


def test_compressing_after_whitening_keeps_the_brightness():
    images = coil_images(coils=8)
    kspace = fft(images) + noise(images, 0.004 * images.abs().max())
    kspace[3] += noise(images[0], 0.1 * images.abs().max(), 9)
    assert errors(on_grid(kspace, comb(64)), images, "noise", coils={"compress": 5})[1] < 0.08


def test_auto_unfolds_lines_that_have_no_centre_block():
    images = coil_images(coils=8)
    kspace = fft(images) + noise(images, 0.002 * images.abs().max())
    calibration = kspace * (torch.arange(64) - 32).abs().lt(10)
    measured = replace(on_grid(kspace, torch.arange(64) % 4 == 1), calibration=calibration)
    auto, sensing = (mrirecon.reconstruct(measured, name).magnitude for name in ("auto", "cs_wavelet"))
    assert relative_error(auto, root_sum_of_squares(images)) < relative_error(sensing, root_sum_of_squares(images))


def test_corrections_are_given_to_the_api_as_keys():
    with pytest.raises(mrirecon.ConfigError, match=r"correct=\{'auto': False\}"):
        mrirecon.reconstruct(on_grid(fft(coil_images())), "sense", correct=False)
