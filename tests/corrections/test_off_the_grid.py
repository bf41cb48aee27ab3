"""Gradient delays, the field of view, and readouts of any shape."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import coil_scan, relative_error, stored
from imperfect import GOLDEN, coil_images, errors, findings, fourier_sum, late, noise, off_grid, save, spokes

import mrirecon
from mrirecon.cli.main import main
from mrirecon.corrections.gradient_delays import estimate_delays
from mrirecon.fitting.rendering import RayRenderer
from mrirecon.physics.fourier import crop_like_fastmri, fft, resize, root_sum_of_squares
from mrirecon.physics.holdout import hold_out
from mrirecon.physics.noise import noise_level
from mrirecon.sampling.spiral import Spiral

BY_ANGLES = "dataset.axes=[coil,spoke,sample] dataset.angle_step=golden dataset.oversampling=2"


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize(
    ("seed", "count", "step"), [(0, 55, GOLDEN), (1, 9, GOLDEN), (2, 24, math.pi / 24), (3, 15, 2 * math.pi / 15)]
)
def test_delays_are_found_within_a_twentieth_of_a_sample(seed, count, step, coils):
    random, points = np.random.default_rng(seed), spokes(count, 64, step)
    delays, phases = random.uniform(-1, 1, (2, 2)) * [[2.5, 0.3], [0.3, 2.5]], random.uniform(-0.3, 0.3, 2)
    kspace = fourier_sum(coil_images(seed)[:coils], late(points, delays))
    kspace = kspace * torch.exp(2j * ((points[:, 1] - points[:, 0]) @ torch.tensor(phases)))[:, None].to(kspace)
    found = estimate_delays(off_grid(kspace + noise(kspace, 1e-4 * kspace.abs().max()), points, 64))
    assert found.evident and np.abs(found.matrix.numpy() - delays).max() < 0.05
    assert np.abs(found.phases.numpy() - phases).max() < 0.05


def test_delays_in_three_dimensions():
    random = np.random.default_rng(0)
    directions = torch.nn.functional.normalize(torch.tensor(random.normal(size=(90, 1, 3))), dim=-1)
    points, delays = directions * (torch.arange(32) / 2 - 8)[:, None], np.diag([1.0, -0.5, 0.3]) + 0.1
    images = resize(torch.tensor(random.random((2, 10, 12, 8))), (16, 16, 16))
    found = estimate_delays(off_grid(fourier_sum(images, late(points, delays)), points, 16))
    assert np.abs(found.matrix.numpy() - delays).max() < 0.05


def test_correcting_delays_gives_the_image_of_the_true_positions():
    points, images = spokes(55, 64), coil_images()
    true = late(points, [[1.2, 0.1], [0.1, -0.6]])
    before, after = errors(off_grid(fourier_sum(images, true), points, 64), images, "delays")
    known, _ = errors(off_grid(fourier_sum(images, true), true, 64), images, "delays")
    assert after == pytest.approx(known, rel=0.02) and before > 2 * after


def test_findings_are_printed_recorded_and_inspected_and_a_stated_delay_wins(command, capsys):
    scan = save("a.npy", fourier_sum(coil_images(), late(spokes(34, 64), np.diag([1.2, 0.6]))))
    metrics = command(f"{scan} {BY_ANGLES} method=zero_filled")
    (text,) = metrics["corrections"]["a"]
    assert "[1.20 0.00; 0.00 0.60]" in text and text in command.printed
    (row,) = csv.DictReader((command.folder / "out/metrics.csv").read_text().splitlines())
    assert row["corrections"] == "delays" and float(row["delay_xx"]) == pytest.approx(0.6, abs=0.01)
    assert main(["inspect", "a.npy", *BY_ANGLES.split()]) == 0 and text in capsys.readouterr().out
    for number, words in enumerate(("dataset.delay=0", "correct.delays=false", "correct.auto=false")):
        assert not command(f"{scan} {BY_ANGLES} method=zero_filled {words} output=o{number}")["corrections"]


def test_the_reference_is_corrected_alike_and_dropped_spokes_change_nothing(command):
    images = coil_images()
    kspace = fourier_sum(images, late(spokes(144, 64), np.diag([1.2, 0.6])))
    line = f"{BY_ANGLES} method=sense sampling=acquired R=4 dataset.domain=kspace"
    command(f"{save('a.npy', kspace)} {line}")
    assert relative_error(stored(command.folder / "out", "a", "reference")[0], root_sum_of_squares(images)) < 0.08
    kspace[:, 36:] = kspace[:, 36:].roll(3, -1)
    command(f"{save('a.npy', kspace)} {line} output=other")
    assert np.array_equal(stored(command.folder / "out", "a"), stored(command.folder / "other", "a"))


def test_rays_follow_delayed_spokes():
    def blob(places):
        return torch.exp(-(places - 0.1).square().sum(-1) / 0.05) + 0j

    grid = torch.stack(torch.meshgrid(*[torch.arange(32) / 16 - 1] * 2, indexing="ij"), -1)
    points = late(spokes(5, 32), [[1.5, 0.4], [0.4, -1.0]])
    renderer = RayRenderer(off_grid(fourier_sum(blob(grid)[None], points), points, 32))
    assert (
        relative_error(renderer.render(blob, torch.arange(5 * 64), jitter=False), renderer.projections.flatten()) < 0.01
    )


@pytest.mark.parametrize(("seed", "size"), [(0, 40), (1, 42), (2, 36)])
def test_an_object_beyond_the_field_of_view_is_held_and_cropped(seed, size):
    images, points = coil_images(seed), spokes(70, size)
    kspace = fourier_sum(images, points * 64 / size) * 64 / size
    before, after = errors(off_grid(kspace, points, size), resize(images, (size, size)), "field_of_view")
    assert after < 0.07 and before > 2 * after


def test_a_spiral_shows_an_object_beyond_its_field_of_view():
    points = Spiral(R=1, arms=6).trajectory((64, 64))
    kspace = fourier_sum(coil_images(), points)
    assert not findings(off_grid(kspace, points, 64))
    assert findings(off_grid(kspace, points * 40 / 64, 40))["field_of_view"].values["grid_factor"] >= 1.4


@pytest.mark.parametrize(
    ("R", "arms", "density"), [(1, 8, "uniform"), (3, 3, "variable"), (2, 1, "uniform"), (6, 5, "variable")]
)
def test_spirals_have_the_rate_that_was_asked_for(R, arms, density):
    sampled = mrirecon.undersample(coil_scan(64, 2), "spiral", R=R, arms=arms, density=density)
    measured = sampled.measured
    assert len(measured.trajectory) == arms and measured.acceleration == pytest.approx(R, rel=0.03)
    assert relative_error(measured.kspace, fourier_sum(sampled.coil_images, measured.trajectory)) < 1e-4


def test_three_arms_are_reconstructed_with_pieces_held_out(command):
    sampled = mrirecon.undersample(coil_scan(64, 4, noise=0.02), "spiral", R=2, arms=3)
    measured, level = sampled.measured, 0.02 * 2**0.5 * float(sampled.reference.max())
    assert noise_level(replace(measured, kspace=measured.kspace[:1])) == pytest.approx(level, rel=0.3)
    parts = hold_out(measured)
    points = torch.cat([parts.kept.trajectory, parts.held.trajectory], 1).flatten(0, 1)
    assert len(points) == measured.kspace[0].numel() and points.unique(dim=0).equal(
        measured.trajectory.flatten(0, 1).unique(dim=0)
    )
    np.save("k.npy", measured.trajectory)
    line = "dataset.trajectory=k.npy dataset.trajectory_units=cycles_per_fov dataset.image_size=64"
    assert command(f"{save('a.npy', measured.kspace)} {line}")["achieved_R"] == pytest.approx(2, rel=0.03)
    assert "unchecked" not in command.printed
    assert (
        mrirecon.score(
            crop_like_fastmri(torch.tensor(stored(command.folder / "out", "a")[0]), sampled.reference.shape),
            sampled.reference,
        ).psnr
        > 27
    )


def test_centre_out_spokes_are_told_by_their_echo(command):
    images, points = coil_images(), spokes(201, 64, 2 * math.pi / 201)[:, 64:]
    line = f"dataset.axes=[coil,spoke,sample] dataset.angle_step={360 / 201} dataset.oversampling=2 method=sense"
    assert command(f"{save('a.npy', fourier_sum(images, points))} {line}")["achieved_R"] == pytest.approx(1, rel=0.01)
    assert relative_error(stored(command.folder / "out", "a")[0], root_sum_of_squares(images)) < 0.08


def test_a_delayed_stack_is_solved_plane_by_plane():
    planes, points = torch.stack([coil_images(seed, 32, 2) for seed in range(4)], 1), spokes(25, 32)
    partitions = [fourier_sum(item, late(points, np.eye(2))) for item in fft(planes, (1,)).unbind(1)]
    stack = torch.cat([torch.nn.functional.pad(points, (1, 0), value=kz) for kz in range(-2, 2)])
    measured = mrirecon.Measurement(torch.cat(partitions, 1), (4, 32, 32), trajectory=stack.float(), crop=(2, 32, 32))
    result = mrirecon.reconstruct(measured, "sense")
    assert result.details["corrections"] == "delays planes"
    for plane in (1, 2):
        alone = mrirecon.reconstruct(
            off_grid(fourier_sum(planes[:, plane], late(points, np.eye(2))), points, 32), "sense"
        )
        assert relative_error(result.magnitude[plane - 1], alone.magnitude) < 0.01


def test_delays_of_an_asymmetric_echo():
    points, delays = spokes(55, 64)[:, 52:], np.diag([1.2, 0.6])
    found = estimate_delays(off_grid(fourier_sum(coil_images(), late(points, delays)), points, 64))
    assert found.evident and np.abs(found.matrix.numpy() - delays).max() < 0.05


def test_echoes_that_are_too_far_out_are_named_and_left():
    points = spokes(55, 64)
    found = findings(off_grid(fourier_sum(coil_images(), late(points, 11 * np.eye(2))), points, 64))
    assert "dataset.delay" in found["delays"].text and not found["delays"].values


def test_noise_alone_has_neither_delays_nor_a_width():
    points = spokes(55, 64)
    assert not findings(off_grid(noise(torch.zeros(4, 55, 128) + 0j, 1), points, 64))


def test_very_noisy_spokes_still_give_coil_maps():
    images, points = coil_images(coils=8), spokes(55, 64)
    kspace = fourier_sum(images, points)
    measured = off_grid(kspace + noise(kspace, 0.3 * images.abs().max()), points, 64)
    known = replace(measured, maps=mrirecon.reconstruct(off_grid(kspace, points, 64), "sense").maps)
    estimated, best = (errors(item, images, "noise", "cs_wavelet")[0] for item in (measured, known))
    assert not findings(measured) and estimated < 1.2 * best


@pytest.mark.parametrize("kind", ["spokes", "spiral"])
def test_a_stated_delay_moves_a_stored_trajectory(command, kind):
    fine = spokes(55, 64, oversampling=4) if kind == "spokes" else Spiral(R=1, arms=6).trajectory((64, 64))
    nominal, true = fine[:, 1::2], fine[:, ::2][:, : fine.shape[1] // 2]
    np.save("k.npy", nominal), np.save("true.npy", true)
    line = f"{save('a.npy', fourier_sum(coil_images(), true))} method=sense dataset.image_size=64"
    line += " dataset.trajectory_units=cycles_per_fov"
    for name, words in {"known": "true.npy", "stated": "k.npy dataset.delay=0.5", "none": "k.npy"}.items():
        command(f"{line} correct.auto=false dataset.trajectory={words} output={name}")
    known, stated, none = (stored(command.folder / name, "a") for name in ("known", "stated", "none"))
    assert relative_error(stated, known) < 0.25 * relative_error(none, known)
