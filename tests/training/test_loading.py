"""Workers, the reuse of coil maps, and stacked examples: each gives what the plain way does."""

import itertools
import multiprocessing
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import as_scan, coil_scan, random_complex, relative_error

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.core.method import Needs
from mrirecon.core.settings import CoilSettings
from mrirecon.data.source import select
from mrirecon.physics.coils import maps
from mrirecon.physics.fourier import fft, ifft, mirror
from mrirecon.physics.preparation import prepare
from mrirecon.pipeline.examples import training_examples
from mrirecon.training import loading
from mrirecon.training.distributed import ProcessGroup
from mrirecon.training.examples import Examples
from mrirecon.training.learner import Learner
from mrirecon.training.splits import Splits
from mrirecon.training.trainable import Example

CPU = torch.device("cpu")


def examples_of(words):
    config = compose_config(f"method=varnet dataset.image_size=32 dataset.coils=2 R=2 acs=8 {words}".split())
    selection = select(replace(config.build("dataset"), slices="10:20"))
    return training_examples(config, Splits(selection, [(selection[0][0], [20])], [], ""))[0]


def example_of(size, seed, coils=2):
    sampled = mrirecon.undersample(coil_scan(size, coils, slices=10 + 5 * seed), "equispaced", R=2 + seed, acs=8)
    prepared = prepare(sampled.measured, CoilSettings(), Needs())
    return Example(prepared.measured, prepared.zero_filled, prepared.alike(sampled.coil_images), seed)


@pytest.mark.parametrize(
    ("world", "step", "like"), [(ProcessGroup(), 0, 32), (ProcessGroup(1, 3), 2, 32), (ProcessGroup(), 1, 16)]
)
def test_workers_give_the_examples_that_their_numbers_name(world, step, like):
    """In the last case the scans are too large for the buffers."""
    examples = examples_of("training.workers=2 training.reuse=2 training.crop=16 training.batch_size=3")
    feed = loading.Feed(examples, world, step, CPU, [example_of(like, 0)])
    given = list(itertools.islice(feed, 24))
    feed.close()
    for number, found in zip(itertools.count(3 * step + world.rank, world.size), given):
        wanted = examples.cut(examples.drawn(examples.draw_of(number)), number)
        assert found.place == wanted.place and all(map(torch.equal, found.tensors, wanted.tensors))


@pytest.mark.parametrize(
    ("kind", "cores", "free", "workers"),
    [("cpu", 2, 2**40, 0), ("cpu", 16, 2**40, 4), ("cuda", 2, 2**40, 2), ("cuda", 64, 2**40, 8), ("cuda", 8, 2**26, 0)],
)
def test_workers_follow_the_device_the_cores_and_the_shared_memory(monkeypatch, tmp_path, kind, cores, free, workers):
    monkeypatch.setattr(loading, "cores", lambda: cores)
    monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
    monkeypatch.setattr(loading, "_SHARED_MEMORY", tmp_path)
    monkeypatch.setattr(loading.shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    assert loading.choose_workers(examples_of(""), ProcessGroup(), torch.device(kind), 2**25) == workers


@pytest.mark.parametrize("shape", [(3, 300, 301), (5, 255, 256), (2, 9, 8)])
def test_large_transforms_are_numpys_and_mirrors_commute_with_them(shape):
    images, axes = random_complex(*shape), (-2, -1)
    wanted = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images.numpy(), axes), norm="ortho"), axes)
    assert relative_error(fft(images), wanted) < 1e-5 and relative_error(ifft(fft(images)), images) < 1e-5
    assert relative_error(fft(mirror(images, axes)), mirror(fft(images), axes)) < 1e-5


@pytest.mark.parametrize("compress", [None, 4])
def test_mirror_images_share_one_calibration_and_get_their_own_maps(tmp_path, compress):
    kspace = coil_scan([48, 45], 6).acquired.kspace
    for axes in ([], [-1], [-2], [-2, -1]):
        sampled = mrirecon.undersample(as_scan(mirror(kspace, axes)), "equispaced", R=3, acs=18)
        prepared = prepare(
            sampled.measured, CoilSettings(compress=compress, cache=str(tmp_path)), Needs(), mirrored=True
        )
        found, truth = prepared.measured.maps, prepared.alike(sampled.coil_images)
        assert relative_error(found * (found.conj() * truth).sum(0), truth) < 0.05
    assert len(list(tmp_path.iterdir())) == 1


def test_augmented_files_keep_their_maps_and_simulated_scans_do_not(command, monkeypatch):
    solved, espirit = [], maps.espirit
    monkeypatch.setattr(maps, "espirit", lambda *arguments: solved.append(1) or espirit(*arguments))
    (command.folder / "scans").mkdir()
    for number in range(3):
        np.save(command.folder / f"scans/case{number}.npy", coil_scan([40, 40], 2, slices=20 + number).acquired.kspace)
    line = "method=varnet method.stages=1 method.sense_iterations=0 R=2 acs=16 training.reuse=1 training.steps=12"
    command(f"{line} dataset=file dataset.path=scans")
    assert len(solved) == 4  # upright and transposed, the validation and the test
    assert not (command.folder / "out/checkpoints/cache").exists()
    monkeypatch.setattr("shutil.rmtree", lambda *_, **__: None)
    command(f"{line} dataset.coils=2 training.augment=false training.steps=1 output=noisy")
    assert not list(command.folder.glob("noisy/checkpoints/cache/*"))


@pytest.mark.parametrize(
    "words",
    [
        "method=varnet method.stages=2",
        "method=reconformer method.iterations=2",
        "method=generalized_inr",
        "method=generalized_inr method.inputs=coils method.phase_prediction=false",
        "method=transunet",
    ],
)
def test_a_stacked_batch_has_the_gradient_of_its_examples_one_by_one(words):
    method = compose_config(words.split()).build("method")
    batch = [example_of(24, 0), example_of(32, 1), example_of(24, 1)]
    torch.manual_seed(0)
    network = method.network(2).eval()
    parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
    for parameter in parameters:  # or else the layers that start at zero would hide the rest
        parameter.data += 0.02 * torch.randn_like(parameter)

    def gradient(loss):
        return torch.cat([item.flatten() for item in torch.autograd.grad(loss, parameters, materialize_grads=True)])

    singly = sum(method.loss(network, [example]) for example in batch) / len(batch)
    assert relative_error(gradient(method.loss(network, batch)), gradient(singly)) < 1e-3


def test_a_run_reports_the_time_that_it_waited_for_data(command, monkeypatch):
    drawn = Examples.drawn
    monkeypatch.setattr(Examples, "drawn", lambda *arguments: time.sleep(0.1) or drawn(*arguments))
    metrics = command("method=varnet method.stages=1 dataset.coils=2 acs=8 training.steps=3")
    assert 0.3 <= metrics["training_waiting_seconds"] < metrics["training_seconds"]
    assert 0.3 / (metrics["training_seconds"] + metrics["seconds"]) < metrics["data_wait_share"] < 1
    assert f"{metrics['data_wait_share']:.0%} of the time went to waiting for data" in command.printed


def test_a_worker_that_is_killed_gives_a_message(command, monkeypatch):
    others = set(multiprocessing.active_children())

    def step(learner, batch, *_):
        list(batch)
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        time.sleep(0.05)
        return 0.0

    monkeypatch.setattr(Learner, "step", step)
    assert "training.workers" in command.error("method=varnet dataset.coils=2 acs=8 training.workers=1")
