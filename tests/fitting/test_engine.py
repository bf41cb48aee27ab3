"""The fitting engine: its schemes, its networks, resuming, and stored fields."""

import itertools
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import coil_scan, demo_scan, random_complex, relative_error, stored
from torch import nn

import mrirecon
from mrirecon.core import storage
from mrirecon.fitting.backpropagation import backpropagate_tiles
from mrirecon.fitting.descent import AdmmFit
from mrirecon.fitting.loop import run
from mrirecon.fitting.objective import Objective
from mrirecon.fitting.parts import Parts
from mrirecon.fitting.regression import PointRegression
from mrirecon.networks.fields import ModuleDesign, ModuleField
from mrirecon.networks.hash_grid import HashGridSettings
from mrirecon.networks.tiles import TileDesign, TiledField
from mrirecon.optimisers.groups import Descent, Group, Rate
from mrirecon.physics.fourier import fft
from mrirecon.physics.interpolation import grid_coordinates


def lines(size=32, coils=3):
    return mrirecon.undersample(coil_scan(size, coils, noise=0.002), "equispaced", R=2, acs=8)


def spokes(size=24):
    return mrirecon.undersample(demo_scan(size), "golden", R=2)


def shaken(module):
    for number, parameter in enumerate(module.parameters()):
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(number))
    return module


class Complex(nn.Module):
    """Complex weights and a buffer, as a Gabor network has."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.register_buffer("waves", 6 * torch.randn(inputs, 96))
        self.mix = nn.Linear(96, outputs, dtype=torch.complex64)

    def forward(self, points):
        return self.mix(torch.exp(1j * (points @ self.waves))).real


class Branching(Complex):
    def forward(self, points):
        return super().forward(points) * (2 if points[0, 0] > -0.9 else 1)


@pytest.mark.parametrize("shape", [(13, 20), (6, 7, 5)])
@pytest.mark.parametrize("whole_lines", [False, True])
def test_the_samples_are_those_of_the_fft_and_have_its_gradient(shape, whole_lines):
    mask = (random_complex(*shape[-1 if whole_lines else 0 :], seed=1).real > 0).expand(shape)
    images, other = random_complex(2, 2, *shape, dtype=torch.complex128)
    axes = tuple(range(-len(shape), 0))
    data = mrirecon.DataTerm(mrirecon.Measurement(fft(other, axes) * mask, shape, mask))
    assert float(data.residual(images).norm()) == pytest.approx(float((fft(images - other, axes) * mask).norm()))
    assert torch.autograd.gradcheck(data.predicted, images.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("activation", ["sine", "relu"])
def test_the_tiles_gradient_is_autograds(activation):
    field = shaken(TiledField(TileDesign((100, 90), 8, 3, activation)))
    target = random_complex(112, 96)
    wanted = torch.autograd.grad(
        (field._through(field.places, slice(None)) - field.in_tiles(target)).square().sum() / 2, field.learned()
    )
    backpropagate_tiles(field, field.places, field.in_tiles(target))
    assert max(relative_error(found.grad, right) for found, right in zip(field.learned(), wanted, strict=True)) < 1e-4


@torch.no_grad()
def test_tiles_give_their_image_at_its_pixels_and_have_no_jump_between_them():
    field = shaken(TiledField(TileDesign((37, 20), 8, 2)))
    assert relative_error(field(grid_coordinates((37, 20))), field.draw()) < 1e-4
    along = torch.linspace(-1, 1, 20001)
    values = field(torch.stack([along, 0.9 * along], -1))
    assert values.diff().abs().max() < 0.02 * values.abs().max()


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("bits", [6, 19])
def test_the_hash_grid_is_the_papers(dimensions, bits):
    """Written out point by point, with Müller et al.'s primes."""
    grid = shaken(HashGridSettings(levels=3, coarsest=2, log2_table_size=bits)(dimensions, 2, (18,) * dimensions))
    points, expected = torch.rand(5, dimensions, generator=torch.Generator().manual_seed(0)) * 2 - 1, []
    for point in points:
        start, levels = 0, []
        for cells in (2, 6, 18):
            size, position, value = min((cells + 1) ** dimensions, 2**bits), (point + 1) / 2 * cells, 0
            for corner in itertools.product((0, 1), repeat=dimensions):
                index = (position.floor().long() + torch.tensor(corner)).tolist()
                row = sum(number * (cells + 1) ** axis for axis, number in enumerate(index))
                if size < (cells + 1) ** dimensions:
                    row = np.bitwise_xor.reduce(np.multiply(index, (1, 2654435761, 805459861)[:dimensions])) % size
                value = value + (1 - (position - torch.tensor(index)).abs()).prod() * grid.table[:, start + row]
            start, levels = start + size, [*levels, value]
        expected.append(grid.decoder(torch.stack(levels, 1).flatten()))
    assert relative_error(grid(points).detach(), torch.stack(expected).detach()) < 1e-5


@pytest.mark.parametrize("dual", [True, False])
def test_admm_ends_at_the_minimum_of_the_networks_own_loss(monkeypatch, dual):
    """A linear network, whose best weights are known. Without the dual variable it only copies the free image."""
    if not dual:
        monkeypatch.setattr("mrirecon.fitting.descent._DUAL_STEP", 0)
    shape, generator = (12, 12), torch.Generator().manual_seed(0)
    mask, waves = torch.rand(shape, generator=generator) < 0.5, 4 * torch.randn(2, 10, generator=generator)
    data = mrirecon.DataTerm(mrirecon.Measurement(random_complex(1, *shape) * mask, shape, mask))

    class Waves(nn.Linear):
        def forward(self, points):
            return super().forward((points @ waves + 1).sin())

    field = ModuleField(ModuleDesign(shape), Waves(10, 2, bias=False))
    basis = (grid_coordinates(shape).float() @ waves + 1).sin().permute(2, 0, 1) + 0j
    weights = torch.linalg.lstsq(fft(basis)[:, mask].T, data.measured.kspace[0][mask][:, None]).solution
    best = (weights[..., None] * basis).sum(0)
    group = Group(field.learned(), Rate(0.3, 0.02))
    (regression := PointRegression(field, 144)).batches = 1
    run(AdmmFit(regression, group, Objective(data), 500, 0.5, 0 * best, 0.2), lambda *_: None)
    assert (relative_error(field.draw().detach(), best) < 0.03) == dual


class Memory:
    def __init__(self, path):
        self.path = path

    def load(self):
        return storage.load(self.path, "fit") if self.path.is_file() else None

    def save(self, state):
        storage.save(self.path, "fit", state)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("siren", {}),
        ("siren", {"network": "pixels"}),
        ("siren", {"preset": "assisted", "width": 16}),
        ("siren", {"network": Complex, "optimiser": torch.optim.NAdam}),
        ("imjense", {}),
        ("imjense", {"preset": "paper", "width": 16}),
        ("infusion", {"width": 16}),
        ("nerf_radial", {"width": 16}),
        ("nerf_radial", {"width": 16, "renderer": "rays", "steps": 2}),
        ("kspace_inr", {"width": 16}),
        ("raki", {}),
    ],
)
def test_an_interrupted_fit_ends_at_the_same_image(tmp_path, monkeypatch, method, settings):
    measured = (spokes() if method in ("nerf_radial", "kspace_inr") else lines()).measured
    reconstruct, steps = partial(mrirecon.reconstruct, measured, method, **({"steps": 7} | settings)), []
    whole = reconstruct()
    monkeypatch.setattr("mrirecon.fitting.loop.fit_memory", lambda: Memory(tmp_path / "state.pt"))
    monkeypatch.setattr("mrirecon.fitting.loop._LEAST_SECONDS", -1)
    monkeypatch.setattr("mrirecon.fitting.loop._WORK_PER_SAVE", -1)

    def stop(done, *_):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(progress=stop)
    assert torch.equal(reconstruct(progress=lambda done, *_: steps.append(done)).image, whole.image) and steps[0] == 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no such signal.")
def test_a_killed_ensemble_resumes_within_its_second_fit(command):
    line = "method=siren dataset.image_size=32 dataset.coils=2 R=2 acs=8 method.ensemble=2 method.steps=250"
    program = (
        "import sys, mrirecon.fitting.loop as l, mrirecon.cli.main as m; l._LEAST_SECONDS = 0; m.main(sys.argv[1:])"
    )
    with subprocess.Popen([sys.executable, "-c", program, *command.words(line)], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(Path("out").glob("unfinished/**/[!.]*.pt"))) < 2:
            time.sleep(0.01)
        process.kill()
    assert not Path("out/metrics.json").exists()
    command(line), command(f"{line} output=whole")
    assert np.array_equal(stored(Path("out")), stored(Path("whole")))
    assert np.array_equal(stored(Path("out"), key="loss"), stored(Path("whole"), key="loss"))


@pytest.mark.parametrize(
    "settings", [{}, {"network": "hash_grid"}, {"network": Complex, "ensemble": 2}, {"network": Branching}]
)
def test_a_stored_field_gives_the_image_without_its_class(tmp_path, caplog, settings):
    result = mrirecon.reconstruct(lines(coils=1).measured, "siren", steps=8, keep_measured=False, **settings)
    result.field.save(tmp_path / "field.pt")
    field = mrirecon.load_field(tmp_path / "field.pt")
    assert (
        relative_error(field.render(), result.image) < 1e-4 and b"Complex(" not in (tmp_path / "field.pt").read_bytes()
    )
    is_recorded = settings.get("network") is not Branching
    assert ("holds its pixels" not in caplog.text) == is_recorded
    assert not is_recorded or relative_error(field.render((70, 51)), result.field.render((70, 51))) < 1e-4


def test_a_stored_field_runs_no_operator_that_touches_files(tmp_path):
    mrirecon.reconstruct(lines(coils=1).measured, "siren", steps=1, network="hash_grid").field.save(tmp_path / "a.pt")
    contents = storage.load(tmp_path / "a.pt", "field")
    contents["tapes"][0]["operations"].insert(0, ("aten.from_file.default", [str(tmp_path / "a.pt")], {}, [999]))
    storage.save(tmp_path / "a.pt", "field", contents)
    with pytest.raises(mrirecon.DataError, match="from_file"):
        mrirecon.load_field(tmp_path / "a.pt").render()


@pytest.mark.parametrize(
    ("method", "sampled", "settings"), [("siren", lines, {}), ("nerf_radial", spokes, {"width": 24})]
)
def test_a_stored_field_starts_another_fit(tmp_path, method, sampled, settings):
    measured, losses = sampled().measured, {"first": [], "second": []}

    def fit(name, **more):
        return mrirecon.reconstruct(measured, method, progress=lambda *a: losses[name].append(a[2]), **settings, **more)

    fit("first", steps=25).field.save(tmp_path / "field.pt")
    fit("second", steps=2, start_path=tmp_path / "field.pt")
    assert losses["second"][0] < 0.2 * losses["first"][0]
    with pytest.raises(mrirecon.ConfigError, match="another network"):
        mrirecon.reconstruct(measured, method, width=9, start_path=tmp_path / "field.pt")


@pytest.mark.parametrize("scale", [1e-4, 300])
def test_a_data_term_of_any_scale_gives_the_same_image(scale):
    def error(predicted, measured):
        return scale * (predicted - measured).abs().square().sum()

    fit = partial(mrirecon.reconstruct, lines().measured, "siren", tv_weight=0, network="pixels", steps=60)
    assert relative_error(fit(data_term=error).magnitude, fit(data_term="l2").magnitude) < 0.01


def test_a_fit_that_ends_worse_than_it_began_is_warned_of(caplog):
    fit = partial(mrirecon.reconstruct, spokes().measured, "nerf_radial", network=Complex, steps=25)
    fit(learning_rate=0.01)
    assert "worse than it began" not in caplog.text
    fit(learning_rate=30)
    assert "worse than it began" in caplog.text


@pytest.mark.parametrize(("rate", "message"), [(4.5e-4, "far too low for tiles"), (5000, "worse than it began")])
def test_tiles_at_a_wrong_rate_are_warned_of(caplog, rate, message):
    fit = partial(mrirecon.reconstruct, lines().measured, "siren", steps=12)
    fit()
    assert not caplog.text
    fit(learning_rate=rate)
    assert message in caplog.text


def test_a_labs_method_calls_the_engine_and_returns_its_field():
    sampled = lines()

    class Mine:
        def reconstruct(self, measured, progress):
            data = mrirecon.DataTerm(measured)
            image, kspace = random_complex(*measured.shape), random_complex(*measured.kspace.shape)
            assert complex((data.forward(image).conj() * kspace).sum()) == pytest.approx(
                complex((image.conj() * data.adjoint(kspace)).sum()), rel=1e-3
            )
            return mrirecon.fit(measured, "hash_grid", steps=25, learning_rate=0.01, progress=progress)

    result = mrirecon.reconstruct(sampled.measured, Mine())
    found, plain = (mrirecon.score(image, sampled.reference).psnr for image in (result.magnitude, result.zero_filled))
    assert found > plain + 3 and result.details["parameters"] > 1000
    assert relative_error(result.field.render().abs() * (result.magnitude > 0), result.magnitude) < 1e-3


@pytest.mark.parametrize("parts", [{"network": "hash_grid"}, {"data_term": "l2"}])
def test_parts_work_where_the_maps_are_unknown(parts):
    losses = []
    mrirecon.reconstruct(
        lines().measured,
        "imjense",
        preset="paper",
        width=16,
        steps=12,
        progress=lambda *a: losses.append(a[2]),
        **parts,
    )
    assert losses[-1] < losses[0]


def test_watching_leaves_a_network_with_running_statistics_alone():
    def network(inputs, outputs):
        return nn.Sequential(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, outputs))

    fit = partial(mrirecon.reconstruct, lines().measured, "siren", network=network, steps=5, learning_rate=0.01)
    assert torch.equal(fit().image, fit(callback=lambda _: None).image)


def test_a_stored_field_of_another_activation_is_refused(tmp_path):
    fit = partial(mrirecon.reconstruct, lines().measured, "siren", steps=2)
    fit(activation="relu").field.save(tmp_path / "field.pt")
    with pytest.raises(mrirecon.ConfigError, match="another network"):
        fit(start_path=tmp_path / "field.pt")


def test_keywords_fill_the_parts_that_a_method_was_not_given():
    fit = partial(mrirecon.fit, lines(coils=1).measured, Parts("pixels"), steps=30)
    assert fit(regulariser=lambda image: image.abs().square().sum() / 2).render().norm() == pytest.approx(
        float(fit().render().norm()) / 2, rel=0.1
    )


@pytest.mark.parametrize("make", [None, torch.optim.SGD])
def test_weight_decay_shrinks_the_matrices_under_any_optimiser(make):
    matrix, biases = torch.ones(3, 4, 4, requires_grad=True), torch.ones(3, 1, 4, requires_grad=True)
    Descent(Group([matrix, biases], Rate(0.1), weight_decay=2, make=make)).step(0)
    assert (matrix == 0.8).all() and (biases == 1).all()
