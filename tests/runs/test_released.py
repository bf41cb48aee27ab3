"""What a release accepted and stored must still work. A folder in `released/` is never changed."""

import inspect
import json
import shutil
from pathlib import Path

import pytest
from helpers import relative_error, stored

import mrirecon
from mrirecon.cli.main import main
from mrirecon.config.tree import declared_types, merge_options

pytestmark = pytest.mark.parametrize(
    "release", sorted((Path(__file__).parents[1] / "released").iterdir()), ids=lambda path: path.name
)


def test_its_keys_and_arguments_are_still_taken(release):
    interface = json.loads((release / "interface.json").read_text())
    assert set(interface["root"]) <= declared_types(merge_options()).keys()
    for choice, keys in interface["options"].items():
        group, name = choice.split("=")
        assert {f"{group}.{key}" for key in keys} <= declared_types(merge_options(**{group: name})).keys()
    for name, arguments in interface["api"].items():
        assert set(arguments) <= inspect.signature(getattr(mrirecon, name)).parameters.keys()


def test_its_runs_are_reported(release, tmp_path, capsys):
    shutil.copytree(release, tmp_path / "old")
    assert main(["report", str(tmp_path / "old"), f"output={tmp_path / 'report'}"]) == 0
    printed = capsys.readouterr().out
    for run in ("fitted", "trained"):
        assert f"{json.loads((release / run / 'metrics.json').read_text())['psnr']:.2f}" in printed


def test_its_field_draws_the_same_image(release):
    image = mrirecon.load_field(release / "fitted/fields/phantom_20.pt").render((16, 16))
    assert relative_error(image.abs(), stored(release / "fitted", "phantom")[0]) < 1e-4


def test_its_config_and_checkpoint_give_the_same_image(release, command):
    shutil.copytree(release / "trained", "old")
    assert main(["--config", "old/config.yaml", "checkpoint=old", "output=new"]) == 0
    assert relative_error(stored(Path("new"), "phantom"), stored(Path("old"), "phantom")) < 1e-3


def test_its_series_if_it_has_one_is_drawn_at_a_frame(release):
    assert (release / "series").is_dir() == (release.name not in ("0.1.0", "0.2.0"))
    for path in release.glob("series/fields/*.pt"):
        assert relative_error(mrirecon.load_field(path).at(2).abs(), stored(release / "series", "cine")[2]) < 1e-3
