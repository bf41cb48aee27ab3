import dataclasses
import importlib
import subprocess
import sys
import typing

import pytest
import torch
import yaml

from mrirecon.cli.arguments import compose_config, read_config_file
from mrirecon.cli.main import main
from mrirecon.config.options import GROUPS, options
from mrirecon.config.schema import field_types
from mrirecon.config.tree import merge_options, resolve
from mrirecon.core.errors import ConfigError, DataError

EVERY_OPTION = [(group, name) for group in GROUPS for name in options(group)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("method=nerf_radail", "Did you mean nerf_radial?"),
        ("sampling=gold", "Did you mean golden?"),
        ("metod=siren", "Did you mean method?"),
        ("r=8", "Did you mean R?"),
        ("steps=8", "Did you mean method.steps or training.steps?"),
        ("method.stpes=3", "Did you mean method.steps?"),
        ("+method.stpes=3", "Did you mean method.steps?"),
        ("method.renderer=ray", "Did you mean rays?"),
        ("preset=papr", "Did you mean paper?"),
        ("export=[nifty]", "export must be a list"),
        ("method.steps=many", "method.steps must be a whole number of at least 1"),
        ("method.steps=2.5", "whole number"),
        ("method.learning_rate=nan", "must be a number above 0"),
        ("R=0.5", "R must be a number of at least 1"),
        ("R=4,8", "Add -m"),
        ("R=[4", "cannot be read"),
        ("R=${nothing}", "R is not valid"),
        ("seed=-1", "seed must be"),
        ("scan.h5", "not of the form key=value"),
        ("dataset.path=scan.h5", "Add dataset=file"),
        ("dataset=images", "dataset.path"),
        ("dataset.slices=99", "slices are 0 to 39"),
        ("dataset.image_size=[8,8,8]", "dataset.volume=true"),
        ("--frobnicate", "unrecognized arguments"),
        ("R=100", "Too few spokes"),
        ("sampling.spokes=2", "Too few spokes"),
        ("sampling.angle_range=[90,0]", "two rising angles"),
        ("sampling=equispaced", "needs radial spokes"),
        ("method=cs_tv sampling=acquired R=2", "Leave R out"),
        ("method=cs_tv checkpoint=best.pt", "has no trained weights"),
        ("method=cs_tv export=[field]", "fits no coordinate network"),
        ("method.renderer=rays dataset.coils=2 R=2", "method.renderer=fourier"),
        ("sampling.angle_range=[0,360]", "at most 180 apart"),
        ("method=sense sampling=poisson R=5000 acs=0", "Lower acs or R"),
        ("method=sense coils.width=4", "coils.width=4 is too small"),
        ("method=grappa coils.compress=1", "needs several coils"),
        ("method=cs_wavelet method.levels=70", "from 1 to 10"),
        ("method=varnet export=[field]", "fits no coordinate network"),
        ("method=varnet R=1", "nothing to learn"),
        ("method=varnet training.test_path=nowhere", "need a data set of files"),
        ("method.learning_rate=1e30", "Lower method.learning_rate"),
    ],
)
def test_a_mistake_gets_one_message_with_the_fix(command, line, message):
    assert message in command.error(line)


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_missing_device(command, monkeypatch, device):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert f"device={device} is not available" in command.error(f"device={device}")
    assert not (command.folder / "out").exists()


@pytest.mark.slow
def test_auto_imports_no_slow_library_that_it_does_not_need(tmp_path):
    script = (
        "import sys; from mrirecon.cli.main import main;"
        "assert main('method=auto dataset.image_size=48 dataset.coils=2 correct.auto=true logger=none'.split()) == 0;"
        "assert not {'sympy', 'scipy.optimize', 'matplotlib', 'wandb'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_help_and_config_errors_do_not_import_torch():
    script = (
        "import sys; from mrirecon.cli.main import main;"
        "codes = [main(words) for words in (['--help'], ['method.renderer=ray'], ['dataset=file', 'R=0'])];"
        "assert codes == [0, 2, 2] and 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_help_lists_every_option_and_explains_a_method(capsys):
    assert main(["--help"]) == 0
    overview = capsys.readouterr().out
    assert all(f"  {name} " in overview for _, name in EVERY_OPTION)
    assert main(["method=siren", "--help"]) == 0
    assert "tv_weight" in capsys.readouterr().out


@pytest.mark.parametrize(("group", "name"), EVERY_OPTION)
@pytest.mark.slow
def test_every_option_builds_in_both_presets_and_its_source_schema_is_the_real_one(group, name):
    needed = {"method.path": "theirs"} if name == "external" else {}
    for preset in ("fast", "paper"):
        config = resolve(merge_options(**{group: name}), {"preset": preset} | needed)
        built = config.build(group)
    hints = typing.get_type_hints(type(built), include_extras=True)
    target = config.tree[group]["_target_"]
    assert field_types(target) == {
        item.name: hints[item.name] for item in dataclasses.fields(built) if item.name != "parts"
    }
    assert importlib.import_module(target.rpartition(".")[0]) and config.name(group) == name


def test_defaults_follow_the_method_and_the_data():
    def chosen(line):
        config = compose_config(line.split())
        return config.name("method"), config.name("sampling"), config.run.R

    assert chosen("") == ("nerf_radial", "golden", 8)
    assert chosen("method=siren") == ("siren", "equispaced", 4)
    assert chosen("method=siren sampling=golden R=3") == ("siren", "golden", 3)
    assert chosen("dataset=file method=siren") == ("siren", "acquired", 1)
    assert chosen("dataset=file method=varnet") == ("varnet", "equispaced", 4)
    assert chosen("dataset=file method=varnet checkpoint=best.pt") == ("varnet", "acquired", 1)
    assert chosen("dataset=file method=siren R=5") == ("siren", "equispaced", 5)


def test_an_override_wins_over_the_preset():
    method = compose_config(["preset=paper", "method.steps=7"]).tree["method"]
    assert (method["steps"], method["network"]) == (7, "mlp")


@pytest.mark.parametrize("path", ["my scans/a b.h5", "Müller, day=2 (new).h5", "123", "data/[ab]*.h5", "C:\\x\\y.h5"])
def test_paths_are_taken_as_typed(path):
    for typed in (path, f"'{path}'"):
        assert compose_config(["dataset=file", f"dataset.path={typed}"]).tree["dataset"]["path"] == path


TEXT = "# Größe\nmethod: cs_tv\n\nR: 4\nmethod.weight: 1e-3\ndataset:\n  name: phantom\n  slices: [3, 4]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_users_config_file(tmp_path, capsys, encoding, newline):
    (tmp_path / "mine.yaml").write_text(TEXT, encoding, newline=newline)
    assert main(["--config", str(tmp_path / "mine.yaml"), "seed=3", "--cfg", "job"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["R"], config["seed"], config["method"]["weight"], config["dataset"]["slices"]) == (
        4,
        3,
        0.001,
        [3, 4],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"R: 4\nR: 8\n", "line 2.*given twice"),
        (b"R: 4\n\tseed: 1\n", "line 2"),
        (b"My settings\nR: 4\n", "line 2"),
        (b"R: '4'\n", "Remove its quotes"),
        (b"R: 2,5\n", "R=2,5 is not valid"),
        (b"# Gr\xf6\xdfe\nR: 4\n", "Save it as UTF-8"),
        (b"", "key: value"),
        (b"R: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
    ],
)
def test_a_faulty_config_file(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_bytes(text)
    with pytest.raises((ConfigError, DataError), match=message):
        compose_config([], read_config_file(tmp_path / "mine.yaml"))


def test_a_runs_own_config_repeats_it(command):
    first = command("method=cs_tv method.iterations=5 sampling=random R=3 seed=5")
    assert command("--config out/config.yaml output=again")["psnr"] == first["psnr"]
    assert command("--config out/config.yaml method=zero_filled output=other")["psnr"] < first["psnr"]


def test_a_runs_config_still_follows_a_new_preset_or_sampling(command):
    command("method.steps=1 method.network=mlp method.width=16")
    stored = read_config_file(command.folder / "out/config.yaml")
    method = compose_config(["preset=paper"], stored).tree["method"]
    assert (method["steps"], method["width"], method["density_weighted"]) == (1, 16, False)
    run = compose_config(["method=varnet", "sampling=equispaced"], stored).run
    assert (run.R, run.acs, run.output) == (4, 24, None)
