"""Held-out samples: the split, the error and the weight that it chooses."""

import csv
import dataclasses

import pytest
import torch
from helpers import blank_pictures, coil_scan, demo_scan, psnr, relative_error, stored  # noqa: F401

import mrirecon
from mrirecon.core.method import Needs
from mrirecon.core.progress import silent
from mrirecon.core.scan import Reconstruction
from mrirecon.physics.holdout import best_octaves, hold_out, hold_out_lines
from mrirecon.pipeline.holdout import Validated

SCAN_SPECIFIC = (
    "auto sense cs_tv cs_wavelet siren imjense inr infusion grappa raki residual_raki nerf_radial kspace_inr"
)


@pytest.mark.parametrize("sampling", ["equispaced", "random_lines", "poisson"])
def test_cartesian_samples_are_parted_and_the_centre_stays(sampling):
    measured = mrirecon.undersample(coil_scan(96, coils=2), sampling, R=3, acs=12).measured
    holdout = hold_out(measured)
    kept, held = holdout.kept, holdout.held
    assert torch.equal(kept.mask ^ held.mask, measured.mask) and not (kept.mask & held.mask).any()
    assert (
        torch.equal(kept.kspace + held.kspace * holdout.emphasis, measured.kspace)
        and not kept.kspace[:, held.mask].any()
    )
    assert 0.08 < held.mask.sum() / measured.mask.sum() < 0.2
    rows, columns = (slice(size // 2 - 5, size // 2 + 5) for size in measured.shape)
    assert kept.mask[rows, columns].all()


def test_whole_spokes_are_held_out():
    measured = mrirecon.undersample(demo_scan(64), "golden", R=2).measured
    holdout = hold_out(measured)
    ends = torch.cat([part.trajectory[:, 0] for part in (holdout.kept, holdout.held)])
    assert len(holdout.held.trajectory) == 5
    assert sorted(ends.tolist()) == sorted(measured.trajectory[:, 0].tolist())


def test_grappa_keeps_its_comb():
    measured = mrirecon.undersample(coil_scan([48, 48]), "equispaced", R=3, acs=16).measured
    assert hold_out_lines(measured, "grappa").held.mask.any(0).nonzero().flatten().tolist() == [16, 31]


@pytest.mark.parametrize("sampling", ["golden", "poisson"])
def test_the_error_is_0_for_the_truth_and_1_for_nothing(sampling):
    sampled = mrirecon.undersample(coil_scan(48, coils=2), sampling, R=2)
    holdout = hold_out(sampled.measured)
    assert holdout.error(sampled.coil_images) < 2e-3
    assert holdout.error(0 * sampled.coil_images) == pytest.approx(1)


def test_trials_never_see_the_held_samples_and_the_result_sees_all():
    measured, seen = mrirecon.undersample(demo_scan(), "poisson", R=2, acs=8).measured, []

    @dataclasses.dataclass(frozen=True)
    class Spy:
        needs = Needs(weights=("weight",))
        weight: float

        def reconstruct(self, given, progress):
            seen.append(given)
            return Reconstruction(torch.zeros(given.shape) + 0j)

    Validated("spy", Spy(1), tune=True, seed=0).reconstruct(measured, silent)
    *trials, last = seen
    held = hold_out(measured, seed=1).held.mask
    assert last is measured and len(trials) == 3
    assert not any(trial.kspace[:, held].any() or trial.mask[held].any() for trial in trials)


@pytest.mark.parametrize(("lowest", "found"), [(-3.3, -3.3), (0.2, 0.2), (4.6, 4.6), (40, 7)])
def test_the_search_finds_the_foot_of_a_parabola(lowest, found):
    assert best_octaves(lambda octaves: 1 + (octaves - lowest) ** 2)[0] == pytest.approx(found)


@pytest.mark.parametrize("start", [0.0003, 0.1])
@pytest.mark.parametrize("sampling", ["golden", "equispaced"])
@pytest.mark.slow
def test_the_chosen_weight_is_near_the_best_from_any_start(sampling, start):
    sampled = mrirecon.undersample(coil_scan(64, coils=4, noise=0.015), sampling, R=3)
    fixed = {"noise_weight": 0, "iterations": 40}
    best = max(psnr(sampled, "cs_wavelet", weight=0.001 * 2**octave, **fixed) for octave in range(6))
    assert psnr(sampled, "cs_wavelet", weight=start, **fixed) < best - 1
    assert psnr(sampled, "cs_wavelet", weight=start, holdout="tune", **fixed) > best - 0.5


@pytest.mark.parametrize("method", SCAN_SPECIFIC.split())
def test_every_scan_specific_method_is_scored_and_if_it_has_a_weight_tuned(command, method, monkeypatch):
    monkeypatch.setattr("mrirecon.runs.volumes.save_curves", lambda *_: None)
    monkeypatch.setattr("mrirecon.physics.holdout._MOST_OCTAVES", 1)
    sampling = "sampling=golden" if method in ("nerf_radial", "kspace_inr") else "sampling=equispaced acs=12"
    brief = "" if method in ("sense", "cs_tv", "cs_wavelet", "grappa") else "method.steps=2"
    brief += " method.weight=0.004" * (method == "nerf_radial")
    line = f"method={method} {sampling} R=2 dataset.coils=3 dataset.image_size=32 {brief}"
    if method in ("raki", "residual_raki", "kspace_inr"):
        assert "no regularisation weight" in command.error(f"{line} holdout=tune")
        assert command(f"{line} holdout=score")["holdout_error"] > 0
    else:
        assert command(f"{line} holdout=tune")["holdout_error"] > 0
        (row,) = csv.DictReader((command.folder / "out/metrics.csv").read_text().splitlines())
        assert 0.5 <= float(row["weight_factor"]) <= 2


@pytest.mark.parametrize(("method", "sampling"), [("zero_filled", "golden"), ("cs_tv", "poisson")])
def test_the_score_is_the_error_of_a_fit_to_the_other_samples(method, sampling):
    measured = mrirecon.undersample(demo_scan([48, 48]), sampling, R=2).measured
    holdout = hold_out(measured, seed=1)
    expected = holdout.error(mrirecon.reconstruct(holdout.kept, method).image[None])
    found = mrirecon.reconstruct(measured, method, holdout="score").details["holdout_error"]
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("method", "weights", "settings"),
    [
        ("cs_tv", {"weight": 0.1, "noise_weight": 5}, {"iterations": 10}),
        ("infusion", {"prior_weight": 0.01}, {"network": "pixels", "steps": 6}),
        ("inr", {"wavelet_weight": 0.3}, {"wavelet_noise_weight": 0, "network": "pixels", "steps": 20, "ensemble": 2}),
    ],
)
def test_a_tuned_result_is_that_of_the_weights_times_the_reported_factor(method, weights, settings, monkeypatch):
    monkeypatch.setattr("mrirecon.physics.holdout._MOST_OCTAVES", 1)
    measured = mrirecon.undersample(demo_scan([32, 32], noise=0.01), "poisson", R=2, acs=8).measured
    tuned = mrirecon.reconstruct(measured, method, holdout="tune", **weights, **settings)
    factor = tuned.details["weight_factor"]
    scaled = {key: factor * weight for key, weight in weights.items()}
    assert factor in (0.5, 2)
    assert relative_error(tuned.image, mrirecon.reconstruct(measured, method, **scaled, **settings).image) < 1e-5


def test_scoring_leaves_the_image_as_it_is(command):
    line = "method=imjense acs=12 method.steps=3"
    assert command(f"{line} output=plain")["holdout_error"] is None
    command(f"{line} holdout=score")
    assert "held-out error" in command.printed
    for key in ("reconstruction", "loss"):
        assert (stored(command.folder / "out", key=key) == stored(command.folder / "plain", key=key)).all()


def test_what_cannot_be_held_out_or_tuned_is_named(command):
    assert command("method=nerf_radial method.steps=2 holdout=tune output=scored")["holdout_error"] > 0
    assert "method.weight, which is 0" in command.printed
    assert "no regularisation weight" in command.error("method=varnet holdout=tune")
    assert "too few" in command.error("method=grappa sampling=acquired dataset.coils=2 holdout=score")
