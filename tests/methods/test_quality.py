"""Every method, in each preset, against a stated baseline on a small scan.

A published preset keeps its kind of network, its loss and its optimiser here, and is narrowed until it takes seconds.
Each margin is about half of what was measured, so that another processor's rounding cannot fail it.
"""

from functools import cache

import pytest
import torch
from helpers import coil_scan, demo_scan, psnr

import mrirecon
from mrirecon.compat.configs import ASSISTED
from mrirecon.config.options import options
from mrirecon.config.tree import merge_options, resolve
from mrirecon.core import storage
from mrirecon.methods.auto.stored import SHIPPED
from mrirecon.networks.lpips import LPIPS, published_channel_weights

SCANS = {
    "spokes": lambda: mrirecon.undersample(demo_scan(48), "golden", R=4),
    "lines": lambda: mrirecon.undersample(coil_scan(48, coils=4, noise=0.002), "equispaced", R=2, acs=12),
    "disc": lambda: mrirecon.undersample(coil_scan(48, coils=4, noise=0.002), "poisson", R=4, acs=10),
}
SIREN = {"width": 48, "steps": 400}
RELU = {"width": 64, "steps": 400, "frequency_scale": 4, "learning_rate": 5e-3}
CAREFUL_INK = {"subdivision": 4, "envelope_power": 0.6, "reach": 1.7}  # without these it stays below gridding
# method, preset: the scan, the dB by which it must beat zero filling (for spokes, gridding), and its settings
FITTED = {
    ("sense", "fast"): ("lines", 11, {}),
    ("cs_tv", "fast"): ("spokes", 1, {}),
    ("cs_wavelet", "fast"): ("spokes", 1.5, {}),
    ("grappa", "fast"): ("lines", 10, {}),
    ("auto", "fast"): ("spokes", 3, {}),
    ("nerf_radial", "fast"): ("spokes", 1, {"steps": 40}),
    ("nerf_radial", "paper"): ("spokes", 1, {"width": 48, "steps": 400}),
    ("nerf_radial", "assisted"): ("spokes", 1.5, {}),
    ("siren", "fast"): ("lines", 7, {"steps": 40}),
    ("siren", "paper"): ("lines", 12, SIREN | {"anatomy": "brain", "layers": 5, "w0": 30, "learning_rate": 3e-4}),
    ("siren", "assisted"): ("lines", 9, {"steps": 80}),
    ("imjense", "fast"): ("lines", 7, {"steps": 40}),
    ("imjense", "paper"): ("lines", 11, SIREN | {"layers": 5, "tv_weight": 0.1, "learning_rate": 3e-4}),
    ("imjense", "assisted"): ("lines", 12, {"steps": 100}),
    ("inr", "fast"): ("disc", 5, {"steps": 40}),
    ("inr", "paper"): ("disc", 5, RELU),
    ("inr", "assisted"): ("disc", 5, {"steps": 80}),
    ("infusion", "fast"): ("disc", 5, {"steps": 40}),
    ("infusion", "paper"): ("disc", 5, RELU | {"sampler_steps": 2, "steps": 250}),
    ("infusion", "assisted"): ("disc", 5, {"steps": 80}),
    ("kspace_inr", "fast"): ("spokes", 0.5, {"steps": 300, "width": 64, "batch_size": 512}),
    ("kspace_inr", "paper"): (
        "spokes",
        0.2,
        {"steps": 1200, "width": 64, "batch_size": 512, "learning_rate": 5e-4} | CAREFUL_INK,
    ),
    ("zs_ssl", "fast"): ("lines", 11, {"steps": 10}),
    ("zs_ssl", "paper"): ("lines", 3, {"steps": 30, "blocks": 1, "width": 16, "unrolls": 3, "splits": 5}),
    ("raki", "fast"): ("lines", 6, {"steps": 100}),
    ("raki", "paper"): ("lines", 3, {"steps": 400}),
    ("residual_raki", "fast"): ("lines", 9, {"steps": 100}),
    ("residual_raki", "paper"): ("lines", 5, {"steps": 600}),
}
LINES = "sampling=equispaced R=2 acs=8 dataset.coils=3"
SPOKES = "sampling=golden R=8"
ONE_COIL = "sampling=equispaced R=3 acs=4 dataset.coils=1 dataset.phase=false"  # physics adds nothing to zero filling
BRIEF = "training.minutes=null training.epochs=null training.validations=2 training.validation_slices=1"
UNTRAINED = "training.steps=0"
SMALL_PRIOR = "method.blocks=1 training.batch_size=2"
# method, preset: the sampling, the dB over zero filling, the dB over the same network untrained, and its settings
TRAINED = {
    ("varnet", "fast"): (LINES, 6, 1.1, "training.steps=10 method.sense_iterations=0"),
    ("varnet", "paper"): (
        LINES,
        7,
        1.9,
        "training.steps=15 method.filters=8 method.kernel_size=5 training.batch_size=1",
    ),
    ("generalized_inr", "fast"): (
        LINES,
        1.2,
        1.1,
        "training.steps=100 training.accelerations=null method.sense_iterations=0 training.learning_rate=4e-3",
    ),
    ("generalized_inr", "paper"): (
        ONE_COIL,
        1.5,
        8,
        "training.steps=300 training.accelerations=null method.encoder_channels=16 method.encoder_blocks=1 "
        "method.features=32 method.frequencies=4 method.width=48 method.layers=3 method.skips=[2] "
        "training.learning_rate=5e-3 training.batch_size=1",
    ),
    ("modl", "fast"): (ONE_COIL, 0.5, 0.5, "training.steps=40 method.unrolls=3"),
    ("modl", "paper"): (
        LINES,
        3,
        1,
        "training.steps=100 method.unrolls=1 method.width=16 method.iterations=3 training.learning_rate=5e-3",
    ),
    ("e2e_varnet", "fast"): (LINES, 1, 1, "training.steps=40 method.cascades=3"),
    ("e2e_varnet", "paper"): (
        LINES,
        0.5,
        1,
        "training.steps=250 method.cascades=3 method.width=6 method.pools=1 "
        "method.maps_width=4 method.maps_pools=1 training.learning_rate=1e-2",
    ),
    ("reconformer", "fast"): (ONE_COIL, 0.6, 0.6, "training.steps=30 method.iterations=2 training.learning_rate=2e-3"),
    ("reconformer", "paper"): (
        LINES,
        4,
        4,
        "training.steps=40 method.channels=[12,12,12] method.depths=[1,1,1] method.iterations=2 method.heads=3 "
        "method.recompute=false training.learning_rate=3e-3",
    ),
    ("transunet", "fast"): (SPOKES, 0.2, 0.2, "training.steps=250"),
    ("transunet", "paper"): (
        SPOKES,
        1,
        1,
        "training.steps=150 method.stem_channels=16 method.units=[1,1,1] method.width=32 method.layers=1 "
        "method.heads=2 method.mlp_width=32 method.decoder_channels=[32,32,16,16,16] training.learning_rate=5e-3",
    ),
    ("diffusion_prior", "fast"): (
        ONE_COIL,
        0.35,
        0.35,
        f"training.steps=150 method.channels=[32] {SMALL_PRIOR} training.learning_rate=2e-3 training.zoom=1",
    ),
    ("diffusion_prior", "paper"): (
        ONE_COIL,
        0.35,
        0.35,
        f"training.steps=60 method.channels=[32,32] {SMALL_PRIOR} training.learning_rate=3e-3",
    ),
}
# method, preset: the dB over the worn prior that it starts from, and its settings
PRIORS = {
    ("auto_prior", "fast"): (0.4, "training.steps=12 training.learning_rate=3e-3"),
    ("auto_adapt", "fast"): (0.8, "training.steps=8 training.learning_rate=1e-3 training.average=0"),
}
# method, preset: the dB over zero filling that several coils give it with hardly any training, and its settings
BY_PHYSICS = {
    ("generalized_inr", "fast"): (7, "training.accelerations=null"),
    ("reconformer", "fast"): (5, ""),
    ("auto_prior", "fast"): (5, "method.channels=[24]"),
    ("auto_adapt", "fast"): (5, ""),
    ("diffusion_prior", "fast"): (5, ""),
    ("diffusion_prior", "paper"): (5, f"method.channels=[32,32] {SMALL_PRIOR}"),
}


@cache
def zero_filled(scan):
    sampled = SCANS[scan]()
    return sampled, psnr(sampled, "zero_filled")


@pytest.fixture
def narrow_lpips(monkeypatch):
    """VGG16's weights cannot be shipped. Random features of its shape, an eighth as wide, are a distance as well."""
    torch.manual_seed(0)
    measure = LPIPS([weights[::8].clone() for weights in published_channel_weights()])
    for layer in measure.features:
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
    monkeypatch.setattr("mrirecon.methods.infusion.load_lpips", lambda _: measure)


def test_fast_infusion_takes_lpips_too(narrow_lpips):
    sampled, baseline = zero_filled("disc")
    settings = {"steps": 40, "distance": "lpips"}
    guided, alone = (psnr(sampled, "infusion", **settings | change) for change in ({}, {"prior_weight": 0}))
    assert guided > baseline + 5 and guided != alone


def test_every_preset_that_differs_is_listed():
    def settings(method, preset):
        return resolve(merge_options(method=method), {"preset": preset}).public()["method"]

    for method in set(options("method")) - {
        "zero_filled",
        "external",
        "cs_temporal",
        "cs_low_rank",
        "dynamic_inr",
    }:  # see tests/series
        differing = {preset for preset in ("paper", "assisted") if settings(method, preset) != settings(method, "fast")}
        assert {preset for name, preset in FITTED | TRAINED | PRIORS if name == method} == {"fast", *differing}, method
        assert ("assisted" in differing) == (method in ASSISTED)


@pytest.mark.parametrize(("method", "preset"), FITTED)
@pytest.mark.slow
def test_a_fitted_method_beats_zero_filling(method, preset, narrow_lpips):
    scan, margin, settings = FITTED[method, preset]
    sampled, baseline = zero_filled(scan)
    assert psnr(sampled, method, preset=preset, **settings) - baseline > margin


@pytest.fixture
def scored(command):
    """The PSNR of a run on a small scan. Of two values for a key, the later one counts."""

    def run(line):
        settings = dict(word.split("=", 1) for word in f"dataset.image_size=32 {line}".split())
        return command(" ".join(f"{key}={value}" for key, value in settings.items()))["psnr"]

    return run


@pytest.mark.parametrize(("method", "preset"), TRAINED)
@pytest.mark.slow
def test_a_trained_method_beats_zero_filling_and_its_untrained_start(method, preset, scored):
    sampling, margin, gain, settings = TRAINED[method, preset]
    line = f"method={method} preset={preset} {sampling} {BRIEF} {settings}"
    found = scored(line)
    assert found - scored(f"{line} {UNTRAINED} output=start") > gain
    assert found - scored(f"method=zero_filled {sampling} output=plain") > margin


@pytest.mark.parametrize(("method", "preset"), PRIORS)
@pytest.mark.slow
def test_training_mends_a_worn_prior_of_auto(method, preset, scored, monkeypatch):
    """A few steps cannot better the shipped one. The safeguard is off, since it would hide a poor prior."""
    monkeypatch.setattr("mrirecon.methods.auto.training._SHAPES", [(32, 32)])
    gain, settings = PRIORS[method, preset]
    worn = storage.load(SHIPPED, "checkpoint")
    torch.save(worn | {"weights": {name: 0.6 * weight for name, weight in worn["weights"].items()}}, "worn.pt")
    scored(f"method={method} method.start_path=worn.pt {LINES} {BRIEF} {settings}")
    line = f"method=auto method.safeguard=false method.steps=8 {LINES}"
    assert scored(f"{line} checkpoint=out output=after") - scored(f"{line} checkpoint=worn.pt output=before") > gain


@pytest.mark.parametrize(("method", "preset"), BY_PHYSICS)
@pytest.mark.slow
def test_the_physics_around_a_network_beats_zero_filling(method, preset, scored):
    margin, settings = BY_PHYSICS[method, preset]
    found = scored(f"method={method} preset={preset} {LINES} {BRIEF} {settings} {UNTRAINED}")
    assert found - scored(f"method=zero_filled {LINES} output=plain") > margin
