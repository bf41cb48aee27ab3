"""What `preset=paper` asks of training: real batches, batches in parts, and the published schedules."""

import copy
import dataclasses
import os
import socket
import subprocess
import sys
import weakref

import numpy as np
import pytest
import torch
from helpers import coil_scan, random_complex, relative_error

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.core.seeding import seeded
from mrirecon.networks.batch_norm import JointBatchNorm
from mrirecon.training.distributed import ProcessGroup
from mrirecon.training.examples import Examples
from mrirecon.training.learner import Learner
from mrirecon.training.trainable import Example, Trainable

TRANSUNET = (
    "method=transunet preset=paper method.stem_channels=4 method.units=[1,1,1] method.width=8 method.layers=1 "
    "method.heads=1 method.mlp_width=8 method.dropout=0 method.decoder_channels=[4,4,4,4,4]"
)


def config(line):
    return compose_config(line.split())


def example(seed, shape=(32, 32)):
    images = (1 + seed) * random_complex(1, *shape, seed=seed)
    measured = mrirecon.Measurement(images, shape, torch.ones(shape, dtype=torch.bool))
    return Example(measured, images, random_complex(1, *shape, seed=100 + seed), seed)


class Mean(Trainable):
    """One weight, whose gradient is minus the mean of the examples' seeds."""

    def network(self, coils):
        network = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.zeros_(network.weight)
        return network

    def loss(self, network, batch):
        return -network.weight.sum() * np.mean([example.seed for example in batch])

    def part_size(self, wanted, device):
        return wanted

    def predict(self, network, measured):
        raise NotImplementedError


@pytest.mark.parametrize("method", ["varnet", "generalized_inr", "transunet", "reconformer", "diffusion_prior"])
def test_the_paper_preset_computes_in_float32(method):
    assert not config(f"method={method} preset=paper").build("training").mixed_precision
    assert config(f"method={method}").build("training").mixed_precision == (method != "varnet")


def test_reconformer_trains_for_the_stated_iterations():
    settings = config("method=reconformer preset=paper").build("training")
    assert (settings.steps, settings.epochs, settings.minutes, settings.batch_size) == (100_000, None, None, 1)


def test_the_prior_has_edms_settings():
    paper = config("method=diffusion_prior preset=paper")
    settings = paper.build("training")
    images = settings.steps * settings.batch_size
    assert (settings.batch_size, images, settings.warmup * images) == (512, 200e6, 10e6)
    assert settings.average ** (0.5e6 / 512) == pytest.approx(0.5, rel=1e-6)
    assert (settings.learning_rate, settings.final_rate, settings.average_ramp) == (1e-3, 1, 0.05)
    with torch.device("meta"):
        network = paper.build("method").network(1)
    assert {module.p for module in network.modules() if isinstance(module, torch.nn.Dropout)} == {0.13}


def test_steps_are_adams_and_the_average_is_edms():
    line = "method=diffusion_prior preset=paper training.batch_size=1 training.warmup=0 training.average=0.8"
    learner = Learner(Mean(), Mean().network(1), config(line).build("training"), ProcessGroup())
    weight = average = first = second = 0.0
    for number in range(100):
        gradient = -(1 + number % 7 * (number < 20))
        learner.step([example(-gradient, (2, 2))], number, 0.5)
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        weight -= 1e-3 * first / (1 - 0.9 ** (number + 1)) / (second / (1 - 0.999 ** (number + 1))) ** 0.5
        half_life = min(np.log(0.5) / np.log(0.8), 0.05 * number)
        average += (weight - average) * (1 - 0.5 ** (1 / half_life) if number else 1)
        assert learner.network.weight.item() == pytest.approx(weight, rel=1e-4)
        assert learner.averaged.weight.item() == pytest.approx(average, rel=1e-4)


@pytest.mark.parametrize(("name", "share"), [("adam", 1), ("amsgrad", 1), ("soap", 1), ("muon", 0.4)])
def test_each_optimiser_moves_a_lone_weight_as_torchs_adam_does(name, share):
    line = f"method=transunet training.optimiser={name} training.beta2=0.9 training.warmup=0 training.learning_rate=0.1"
    learner = Learner(Mean(), Mean().network(1), config(line).build("training"), ProcessGroup())
    weight = torch.zeros((), requires_grad=True)
    reference = torch.optim.Adam([weight], share * 0.1, (0.9, 0.9), amsgrad=name == "amsgrad")
    for number, size in enumerate([0.9, 0.8, *[0.1] * 8]):
        learner.step([dataclasses.replace(example(0, (2, 2)), seed=size)], number, 0)
        weight.grad = torch.tensor(-size)
        reference.step()
    assert learner.network.weight.item() == pytest.approx(weight.item(), rel=1e-4)


@pytest.mark.parametrize("part", ["null", 1, 2, 9])
def test_parts_of_any_size_add_up_to_the_batch(part):
    settings = config(f"method=diffusion_prior training.batch_size=5 training.batch_part={part}").build("training")
    learner = Learner(Mean(), Mean().network(1), settings, ProcessGroup())
    learner.step([example(seed, (2, 2)) for seed in (1, 2, 3, 4, 20)], 0, 0)
    assert learner.network.weight.grad.item() == pytest.approx(-6)


def test_a_large_batch_is_never_held_whole(command, monkeypatch):
    made, alive, fetch = [], [], Examples.cut

    def watched(self, whole, number):
        item = fetch(self, whole, number)
        made.append((number, weakref.ref(item)))
        alive.append(sum(reference() is not None for _, reference in made))
        return item

    monkeypatch.setattr(Examples, "cut", watched)
    small = "dataset.image_size=16 dataset.coils=1 R=2 acs=4 method.channels=[8] method.blocks=1"
    command(f"method=diffusion_prior preset=paper {small} training.steps=2 training.batch_size=32")
    assert [number for number, _ in made] == list(range(64))
    assert max(alive) <= 12


def test_a_decay_of_one_is_refused(command):
    assert "must be below 1" in command.error("method=transunet training.beta2=1 training.validation_slices=1")


def test_joint_batch_norm_is_torchs_over_all_pixels():
    random = torch.Generator().manual_seed(0)
    stacks = [3 * torch.randn(shape, generator=random) + shape[0] for shape in ((2, 3, 4, 5), (1, 3, 6, 2))]
    joint, plain = JointBatchNorm(3), torch.nn.BatchNorm2d(3)
    for weight in joint.parameters():
        weight.data.normal_(generator=random)
    plain.load_state_dict(joint.state_dict())

    def pixels(items):
        return torch.cat([item.transpose(0, 1).flatten(1) for item in items], 1)[None, ..., None]

    stacks = [stack.requires_grad_() for stack in stacks]
    found, expected = pixels(joint.together(stacks)), plain(pixels(stacks))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(joint.state_dict(), plain.state_dict())
    torch.testing.assert_close(*(torch.autograd.grad(output.sin().sum(), stacks) for output in (found, expected)))


@pytest.mark.parametrize("shapes", [[(32, 32)] * 4, [(32, 32), (48, 32), (32, 32), (32, 64)]])
def test_transunets_batch_norm_sees_every_pixel_of_the_batch_at_once(shapes):
    paper = config(TRANSUNET)
    method, batch = paper.build("method"), [example(seed, shape) for seed, shape in enumerate(shapes)]
    with seeded("test"):
        network = method.network(1)
    untrained, features = copy.deepcopy(network).eval(), []
    untrained.bridge[0].register_forward_hook(lambda _, __, output: features.append(output[0].flatten(1)))
    for item in batch:
        untrained(item.zero_filled.abs()[None])
    loss = Learner(method, network, paper.build("training"), ProcessGroup()).step(batch, 0, 0.5)
    norm = network.bridge[1]
    assert norm.num_batches_tracked == 1
    torch.testing.assert_close(norm.running_mean, 0.1 * torch.cat(features, 1).mean(1))
    torch.testing.assert_close(norm.running_var, 0.9 + 0.1 * torch.cat(features, 1).var(1))
    errors = [(item.zero_filled.abs() - item.coil_images.abs()).abs().mean() for item in batch]
    assert loss == pytest.approx(np.mean(errors), rel=1e-5)  # the correction starts at zero


@pytest.mark.slow
def test_two_ranks_share_batch_norm_over_scans_of_mixed_sizes(command):
    (command.folder / "scans").mkdir()
    for number in range(7):
        scan = coil_scan([32 + 16 * (number % 3 == 0), 32], 2, slices=10 + number)
        np.save(command.folder / f"scans/case{number}.npy", scan.acquired.kspace)
    line = f"{TRANSUNET} dataset=file dataset.path=scans sampling=equispaced R=2 acs=8"
    line += " training.steps=3 training.warmup=0 training.validations=1"
    command(f"{line} output=alone")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    words = [sys.executable, *launch, "-m", "mrirecon", *command.words(line)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300, env=os.environ | loopback)
    assert done.returncode == 0, done.stderr
    shared, alone = (torch.load(command.folder / name / "checkpoints/last.pt") for name in ("out", "alone"))
    for name in ("bridge.1.running_var", "decoder.3.1.1.running_mean"):
        assert relative_error(shared["weights"][name], alone["weights"][name]) < 1e-3
    gradients = [
        torch.cat([state["exp_avg"].flatten() for state in list(stored["optimiser"]["state"].values())[:-2]])
        for stored in (shared, alone)
    ]
    assert relative_error(*gradients) < 1e-2  # of all but the head, so they have passed through the statistics
