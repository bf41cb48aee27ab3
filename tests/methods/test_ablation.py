"""The Generalized INR's ablations differ by the module that they name, and strips are parts of their image."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import coil_scan, relative_error, stored

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.core.method import Needs
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.networks.generalized_inr import GeneralizedINR
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.preparation import prepare
from mrirecon.training.examples import crop_example
from mrirecon.training.trainable import Example

FIRST_REVISION = Path(__file__).parents[1] / "first_revision"
TINY = "method=generalized_inr method.encoder_channels=4 method.encoder_blocks=1 method.features=4 method.width=8"


def example(sampling="equispaced", R=3, transposed=False):
    scan = coil_scan([40, 33], coils=2)
    scan = dataclasses.replace(scan, readout_axis=-1) if transposed else scan
    sampled = mrirecon.undersample(scan, sampling, R=R, acs=7)
    prepared = prepare(sampled.measured, CoilSettings(kernel=4), Needs())
    return Example(prepared.measured, prepared.zero_filled, prepared.alike(sampled.coil_images), 0)


def built(settings=""):
    """With heads that are not zero, as after training."""
    method = compose_config(f"{TINY} {settings}".split()).build("method")
    with seeded("test"):
        network = method.network(2)
        torch.nn.init.normal_(network.intensity_head.weight)
    return method, network


@pytest.mark.parametrize("inputs", ["combined", "coils"])
@pytest.mark.parametrize("phase_prediction", ["false", "true"])
def test_turning_the_phase_changes_no_magnitude(inputs, phase_prediction):
    method, network = built(f"method.inputs={inputs} method.phase_prediction={phase_prediction}")
    measured = example().measured
    turned = dataclasses.replace(measured, kspace=measured.kspace * np.exp(2j))
    with torch.no_grad():
        first, second = (root_sum_of_squares(method.predict(network, item).of_coils()) for item in (measured, turned))
    assert relative_error(second, first) < 1e-4


@pytest.mark.parametrize("transposed", [False, True])
def test_a_strip_has_the_coordinates_of_its_pixels_in_the_whole_image(monkeypatch, transposed):
    (method, network), whole, seen = built(), example(transposed=transposed), []
    decode = GeneralizedINR._decode
    monkeypatch.setattr(
        GeneralizedINR, "_decode", lambda self, x, y, *rest: seen.append((y, x)) or decode(self, x, y, *rest)
    )
    cut, starts = int(transposed), set()
    for seed in range(4):
        strip = crop_example(dataclasses.replace(whole, seed=seed), 12)
        (start,) = [
            start
            for start in range(whole.measured.shape[cut] - 11)
            if whole.coil_images.narrow(1 + cut, start, 12).equal(strip.coil_images)
        ]
        starts.add(start)
        method.loss(network, [strip])
        expected = [np.linspace(-1, 1, 40), np.linspace(-1, 1, 33)]
        expected[cut] = expected[cut][start : start + 12]
        for found, wanted in zip(seen.pop(), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-6)
    assert len(starts) > 1


@pytest.mark.parametrize(("sampling", "R"), [("equispaced", 2), ("equispaced", 5), ("random_lines", 3)])
def test_a_strip_is_told_the_scale_of_its_image(sampling, R):
    (method, network), whole, told = built(), example(sampling, R), []
    network.encoder.register_forward_pre_hook(lambda _, given: told.append(float(given[1])))
    method.predict(network, whole.measured)
    method.loss(network, [crop_example(whole, 12)])
    assert told[0] == told[1] and (sampling != "equispaced" or told[0] == R)


@pytest.mark.parametrize(
    ("switch", "module"),
    [
        ("positional_encoding", {"hidden.0.weight", "hidden.2.weight"}),
        ("scale_embedding", {"encoder.blocks.0.scale_bias.weight", "encoder.blocks.0.scale_bias.bias"}),
        ("phase_prediction", {"phase_head.weight", "phase_head.bias"}),
    ],
)
def test_an_ablation_changes_only_the_weights_of_its_module(switch, module):
    full, ablated = (
        {name: weight.shape for name, weight in built(settings)[1].named_parameters()}
        for settings in ("", f"method.{switch}=false")
    )
    assert {name for name in full | ablated if full.get(name) != ablated.get(name)} == module


@pytest.mark.parametrize("name", ["with_phase", "without_phase"])
def test_a_checkpoint_of_the_first_revision_gives_its_image_with_no_added_key(command, name):
    """The checkpoints and images were written by mrirecon 0.1.0."""
    data = "dataset=phantom dataset.image_size=24 dataset.coils=2 R=2 acs=8"
    switch = f"method.phase_prediction={name == 'with_phase'}"
    command(f"{TINY} {switch} {data} checkpoint={FIRST_REVISION / name}.pt")
    assert relative_error(stored(command.folder / "out", "phantom"), np.load(FIRST_REVISION / f"{name}.npy")) < 1e-4
    assert "method.revision=1" in command.printed
