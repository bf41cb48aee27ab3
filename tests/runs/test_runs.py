import csv
import errno
import json
import os

import nibabel
import numpy as np
import pytest
import torch
from helpers import demo_scan, stored
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import mrirecon
from mrirecon.cli.main import main
from mrirecon.core.atomic import atomic_path
from mrirecon.pipeline.solving import Solver
from mrirecon.runs.folder import locked


def write_cfl(stem, array):
    stem.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    np.asarray(array, np.complex64).ravel("F").tofile(stem.with_suffix(".cfl"))


def write_nifti(path, volume):
    nibabel.save(nibabel.Nifti1Image(np.asarray(volume, np.float32), np.eye(4)), path)


def count_reconstructions(monkeypatch, stop_at=None):
    calls, reconstruct = [], Solver.__call__

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return reconstruct(*arguments)

    monkeypatch.setattr(Solver, "__call__", counted)
    return calls


def test_a_run_folder(command):
    metrics = command("method=nerf_radial method.steps=20 R=4 dataset.slices=[5,20,30] export=[nifti,png]")
    out = command.folder / "out"
    image, reference = stored(out), stored(out, key="reference")
    assert image.dtype == np.float32 and image.shape == (3, 48, 41)
    assert stored(out, key="trajectory").shape == (3, 18, 67, 2)
    assert np.abs(stored(out, key="image")) == pytest.approx(image, rel=1e-4, abs=1e-4)
    peak = reference.max()
    ssim = np.mean([structural_similarity(a, b, data_range=peak) for a, b in zip(reference, image, strict=True)])
    assert metrics["psnr"] == pytest.approx(peak_signal_noise_ratio(reference, image, data_range=peak), abs=1e-4)
    assert metrics["ssim"] == pytest.approx(ssim, abs=1e-4)
    assert metrics["nmse"] == pytest.approx(np.sum((image - reference) ** 2) / np.sum(reference**2), rel=1e-4)
    assert metrics["nrmse"] == pytest.approx(metrics["nmse"] ** 0.5)
    assert (metrics["preset"], metrics["R"], metrics["achieved_R"], metrics["simulated"]) == ("fast", 4, 75 / 18, True)
    assert metrics["format_version"] == 2 and metrics["versions"]["torch"].startswith(
        torch.__version__.partition("+")[0]
    )
    assert [row["slice"] for row in csv.DictReader((out / "metrics.csv").read_text().splitlines())] == ["5", "20", "30"]
    assert Image.open(out / "figures/colin27.png").width > 4 * 384
    assert nibabel.load(out / "reconstructions/colin27.nii.gz").shape == (48, 41, 3)
    assert {path.name for path in out.iterdir()} - {".lock"} == {
        *("config.yaml", "run.json", "run.log", "metrics.json", "metrics.csv", "figures", "reconstructions"),
        "curves.csv",
    }
    assert (out / "figures/colin27.convergence.png").is_file()


def test_the_per_slice_protocol_uses_each_slices_own_peak(command):
    metrics = command("method=zero_filled dataset.slices=[0,39] protocol=per_slice")
    pairs = zip(stored(command.folder / "out", key="reference"), stored(command.folder / "out"), strict=True)
    expected = np.mean([peak_signal_noise_ratio(a, b, data_range=a.max()) for a, b in pairs])
    assert metrics["psnr"] == pytest.approx(expected, abs=1e-4)


def test_bart_radial_files(command):
    sampled = mrirecon.undersample(demo_scan([40, 40]), "golden", R=2)
    trajectory = np.pad(sampled.measured.trajectory.numpy().T, ((0, 1), (0, 0), (0, 0)))
    write_cfl(command.folder / "scan", sampled.measured.kspace[0].numpy().T[None])
    write_cfl(command.folder / "trajectory", trajectory)
    write_cfl(command.folder / "short", trajectory[..., :-1])
    line = "method=cs_tv dataset=file dataset.path=scan.cfl dataset.image_size=[40,40] dataset.trajectory="
    assert command(line + "trajectory.cfl")["psnr"] is None
    assert mrirecon.score(torch.from_numpy(stored(command.folder / "out", "scan")[0]), sampled.reference).psnr > 24
    assert "trajectory has 30 spokes" in command.error(line + "short.cfl output=other")


def test_an_empty_slice_is_kept_as_zeros(command):
    volume = np.zeros((24, 24, 3))
    volume[6:18, 8:16, 1:] = 1
    write_nifti(command.folder / "box.nii", volume)
    assert command("method=cs_tv dataset=images dataset.path=box.nii R=2")["psnr"] > 30
    assert not stored(command.folder / "out", "box")[0].any()


def test_a_finished_run_is_not_computed_again(command, monkeypatch):
    calls = count_reconstructions(monkeypatch)
    assert command("method=zero_filled") == command("method=zero_filled export=[cfl]")
    assert len(calls) == 1 and "already finished" in command.printed
    assert (command.folder / "out/reconstructions/colin27.cfl").is_file()


def test_default_folders_are_readable_and_unique(command):
    for seed in (0, 1, 0):
        assert main(["method=zero_filled", "dataset.image_size=32", "logger=none", "R=4", f"seed={seed}"]) == 0
    names = [path.name for path in (command.folder / "outputs").iterdir()]
    assert len(names) == 2 and all(name.startswith("zero_filled_golden_R4_demo_") for name in names)


def test_another_run_is_never_overwritten(command):
    write_nifti(command.folder / "a.nii", np.ones((16, 16, 1)))
    line = "method=zero_filled dataset=images dataset.path=a.nii R=2"
    metrics = command(line)
    assert "already holds a run" in command.error(line + " seed=1")
    write_nifti(command.folder / "a.nii", 2 * np.ones((16, 16, 1)))
    assert "already holds a run" in command.error(line)
    assert json.loads((command.folder / "out/metrics.json").read_text()) == metrics
    (command.folder / "config.yaml").write_text("mine")
    assert "would overwrite" in command.error(line + " output=.")


def test_the_folder_of_a_run_that_failed_can_be_used_again(command):
    command.error("method=grappa acs=0")
    assert "needs a fully sampled centre" in (command.folder / "out/run.log").read_text()
    assert command("method=grappa acs=12 R=2")["psnr"] == command("method=grappa acs=12 R=2 output=fresh")["psnr"]


def test_an_interrupted_run_resumes_within_a_scan(command, monkeypatch):
    line = "method=cs_tv method.iterations=3 dataset.slices=0:5 dataset.noise=0.01"
    expected = command(line + " output=whole")
    calls = count_reconstructions(monkeypatch, stop_at=4)
    assert main(command.words(line)) == 130
    assert not (command.folder / "out/metrics.json").exists()
    assert command(line)["psnr"] == expected["psnr"]
    assert len(calls) == 6


def test_a_second_process_is_kept_out(command):
    with locked(command.folder / "out", wait=False):
        assert "Another process is writing" in command.error("method=zero_filled")


def test_a_newer_format_is_refused(command):
    command("method=zero_filled")
    path = command.folder / "out/run.json"
    path.write_text(path.read_text().replace('"format_version": 2', '"format_version": 99'))
    assert "needs a newer mrirecon" in command.error("method=zero_filled")


def test_an_unwritable_folder(command):
    (command.folder / "file").write_text("")
    assert "cannot be written" in command.error("method=zero_filled output=file/out")


@pytest.mark.parametrize("writes", range(7))
def test_a_disk_that_fills_at_any_point_loses_nothing(command, monkeypatch, writes):
    done = []

    def fsync(descriptor):
        done.append(descriptor)
        if len(done) > writes:
            raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left on device" in command.error("method=zero_filled")
    assert command("method=zero_filled")["psnr"] == command("method=zero_filled output=fresh")["psnr"]
    assert not list(command.folder.rglob(".unfinished*"))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_path(tmp_path / "a.txt") as temporary:
        temporary.write_text(str(1 / 0))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
