import json
import os
import signal
import socket
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import torch
from helpers import coil_scan, demo_scan, relative_error, stored

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.cli.main import main
from mrirecon.core.method import Needs
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.fourier import ifft
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.preparation import prepare
from mrirecon.runs.weights import Weights
from mrirecon.training.examples import augment, crop_example
from mrirecon.training.learner import Learner
from mrirecon.training.trainable import Example

SMALL = "dataset.image_size=32 dataset.coils=2 R=2 acs=8 training.minutes=null training.validation_slices=1"
VARNET = f"method=varnet method.stages=2 method.filters=4 {SMALL} training.steps=6 training.validations=2"


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr("mrirecon.runs.weights.save_curves", lambda *_: None)


def weights(folder, name="last.pt"):
    state = torch.load(folder / "checkpoints" / name, weights_only=True)["weights"]
    return torch.cat([tensor.flatten().float() for tensor in state.values()])


def write_subjects(folder, names, size=32):
    folder.mkdir(parents=True, exist_ok=True)
    for index, name in enumerate(names):
        image = ifft(demo_scan(size + 4 * (index % 2), slices=index).acquired.kspace).abs()
        nibabel.save(nibabel.Nifti1Image(image.movedim(0, -1).numpy(), np.eye(4)), folder / f"{name}.nii")


def split_names(line):
    splits = Weights(compose_config(f"method=varnet dataset=images {line}".split())).splits
    return [[source.info.name for source, _ in part] for part in (splits.train, splits.validation, splits.test)]


@pytest.mark.parametrize("seed", range(4))
def test_a_subject_is_never_on_two_sides(tmp_path, seed):
    write_subjects(tmp_path, [f"patient{number}_{scan}" for number in range(7) for scan in ("t1", "t2")])
    parts = split_names(f"dataset.path={tmp_path} seed={seed}")
    subjects = [{name.split("_")[0] for name in part} for part in parts]
    assert [len(part) for part in parts] == [10, 2, 2]
    assert len(set.union(*subjects)) == sum(map(len, subjects)) == 7
    assert parts == split_names(f"dataset.path={tmp_path} seed={seed}")


def test_given_folders_are_used_and_checked_for_leaks(tmp_path):
    write_subjects(tmp_path / "multicoil_train", ["sub-01", "sub-02"])
    write_subjects(tmp_path / "multicoil_val", ["sub-03", "sub-04"])
    train, validation, test = split_names(f"dataset.path={tmp_path}")
    assert train == ["sub-01", "sub-02"] and sorted(validation + test) == ["sub-03", "sub-04"]
    write_subjects(tmp_path / "test", ["sub-02_later"])
    with pytest.raises(mrirecon.ConfigError, match=r"share a subject \(sub-02, sub-02_later\)"):
        split_names(f"dataset.path={tmp_path}")
    with pytest.raises(mrirecon.ConfigError, match="needs 3 subjects"):
        split_names(f"dataset.path={tmp_path}/multicoil_train")


def test_the_demo_says_that_it_is_one_subject_and_keeps_its_slices_apart(command):
    splits = Weights(compose_config(["method=varnet"])).splits
    (_, train), (_, validation), (_, test) = splits.train + splits.validation + splits.test
    assert (test, validation) == ([20], [18, 19, 21, 22]) and len(train) == 35
    assert "one subject" in command(VARNET)["splits"]
    assert "one subject" in command.printed


def test_a_strip_is_an_exact_smaller_problem():
    scan = coil_scan([47, 40], coils=3)
    prepared = prepare(mrirecon.undersample(scan, "equispaced", R=3, acs=10).measured, CoilSettings(), Needs())
    strip = crop_example(
        Example(prepared.measured, prepared.zero_filled, prepared.alike(ifft(scan.acquired.kspace)), 1), 15
    )
    assert strip.measured.shape == (15, 40)
    assert relative_error(DataTerm(strip.measured).fourier.forward(strip.coil_images), strip.measured.kspace) < 1e-5


@pytest.mark.parametrize(
    "method",
    [
        "varnet",
        "varnet sampling=golden",
        "generalized_inr training.accelerations=[2,3]",
        "generalized_inr method.inputs=coils",
        "transunet",
        "reconformer method.iterations=2",
        "diffusion_prior training.batch_size=2",
    ],
)
@pytest.mark.slow
def test_training_lowers_the_validation_error(command, method):
    budget = "training.steps=30 training.validations=30"
    assert command(f"method={method} {SMALL} {budget}")["training_steps"] == 30
    history = torch.load(command.folder / "out/checkpoints/last.pt", weights_only=True)["history"]["validations"]
    best = torch.load(command.folder / "out/checkpoints/best.pt", weights_only=True)
    assert best["history"]["validations"][-1] == min(history, key=lambda entry: entry[2])
    assert best["history"]["validations"][-1][2] < 0.98 * history[0][2]
    assert best["format_version"] == 2


@pytest.mark.parametrize("switch", ["positional_encoding", "scale_embedding", "phase_prediction"])
def test_generalized_inrs_ablations_train(command, switch):
    line = f"method=generalized_inr method.{switch}=false {SMALL} training.steps=8 training.accelerations=null"
    line += " training.validations=1 training.average=0"
    assert command(line)["psnr"] > command(f"{line} training.learning_rate=1e-30 output=start")["psnr"] + 0.02


def test_budgets_in_epochs_and_minutes(command):
    line = f"{VARNET} training.steps=null training.reuse=1 training.slices=0:9"
    assert command(f"{line} training.epochs=2 training.batch_size=2")["training_steps"] == 5
    assert command(f"{line} training.minutes=0.000001 output=brief")["training_steps"] == 1
    assert "needs a budget" in command.error(f"{line} output=endless")


@pytest.mark.parametrize(
    ("stop", "extra"),
    [
        (signal.SIGINT, "training.average=0.9"),
        (signal.SIGTERM, "training.optimiser=iipg"),
        (None, "training.optimiser=soap training.checkpoint_minutes=0"),
    ],
)
def test_a_stopped_training_ends_like_an_undisturbed_one(command, monkeypatch, stop, extra):
    line = f"{VARNET} {extra}"
    expected = command(f"{line} output=whole")
    steps, step = [], Learner.step

    def interrupted(self, batch, number, done):
        steps.append(number)
        if steps == [0, 1, 2, 3]:
            if stop is None:  # a kill gives no chance to save
                raise KeyboardInterrupt
            os.kill(os.getpid(), stop)
        return step(self, batch, number, done)

    monkeypatch.setattr(Learner, "step", interrupted)
    assert main(command.words(line)) == 128 + (stop or signal.SIGINT)
    assert command(line)["psnr"] == expected["psnr"]
    assert steps == ([0, 1, 2, 3, 4, 5] if stop else [0, 1, 2, 3, 3, 4, 5])
    assert torch.equal(weights(command.folder / "out"), weights(command.folder / "whole"))


def test_workers_and_mixed_sizes(command):
    write_subjects(command.folder / "scans", [f"case{number}" for number in range(6)])
    line = VARNET.replace("dataset.image_size=32", "dataset=images dataset.path=scans training.batch_size=2")
    command(f"{line} output=alone")
    command(f"{line} training.workers=2")
    assert torch.equal(weights(command.folder / "out"), weights(command.folder / "alone"))
    assert "Raise acs" in command.error(f"{line} acs=0 training.workers=1 output=faulty")


def test_mixed_coil_counts(command):
    (command.folder / "scans").mkdir()
    for number in range(5):
        np.save(command.folder / f"scans/case{number}.npy", coil_scan(32, 2 + number, slices=number).acquired.kspace)
    line = "dataset=file dataset.path=scans R=2 acs=8 training.steps=4 training.reuse=1 training.accelerations=null"
    assert command(f"method=varnet {line}")["psnr"] > 20
    line = f"method=generalized_inr method.inputs=coils {line}"
    assert "coils.compress=" in command.error(f"{line} output=refused")
    assert command(f"{line} coils.compress=2 output=compressed")["scans"] == 1


@pytest.mark.parametrize("optimiser", ["adam", "iipg"])
@pytest.mark.slow
def test_two_ranks_equal_one_process_with_the_same_batch(command, optimiser):
    line = f"{VARNET} training.batch_size=4 training.steps=3 training.optimiser={optimiser}"
    command(f"{line} output=alone")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    words = [sys.executable, *launch, "-m", "mrirecon", *command.words(line)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300, env=os.environ | loopback)
    assert done.returncode == 0, done.stderr
    assert relative_error(weights(command.folder / "out"), weights(command.folder / "alone")) < 1e-5
    assert json.loads((command.folder / "out/metrics.json").read_text())["training_steps"] == 3


def test_a_checkpoint_reconstructs_without_training_and_is_checked(command):
    command(VARNET)
    line = f"{VARNET} checkpoint=out/checkpoints/best.pt"
    assert "training_steps" not in command(f"{line} output=used")
    assert np.array_equal(stored(command.folder / "used"), stored(command.folder / "out"))
    assert command(f"{VARNET} checkpoint=out dataset.coils=5 dataset.image_size=41 output=other")["psnr"] > 20
    assert "add: method.stages=2" in command.error(f"{line} method.stages=3 output=x")
    assert "weights for method=varnet" in command.error("method=transunet checkpoint=out output=x")
    assert "weights for diffusion_prior" in command.error("method=infusion checkpoint=out output=x")
    assert "no checkpoint file" in command.error(f"{VARNET} checkpoint=missing.pt output=x")
    best = command.folder / "out/checkpoints/best.pt"
    best.write_bytes(best.read_bytes()[:500])
    assert "is damaged" in command.error(f"{line} output=x")
    torch.save({"network": torch.nn.Linear(1, 1)}, best)
    assert "not a checkpoint that mrirecon wrote" in command.error(f"{line} output=x")


def test_a_checkpoint_for_another_coil_count(command):
    line = f"method=generalized_inr method.inputs=coils {SMALL} training.steps=1"
    command(line)
    assert "is for 2 coils, and a scan has 4" in command.error(f"{line} checkpoint=out dataset.coils=4 output=x")


def test_infusion_takes_a_users_prior(command):
    command(f"method=diffusion_prior method.channels=[8,8] {SMALL} training.steps=1 output=prior")
    line = f"method=infusion method.steps=5 {SMALL}"
    command(f"{line} checkpoint=prior sampling=equispaced")
    scan = next(mrirecon.load("demo", image_size=32, coils=2, phase=True, noise=0.004))
    measured = mrirecon.undersample(scan, "equispaced", R=2, acs=8).measured
    own, shipped = (mrirecon.reconstruct(measured, "infusion", steps=5, checkpoint=path) for path in ("prior", None))
    found = stored(command.folder / "out")[0]
    assert relative_error(found, own.magnitude) < 1e-5 and relative_error(found, shipped.magnitude) > 1e-3


def test_random_weights_are_never_used():
    with pytest.raises(mrirecon.ConfigError, match="needs trained weights"):
        mrirecon.reconstruct(demo_scan().acquired, "varnet")


def test_a_strip_outside_the_coil_maps_has_a_finite_loss():
    method = compose_config(["method=varnet"]).build("method")
    noise = torch.ones(2, 8, 8) + 0j
    measured = mrirecon.Measurement(noise, (8, 8), torch.ones(8, 8, dtype=torch.bool), maps=0 * noise)
    assert method.loss(method.network(2), [Example(measured, noise, noise, 0)]).isfinite()


@pytest.mark.parametrize("seed", range(6))
def test_augmentation_keeps_the_crop(seed):
    scan = mrirecon.Scan(demo_scan([64, 32]).acquired, output_shape=(32, 24))
    moved = augment(scan, 1, torch.Generator().manual_seed(seed))
    assert (moved.acquired.shape, moved.output_shape) in [((64, 32), (32, 24)), ((32, 64), (24, 32))]


def test_a_signal_to_every_process_saves_the_step(command):
    line = f"{VARNET} training.workers=1 training.steps=100000 training.validations=100000"
    words = [sys.executable, "-m", "mrirecon", *command.words(line)]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        next(row for row in process.stderr if "validation error" in row)
        os.killpg(process.pid, signal.SIGTERM)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + signal.SIGTERM
    assert (command.folder / "out/checkpoints/last.pt").is_file()
