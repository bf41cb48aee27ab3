"""Watching a fit, and resuming it. The clock is a counter, which a step moves by one second."""

import csv
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import blank_pictures, coil_scan, stored  # noqa: F401
from matplotlib.figure import Figure
from scan_files import coil_images, fft, header_xml, write_hdf5

import mrirecon
from mrirecon.core.scan import Reconstruction
from mrirecon.core.watching import fit_memory, offer
from mrirecon.evaluation.figures import save_curves
from mrirecon.methods.sense import Sense
from mrirecon.reports.plots import quality_curve
from mrirecon.reports.results import read_run

LINE = "method=sense dataset.image_size=24 dataset.coils=2 sampling=equispaced R=2 acs=8 correct.auto=false"


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def column(rows, name):
    return [float(row[name]) for row in rows]


@pytest.fixture
def sampled():
    return mrirecon.undersample(coil_scan(32, 4, noise=0.004), "equispaced", R=2, acs=10)


@pytest.fixture
def fake(monkeypatch, tmp_path):
    """`method=sense` becomes a noisy descent that uses the channel, and stops once it has taken `stop` steps in all."""
    fake = SimpleNamespace(now=0.0, cost=0.001, pace=1, stop=None, error=mrirecon.DataError, taken=tmp_path / "taken")
    fake.taken.write_text("")
    for module in ("watcher", "tasks"):
        monkeypatch.setattr(f"mrirecon.pipeline.{module}.time", SimpleNamespace(perf_counter=lambda: fake.now))

    def reconstruct(self, measured, progress):
        data, memory, steps = mrirecon.DataTerm(measured), fit_memory(), self.iterations
        state = (memory and memory.load()) or {"done": 0, "image": 0 * data.zero_filled, "rng": torch.get_rng_state()}
        image = state["image"]
        torch.set_rng_state(state["rng"])

        def estimate():
            fake.now += fake.cost
            torch.rand(1)
            return Reconstruction(image, measured.maps)

        offer(estimate)
        if state["done"] == steps:
            progress(steps, steps, float(data(image)))
        for done in range(state["done"] + 1, steps + 1):
            if fake.taken.stat().st_size == fake.stop:
                raise fake.error("Stopped.")
            with fake.taken.open("a") as file:
                file.write(".")
            image = image - 0.2 * (data.gradient(image) + self.weight * image) + 1e-4 * torch.randn_like(image)
            fake.now += fake.pace
            progress(done, steps, float(data(image)))
            if memory and done % 4 == 0:
                memory.save({"done": done, "image": image, "rng": torch.get_rng_state()})
        return Reconstruction(image, measured.maps)

    monkeypatch.setattr(Sense, "reconstruct", reconstruct)
    return fake


@pytest.mark.parametrize("method", ["sense", "cs_tv", "cs_wavelet", "auto"])
def test_snapshots_end_at_the_result_and_do_not_change_it(sampled, method):
    seen, settings = [], {"steps": 4} if method == "auto" else {"iterations": 6}
    watched = mrirecon.reconstruct(
        sampled.measured, method, reference=sampled.reference, callback=seen.append, **settings
    )
    assert torch.equal(watched.image, mrirecon.reconstruct(sampled.measured, method, **settings).image)
    assert [item.step for item in seen[:4]] == [1, 2, 3, 4] and seen[3].psnr > seen[0].psnr > 15
    assert torch.equal(seen[-1].magnitude, watched.magnitude)
    for item in seen:
        scores = mrirecon.score(item.magnitude, sampled.reference)
        assert (item.psnr, item.ssim) == (scores.psnr, scores.ssim)


def test_a_snapshot_is_what_a_fit_that_ended_there_gives(sampled):
    measured, seen = replace(sampled.measured, crop=(20, 18), noise_covariance=torch.diag(torch.arange(1.0, 5))), []
    mrirecon.reconstruct(measured, "cs_tv", iterations=5, combine="sense", callback=seen.append)
    assert torch.equal(
        seen[2].magnitude, mrirecon.reconstruct(measured, "cs_tv", iterations=3, combine="sense").magnitude
    )
    assert seen[2].psnr is None and seen[2].ssim is None
    with pytest.raises(mrirecon.DataError, match=r"\(20, 18\)"):
        mrirecon.reconstruct(measured, "cs_tv", reference=sampled.reference)


def test_scoring_is_outside_the_clock_and_the_random_stream_and_trials_have_no_points(sampled, fake):
    seen, settings, fake.cost = [], {"iterations": 200, "holdout": "score"}, 1000
    watched = mrirecon.reconstruct(sampled.measured, "sense", callback=seen.append, **settings)
    assert torch.equal(watched.image, mrirecon.reconstruct(sampled.measured, "sense", **settings).image)
    steps = [item.step for item in seen]
    assert 20 <= len(steps) <= 26 and steps == sorted(set(steps)) and (steps[0], steps[-1]) == (1, 200)
    assert steps[len(steps) // 2] < 70 and [item.seconds - 200 for item in seen] == steps


def test_an_own_method_is_scored_at_the_steps_that_pass_an_image(sampled):
    class Fading:
        def reconstruct(self, measured, progress):
            image = mrirecon.DataTerm(measured).zero_filled
            for done in range(1, 7):
                progress(done, 6, 1 / done, image=None if done % 2 == 0 else image * done / 6)
            return image

    seen = []
    result = mrirecon.reconstruct(sampled.measured, Fading(), callback=seen.append)
    assert [item.step for item in seen] == [1, 3, 5, 6] and seen[1].loss == pytest.approx(1 / 3)
    torch.testing.assert_close(seen[1].magnitude, result.magnitude / 2)


def test_the_planes_of_a_volume_are_scored_against_their_own_reference():
    kspace = torch.from_numpy(fft(np.stack([coil_images((16, 12), 2, seed) for seed in range(4)], 1), (1, 2, 3)))
    measured = mrirecon.Measurement(kspace, (4, 16, 12), torch.ones(4, 16, 12, dtype=torch.bool))
    reference, seen = torch.rand(4, 16, 12, generator=torch.Generator().manual_seed(0)), []
    mrirecon.reconstruct(measured, "zero_filled", correct={"planes": True}, reference=reference, callback=seen.append)
    assert [item.psnr for item in seen] == [
        mrirecon.score(item.magnitude, reference[:, n]).psnr for n, item in enumerate(seen)
    ]
    assert len(seen) == 16


def test_a_curve_has_the_scores_of_runs_that_end_along_it(command, fake):
    """The slices are taller than wide and differ in their peaks, and fastMRI scores a square against one peak."""
    kspace = np.stack([fft(coil_images((32, 24), 2, seed)) * (1 + seed) for seed in (0, 1)]).astype(np.complex64)
    write_hdf5(Path("file1.h5"), kspace=kspace, ismrmrd_header=header_xml((32, 24), (32, 24)))
    line = "method=sense dataset=fastmri dataset.path=file1.h5 dataset.slices=all sampling=equispaced R=2 acs=8"
    command(f"{line} method.iterations=8")
    short = command(f"{line} method.iterations=3 output=short")
    curves, rows = rows_of("out/curves.csv"), rows_of("out/metrics.csv")
    for name in ("slice", "seconds", "psnr", "ssim"):
        assert [point[name] for point in curves if point["step"] == "8"] == [row[name] for row in rows]
    third = [point for point in curves if point["step"] == "3"]
    assert column(third, "psnr") == pytest.approx(column(rows_of("short/metrics.csv"), "psnr"))
    assert column(curves, "loss") == pytest.approx(stored(Path("out"), "file1", "loss").ravel())

    seconds, psnr = quality_curve(run := read_run(Path("out")))
    assert seconds == pytest.approx(range(1, 9), abs=0.5) and psnr[-1] == run.metrics["psnr"]
    assert psnr[2] == pytest.approx(short["psnr"], abs=1)
    Path("out/curves.csv").unlink()
    assert np.array_equal(quality_curve(run), ([seconds[-1]], [psnr[-1]]))


def test_without_a_reference_a_curve_has_its_losses(command, fake, sampled):
    np.save("scan.npy", sampled.measured.kspace)
    command("method=sense method.iterations=4 dataset=file dataset.path=scan.npy dataset.axes=[coil,y,x]")
    curve = rows_of("out/curves.csv")
    assert column(curve, "loss") == pytest.approx(stored(Path("out"), "scan", "loss")[0])
    assert {point["psnr"] + point["ssim"] for point in curve} == {""}


def test_the_planes_of_a_split_volume_have_a_curve_each(command):
    volume = "dataset.volume=true dataset.slices=18:21 dataset.image_size=16 correct.planes=true"
    command(f"method=zero_filled {volume} sampling=equispaced R=2 acs=4")
    curves = rows_of("out/curves.csv")
    assert column(curves, "plane") == list(range(len(curves))) and max(column(curves[3:-3], "psnr")) > 10


def test_scoring_keeps_to_its_share_of_the_time(command, fake):
    fake.cost = 1
    command(f"{LINE} method.iterations=200")
    assert column(rows_of("out/curves.csv"), "step")[0] == 1 and 205 <= fake.now <= 208


def test_of_many_quick_fits_the_middle_one_is_scored_along_the_way(command, fake):
    fake.pace = 0.1
    command(f"{LINE} method.iterations=3 dataset.slices=10:19")
    assert column(rows_of("out/curves.csv"), "slice") == [10, 11, 12, 13, 14, 14, 14, 15, 16, 17, 18]


@pytest.mark.parametrize(
    ("more", "members", "stop", "again"),
    [
        ("", 1, 6, ""),
        ("", 3, 14, ""),
        ("", 2, 8, "device.processes=2"),
        ("holdout=tune", 1, 14, ""),
        ("holdout=score", 2, 30, ""),
    ],
)
def test_a_fit_resumes_to_the_same_image_losses_curve_and_time(command, fake, monkeypatch, more, members, stop, again):
    monkeypatch.setattr(Sense, "ensemble", members, raising=False)
    line = f"{LINE} method.iterations=8 dataset.slices=[10,20] {more}"
    whole = command(f"{line} output=whole")
    steps, fake.stop = len(fake.taken.read_text()), stop
    fake.taken.write_text("")
    command.error(line)
    fake.stop = None
    assert command(f"{line} {again}")["seconds"] == pytest.approx(whole["seconds"])
    assert len(fake.taken.read_text()) == steps + stop % 4
    for key in ("reconstruction", "loss"):
        assert np.array_equal(stored(Path("out"), key=key), stored(Path("whole"), key=key))
    for name in ("step", "seconds", "loss", "psnr"):
        assert column(rows_of("out/curves.csv"), name) == pytest.approx(column(rows_of("whole/curves.csv"), name))


def test_only_the_unfinished_scan_keeps_a_checkpoint_and_a_damaged_one_is_passed_over(command, fake):
    line, fake.stop = f"{LINE} method.iterations=8 dataset.slices=[10,20]", 14
    command.error(line)
    (path,) = Path("out/unfinished").rglob("*.pt")
    path.write_bytes(path.read_bytes()[:100])
    fake.stop = None
    command(line)
    assert "That fit starts again" in command.printed and len(fake.taken.read_text()) == 14 + 8


def test_a_fit_that_diverged_leaves_the_folder_to_other_settings(command, fake):
    fake.stop, fake.error = 6, mrirecon.ReconstructionError
    command.error(f"{LINE} method.iterations=8")
    fake.stop = None
    command(f"{LINE} method.iterations=4")


def test_no_checkpoint_is_kept_of_an_input_that_has_changed(command, fake, sampled, monkeypatch):
    np.save("scan.npy", sampled.measured.kspace)
    monkeypatch.setattr("mrirecon.pipeline.watcher.Watcher.offer", lambda *_: np.save("scan.npy", np.ones(3)))
    line = "method=sense method.iterations=8 dataset=file dataset.path=scan.npy dataset.axes=[coil,y,x]"
    assert "changed during the run" in command.error(line) and not list(Path("out").rglob("*.pt"))


def test_losses_get_a_log_scale_whatever_their_sign(tmp_path, monkeypatch):
    scales = []

    def note_scales(figure, path, **_):
        scales.extend(axes.get_yscale() for axes in figure.axes)
        path.touch()

    monkeypatch.setattr(Figure, "savefig", note_scales)
    curves = {"a": [(1, 5), (2, 0.1)], "b": [(1, 5), (2, 0), (3, -1)], "c": [(1, 0)], "PSNR": [(1, 20), (2, 30)]}
    save_curves(tmp_path / "curves.png", curves, linear=["PSNR"])
    assert scales == ["log", "symlog", "linear", "linear"]
