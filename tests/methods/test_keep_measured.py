"""Every trained method can put the measured samples back, with the same weights."""

import pytest
import torch
from helpers import coil_scan, relative_error

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.fourier import fft
from mrirecon.physics.preparation import prepare
from mrirecon.runs.weights import Weights
from mrirecon.training.learner import Learner

METHODS = ["reconformer", "transunet", "diffusion_prior", "varnet", "generalized_inr"]
SMALL = "dataset.image_size=24 dataset.coils=2 sampling=equispaced R=2 acs=8 training.validation_slices=1"


def predicted(name, sampling, coils, keep):
    method = compose_config([f"method={name}", f"method.keep_measured={keep}"]).build("method")
    sampled = mrirecon.undersample(coil_scan(32, coils, noise=0.02), sampling, R=2, acs=10)
    measured = prepare(sampled.measured, CoilSettings(), method.needs).measured
    with seeded("test"), torch.no_grad():
        return method.predict(method.network(coils).eval(), measured).of_coils(), measured


@pytest.mark.parametrize("coils", [1, 3])
@pytest.mark.parametrize("name", METHODS)
def test_the_result_holds_the_measured_samples(name, coils):
    images, measured = predicted(name, "equispaced", coils, True)
    assert relative_error(fft(images) * measured.mask, measured.kspace) < 1e-5
    if coils > 1:
        images, measured = predicted(name, "equispaced", coils, False)
        assert relative_error(fft(images) * measured.mask, measured.kspace) > 1e-2


def test_transunet_leaves_a_radial_result_as_it_is():
    assert torch.equal(*(predicted("transunet", "golden", 2, keep)[0] for keep in (True, False)))


@pytest.mark.parametrize("name", METHODS)
def test_the_weights_have_one_identity(name):
    configs = (compose_config(f"method={name} {SMALL} method.keep_measured={keep}".split()) for keep in (True, False))
    assert len({Weights(config).identity for config in configs}) == 1


@pytest.mark.parametrize("name", ["transunet", "varnet"])
def test_training_is_the_same_and_its_checkpoint_serves_both(command, name):
    line = f"method={name} {SMALL} training.minutes=null training.steps=2 training.validations=2"
    plain, kept = command(f"{line} output=plain"), command(f"{line} method.keep_measured=true output=kept")
    first, second = (torch.load(command.folder / run / "checkpoints/best.pt") for run in ("plain", "kept"))
    assert first["history"]["validations"] == second["history"]["validations"]
    assert command(f"{line} method.keep_measured=true checkpoint=plain")["psnr"] == kept["psnr"] != plain["psnr"]


def test_a_training_that_validated_with_the_samples_kept_goes_on_so(command, monkeypatch):
    line = f"method=varnet {SMALL} training.minutes=null training.steps=2 method.keep_measured=true"
    command(line)
    last = command.folder / "out/checkpoints/last.pt"
    state = torch.load(last)
    state["config"]["method"]["keep_measured"], state["history"]["finished"] = True, False
    torch.save(state, last)
    (command.folder / "out/metrics.json").unlink()
    kept = []
    monkeypatch.setattr(Learner, "validate", lambda self, _: kept.append(self.method.keep_measured) or 1.0)
    command(line)
    assert kept == [True]
