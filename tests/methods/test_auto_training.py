"""Training the prior of auto, adapting it without references, and its map of errors."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import demo_scan, relative_error, stored

import mrirecon
from mrirecon.core import storage
from mrirecon.core.seeding import seeded
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.stored import SHIPPED
from mrirecon.methods.auto.varied_images import varied_image
from mrirecon.methods.auto.varied_scans import varied_scan
from mrirecon.physics.fourier import ifft
from mrirecon.physics.operators import DataTerm
from mrirecon.pipeline.splitting import plane_at

ROOT = Path(__file__).parents[2]


def test_simulated_training_scans_agree_with_their_truth():
    plane = ifft(demo_scan(96, phase=True).acquired.kspace)[0]
    with seeded("scans"):
        scans = [varied_scan(varied_image(plane, shape)) for shape in [(48, 48), (16, 64), (64, 16)] * 10]
    errors = [relative_error(DataTerm(scan).operator.forward(truth), scan.kspace) for scan, truth in scans]
    assert torch.tensor(errors).median() < 0.1 and max(errors) < 1
    assert {(scan.mask is None, scan.coils > 1) for scan, _ in scans} >= {(True, False), (False, True)}


@pytest.mark.slow
def test_a_trained_prior_improves_serves_auto_and_gives_a_map_of_errors(command, monkeypatch):
    monkeypatch.setattr("mrirecon.methods.auto.training._SHAPES", [(32, 32)])
    budget = "training.minutes=null training.steps=64 training.validations=16 training.validation_slices=4"
    command(f"method=auto_prior method.channels=[24] {budget} training.learning_rate=5e-3 acs=12")
    errors = [
        entry[2] for entry in storage.load(Path("out/checkpoints/last.pt"), "checkpoint")["history"]["validations"]
    ]
    assert errors[-1] < 0.99 * errors[0]
    command("method=auto acs=12 checkpoint=out method.error_map=true output=used")
    assert relative_error(stored(command.folder / "out"), stored(command.folder / "used")) < 1e-4
    expected, image = (stored(command.folder / "used", key=key) for key in ("likely_error", "reconstruction"))
    assert expected.shape == image.shape and 0 < expected.min() < expected.max() < image.max()


def write_archive(folder):
    folder.mkdir()
    for number, scan in enumerate(mrirecon.load("phantom", image_size=48, noise=0.02, slices="10:30:4")):
        np.save(
            folder / f"subject{number}.npy",
            mrirecon.undersample(scan, "poisson", R=2.5, acs=8, seed=number).measured.kspace,
        )


@pytest.mark.slow
def test_adapting_needs_no_reference_and_keeps_only_better_weights(command):
    write_archive(command.folder / "archive")
    worn = storage.load(SHIPPED, "checkpoint")
    worn["weights"] = {name: 0.8 * weight for name, weight in worn["weights"].items()}
    torch.save(worn, "worn.pt")
    line = "method=auto_adapt dataset=file dataset.path=archive training.minutes=null"
    line += " training.average=0 training.validations=2"
    metrics = command(f"{line} method.start_path=worn.pt training.steps=12 training.learning_rate=3e-4")
    assert metrics["psnr"] is None and metrics["adapted"]
    assert metrics["validation_error_after"] < metrics["validation_error_before"]
    assert not command(f"{line} training.steps=2 training.learning_rate=0.03 training.warmup=0 output=worse")["adapted"]
    assert "keeps the old ones" in command.printed
    for name, words in (("shipped", ""), ("kept", "checkpoint=worse"), ("adapted", "checkpoint=out")):
        command(f"dataset=file dataset.path=archive/subject0.npy {words} output={name}")
    shipped, kept, adapted = (stored(command.folder / name, "subject0") for name in ("shipped", "kept", "adapted"))
    (tested,) = metrics["volumes"]
    command(f"dataset=file dataset.path=archive/{tested}.npy checkpoint=out output=again")
    assert relative_error(stored(command.folder / "out", tested), stored(command.folder / "again", tested)) < 1e-4
    assert np.array_equal(shipped, kept) and not np.array_equal(shipped, adapted)


@pytest.mark.slow
def test_adapting_takes_volumes_and_knows_its_start_by_its_weights(command):
    (command.folder / "archive").mkdir()
    for number in range(3):
        scan = next(mrirecon.load("demo", volume=True, slices=f"{9 * number}:{9 * number + 4}", image_size=[4, 40, 40]))
        lines = (torch.arange(40) % 2 == 0) | ((torch.arange(40) - 20).abs() < 5)
        np.save(f"archive/subject{number}.npy", scan.acquired.kspace * lines)
    line = "method=auto_adapt dataset=file dataset.path=archive dataset.axes=[coil,z,y,x] dataset.centred=both"
    line += " training.minutes=null training.steps=1 training.validation_slices=2 training.reuse=1"
    (command.folder / "start/checkpoints").mkdir(parents=True)
    for width in (8, 12):
        torch.save(
            storage.load(SHIPPED, "checkpoint") | {"weights": RecurrentPrior([width]).state_dict()},
            "start/checkpoints/best.pt",
        )
        if width == 8:
            assert command(f"{line} method.start_path=start")["training_steps"] == 1
    assert "already holds a run" in command.error(f"{line} method.start_path=start")
    assert command(f"{line} checkpoint=out output=used")["scans"] == 3


def test_a_plane_is_that_of_the_transformed_volume():
    scan = next(mrirecon.load("demo", volume=True, slices="14:21", image_size=[7, 12, 10], coils=2, phase=True))
    planes = ifft(scan.acquired.kspace, (2,))
    assert relative_error(plane_at(scan, 1, 0.25).acquired.kspace, planes[:, :, 9]) < 1e-5


@pytest.mark.slow
def test_the_training_script_writes_a_checkpoint_that_runs(command):
    script = [sys.executable, ROOT / "scripts/train_auto.py", ROOT / "mrirecon/assets/colin27.nii.gz"]
    (left := command.folder / "own.pt.training/images/train/train_9.nii").parent.mkdir(parents=True)
    left.write_text("of a training on more volumes")
    subprocess.run([*script, "--output=own.pt", "--minutes=0.001", "--channels=8"], check=True, capture_output=True)
    assert not left.exists()
    failed = subprocess.run([*script, "absent.nii", "--output=own.pt"], capture_output=True, text=True)
    assert failed.returncode == 1 and failed.stderr.startswith("error: absent.nii cannot be read")
    assert command("method=auto acs=12 checkpoint=own.pt")["psnr"] > 25
    assert "weights for diffusion_prior" in command.error("method=infusion checkpoint=own.pt output=other")
