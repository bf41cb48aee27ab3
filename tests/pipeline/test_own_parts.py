"""The parts of a fit, from a lab's folder and through the API."""

import pickle
import shutil
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from helpers import blank_pictures, coil_scan, random_complex, write  # noqa: F401

import mrirecon
from mrirecon.cli.arguments import compose_config
from mrirecon.cli.completion import suggestions
from mrirecon.cli.main import main
from mrirecon.config.options import searching
from mrirecon.core.errors import ConfigError, MriReconError
from mrirecon.pipeline.own_parts import parts_of, redrawing
from mrirecon.runs.job import Job
from mrirecon.runs.privacy import without_private

EXAMPLE = Path(__file__).parents[2] / "examples/lab"
TINY = "method.steps=2 dataset.image_size=32 dataset.coils=2 R=2 acs=12"
MINE = """
    import torch

    class Scaled(torch.nn.Module):
        def __init__(self, factor: float = 1, table: str = ""):
            super().__init__()
            self.factor = torch.nn.Parameter(torch.tensor(factor))
            self.unsendable = lambda: None

        def forward(self, predicted, measured):
            return self.factor * (predicted - measured).abs().sum()

    class Shaped(torch.nn.Linear):
        def __init__(self, outputs, inputs, shape):
            super().__init__(inputs, outputs * shape[0])

    class Whole:
        def __init__(self, parts):
            self.parts = parts

        def reconstruct(self, measured, progress): ...
"""


@pytest.fixture(autouse=True)
def lab(command, monkeypatch):
    shutil.copytree(EXAMPLE, command.folder, dirs_exist_ok=True)
    write({"mine.py": MINE, "conf/data_term/scaled.yaml": "_target_: mine.Scaled"})
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("lab", "mine"):
        sys.modules.pop(name, None)


def config_of(line):
    with searching([Path("conf").resolve()]):
        return compose_config(line.split())


def parts(line):
    return config_of(f"method=siren {line}").build("method").parts


def printed(command, line, expect=0):
    code, text = main([*line.split(), "logger=none"]), "".join(command.capsys.readouterr())
    assert code == expect, text
    return text


def cells(command, line):
    lines = printed(command, f"-cd conf {line} --dry-run").splitlines()
    return {line[7:].rpartition(" ")[0].strip(): line.rpartition(" ")[2] for line in lines if line.startswith("to do")}


def test_parts_get_their_keys_and_survive_pickling():
    line = "network=gabor network.width=5 regulariser=curvature regulariser.weight=2 data_term=scaled optimiser=nadam"
    made, ones = parts(f"{line} data_term.factor=3"), torch.ones(2, 4, dtype=torch.complex64)
    assert made.data_term(ones, 0 * ones) == 24
    made = pickle.loads(pickle.dumps(made))
    assert made.data_term(ones, -ones) == 48
    assert made.regulariser(torch.arange(4.0).square().expand(3, 4) + 0j) == 2 * 3 * 2 * 2
    weights = list(made.network(3, 2, (8, 8, 8)).parameters())
    assert weights[0].shape == (5, 3) and weights[-1].shape == (2,)
    optimiser = made.optimiser(weights, 0.25)
    assert type(optimiser) is torch.optim.NAdam
    assert (optimiser.defaults["lr"], optimiser.defaults["betas"]) == (0.25, (0.9, 0.99))
    assert parts("optimiser=nadam optimiser.lr=0.5").optimiser(weights, 0.25).defaults["lr"] == 0.5


def test_the_shipped_terms():
    made, values = parts("regulariser=none data_term=l2"), random_complex(2, 5)
    assert made.network is None and made.optimiser is None and made.regulariser(values) == 0
    assert made.data_term(3 * values, values) == pytest.approx(2 * float(values.norm()) ** 2)


def test_a_network_may_ask_for_the_grid_and_a_method_for_the_parts():
    write({"conf/network/shaped.yaml": "_target_: mine.Shaped", "conf/method/whole.yaml": "_target_: mine.Whole"})
    config = config_of("method=whole network=shaped")
    assert next(config.build("method").own.parts.network(2, 3, (4, 4)).parameters()).shape == (12, 2)
    assert "parts" not in config.tree["method"] and "shape" not in config.tree["network"]
    assert config_of("method=whole network=pixels").build("method").own.parts.network == "pixels"


@pytest.mark.parametrize(
    ("line", "target", "message"),
    [
        ("method=cs_tv network=gabor", "", "Set network=default"),
        ("method=landweber regulariser=none", "", "an argument called parts"),
        ("network=gabor network.widht=3", "", "Did you mean network.width"),
        ("network=gabor network.inputs=3", "", "no key network.inputs"),
        ("network=hash_grid network.width=0", "", "network.width must be"),
        ("network=gabor method.network=pixels", "", "Keep one"),
        ("network=x", "lab.Cascade", "inputs and outputs"),
        ("regulariser=x", "lab.Landweber", "must have __call__"),
        ("optimiser=x", "lab.Gabor", "torch.optim.Optimizer"),
        ("optimiser=x", "torch.optim.SparseAdam", "dense gradients"),
        ("optimiser=nadam optimiser.eps=-1", "", "Invalid epsilon"),
    ],
)
def test_what_cannot_work_is_refused(line, target, message):
    write({f"conf/{line.partition('=')[0]}/x.yaml": f"_target_: {target}"} if target else {})
    with pytest.raises(ConfigError, match=message):
        config_of(line).build("method")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda image: image.abs(), r"one real number.*shape \(3,\)"),
        (lambda image: image.sum(), "one real number.*complex64"),
        (lambda image: 1.0, "one real number.*float"),
        (lambda image: image.abs().sum().detach(), "no gradient"),
        (lambda image: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_wrong_term_is_told(term, message):
    with pytest.raises(MriReconError, match=message):
        parts_of(regulariser=term).regulariser(random_complex(3).requires_grad_())


def test_a_wrong_network_is_told():
    with pytest.raises(MriReconError, match=r"here \(5, 2\), not float32 of shape \(5, 3\)"):
        parts_of(torch.nn.Linear(2, 3)).network(2, 2, (4, 4))(torch.zeros(5, 2))
    with pytest.raises(MriReconError, match="no parameters"):
        parts_of(torch.nn.Identity).network(2, 2, (4, 4))


def test_a_run_follows_its_parts_their_code_and_their_files():
    def name(line):
        return Job(config_of(f"method=siren {TINY} {line}")).name

    assert name("network=default optimiser=default") == name("") != name("optimiser=nadam")
    assert not config_of("").public().keys() & {"network", "regulariser", "data_term", "optimiser"}
    assert name("network=gabor") != name("network=gabor network.width=8")
    names = set()
    for files in ({"table.txt": "1"}, {"table.txt": "22"}, {"mine.py": MINE + "    # edited"}):
        write(files)
        names.add(name(line := "data_term=scaled data_term.table=table.txt"))
    assert len(names) == 3
    assert {path.name for path in Job(config_of(f"{line} {TINY}")).watch.shared} == {"table.txt", "mine.py"}
    assert "table" not in without_private(config_of(line).public())["data_term"]


def test_the_control_has_two_spellings():
    assert config_of("method=kspace_inr network=pixels") == config_of("method=kspace_inr method.network=pixels")


def test_a_part_goes_to_the_cells_that_take_it(command):
    found = cells(command, "-m method=siren,cs_tv sampling=equispaced network=default,gabor network.width=8,16")
    assert [label.removesuffix(", R=4") for label in found if "gabor" in label] == [
        f"siren, network=gabor, network.width={width}" for width in (8, 16)
    ]
    assert len(found) == 4
    assert "fits no coordinate network" in printed(command, "-m method=cs_tv,sense network=hash_grid", expect=2)
    sweep = "-m method=siren R=2,3 --dry-run"
    assert printed(command, sweep) == printed(command, f"{sweep} network=default")


@pytest.mark.slow
def test_a_table_keeps_its_controls_and_baselines(command):
    rows = "{CS: {method: cs_tv}, Net: {method: siren}, Free: {method: siren, method.network: pixels}}"
    write({"conf/experiment/table.yaml": f"rows: {rows}"})
    plain, swept = cells(command, "experiment=table"), cells(command, "experiment=table network=default,gabor")
    assert swept.pop("Net, network=gabor").startswith("siren_gabor_") and swept == plain


def test_replaced_keys_are_warned_of(command):
    line = "-cd conf method=siren method.width=8 method.tv_weight=1 method.learning_rate=1e-3 --dry-run optimiser=nadam"
    assert "no effect" not in printed(command, line)
    text = printed(command, f"{line} network=gabor regulariser=none optimiser.lr=0.1")
    for key, part in {
        "width": "network=gabor",
        "tv_weight": "regulariser=none",
        "learning_rate": "optimiser.lr",
    }.items():
        assert f"method.{key} has no effect: {part}" in text


def test_help_and_completion_know_the_keys(command):
    assert "optimiser.momentum_decay: 0.004" in printed(command, "-cd conf optimiser=nadam --help")
    assert suggestions("mrirecon -cd conf network=g") == ["network=gabor"]
    assert suggestions("mrirecon -cd conf network=gabor network.f") == ["network.frequency="]


def test_a_stored_part_is_imported_only_from_its_folder(command):
    metrics = command(f"-cd conf method=siren {TINY} network=gabor network.width=4 optimiser=nadam")
    assert metrics["parameters"] == 12 + 20 + 20 + 10
    sys.modules.pop("lab")
    assert "runs no code" in printed(command, "--config out/config.yaml", expect=2)
    assert "torch.optim.NAdam" in printed(command, "--config out/config.yaml network=default", expect=2)
    assert main(["report", "out"]) == 0 and "lab" not in sys.modules
    table = command.capsys.readouterr().out
    assert "Parameters" in table and " 62" in table
    assert "siren, network=gabor, optimiser=nadam departs from its paper: network=gabor; optimiser=nadam" in table
    assert "already finished" in printed(command, "-cd conf --config out/config.yaml output=out")


def test_a_stored_control_takes_another_network(command):
    command(f"method=siren {TINY} network=pixels")
    again = yaml.safe_load(printed(command, "--config out/config.yaml network=hash_grid --cfg job"))
    assert again["network"]["name"] == "hash_grid" and again["method"]["network"] != "pixels"


@pytest.mark.slow
def test_the_example_compares_its_parts(command):
    text = printed(command, "-cd conf experiment=parts method.steps=2 dataset.image_size=32 dataset.slices=10 acs=12")
    assert "6 computed" in text and "no effect" not in text


def test_the_api_takes_instances_and_keeps_the_meaning_of_names():
    measured = mrirecon.undersample(coil_scan(32, 2), "equispaced", R=2, acs=12).measured
    fit = partial(mrirecon.reconstruct, measured, "siren", steps=2)
    network, seen = torch.nn.Linear(2, 2), []
    before, resets = network.weight.clone(), []
    network.reset_parameters = lambda: resets.append(1)
    found = fit(
        network=network,
        regulariser=lambda image: seen.append(image.shape) or image.abs().mean(),
        optimiser=partial(torch.optim.SGD, lr=1e-3),
        ensemble=2,
    )
    assert found.details["parameters"] == 6 and len(resets) == 1
    assert torch.equal(network.weight, before) and set(seen) == {measured.shape}
    assert not torch.equal(fit(regulariser="wavelet").image, fit(regulariser="none").image)
    assert torch.equal(fit(network="default").image, fit().image)
    with pytest.raises(ConfigError, match="fits no coordinate network"):
        mrirecon.reconstruct(measured, "cs_tv", network=network)


def test_the_api_fits_a_part_as_the_command_line_does(caplog):
    measured = mrirecon.undersample(coil_scan(32, 2), "equispaced", R=2, acs=12).measured
    with caplog.at_level("INFO"):
        mrirecon.reconstruct(measured, "siren", steps=1, network="hash_grid")
    assert "trial chose" in caplog.text and config_of("network=hash_grid").tree["method"]["learning_rate"] is None
    assert config_of("network=hash_grid optimiser=nadam optimiser.lr=0.5").tree["method"]["learning_rate"] == 0.5


def test_only_later_members_of_an_ensemble_draw_new_weights():
    network = torch.nn.Linear(2, 2)
    for redraws in (False, True):
        with redrawing(redraws):
            assert torch.equal(parts_of(network).network(2, 2, (4, 4)).own.weight, network.weight) != redraws


def test_a_trained_network_is_counted_too(command):
    line = "-cd conf method=cascade method.stages=1 method.width=1 dataset.image_size=32 dataset.coils=2 acs=8 R=2"
    assert command(f"{line} training.steps=1 training.validation_slices=1 training.workers=0")["parameters"] == 19 + 20
