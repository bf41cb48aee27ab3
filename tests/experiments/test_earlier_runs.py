"""Release 0.1.0's preset=fast is preset=assisted, and its folders lose nothing to the same commands today."""

import json
import shutil
from pathlib import Path

import pytest
import yaml
from helpers import relative_error, stored

from mrirecon.compat.configs import ASSISTED, for_identity, upgraded
from mrirecon.config.tree import flatten, merge_options, resolve

TESTS = Path(__file__).parents[1]
OLD = TESTS / "released/0.1.0/fitted"
STORED = yaml.safe_load((OLD / "config.yaml").read_text())
TYPED = f"dataset=phantom dataset.image_size=16 R=2 method.steps={STORED['method']['steps']} export=[field] logger=none"
NAME = f"nerf_radial_golden_R2_phantom_{json.loads((OLD / 'run.json').read_text())['identity'][:8]}"

pytestmark = pytest.mark.usefixtures("no_pictures")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".lock"}


def as_first_release(folder):
    """Take the keys that came later out of a run's config."""
    path = Path(folder) / "config.yaml"
    tree = yaml.safe_load(path.read_text())
    path.write_text(yaml.safe_dump(for_identity(tree)))
    record = Path(folder) / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 1}))


@pytest.mark.parametrize("method", ASSISTED)
def test_assisted_has_every_setting_that_fast_had(method):
    then = yaml.safe_load((TESTS / "first_revision/fast_presets.yaml").read_text())[method]
    now = resolve(merge_options(method=method), {"preset": "assisted"}).public()
    assert for_identity(now)["method"] == then


def test_a_stored_config_gives_its_image(command):
    command("--config", OLD / "config.yaml", "output=new")
    assert relative_error(stored(Path("new"), "phantom"), stored(OLD, "phantom")) < 1e-3
    assert json.loads(Path("new/metrics.json").read_text())["preset"] == "assisted"


def test_an_old_command_leaves_its_folder_alone_and_its_advice_works(command, computed):
    shutil.copytree(OLD, "old")
    before = contents("old")
    assert "Add preset=assisted" in command(f"{TYPED} output=old", expect=1).err
    assert contents("old") == before
    assert "already finished" in command(f"{TYPED} output=old preset=assisted").out and not computed


def test_an_old_command_names_its_default_folder(command):
    shutil.copytree(OLD, f"outputs/{NAME}")
    printed = command(TYPED)
    assert NAME in printed.err and "add: preset=assisted" in printed.err
    assert "already finished" in command(f"{TYPED} preset=assisted").out


def test_an_old_sweep_is_refused_and_its_advice_works(command, computed):
    shutil.copytree(OLD, f"old/runs/{NAME}")
    assert "add preset=assisted output=old" in command(f"-m {TYPED} output=old", expect=1).err
    assert "1 already finished" in command(f"-m {TYPED} output=old preset=assisted").out and not computed
    assert "feature grids in place of the network" in Path("old/report/table.md").read_text("utf-8")


def test_a_sweep_whose_defaults_changed_keeps_its_tables_and_its_advice_works(command, computed):
    line = "-m method=raki dataset=phantom dataset.image_size=24 R=2 acs=8 method.steps=2 logger=none output=old"
    command(f"{line} method.turn_phase=false method.level_patches=false")
    as_first_release(next(Path("old/runs").iterdir()))
    table = Path("old/report/table.csv").read_text()
    advice = command(line).err.partition("To go on with it, add: ")[2].splitlines()[0]
    assert Path("old/report-0.1.0/table.csv").read_text() == table != Path("old/report/table.csv").read_text()
    assert "1 already finished" in command(f"{line} {advice}").out and len(computed) == 2


def test_an_old_fastmri_training_keeps_its_split():
    now = resolve(merge_options(method="varnet", dataset="fastmri", device="cpu"), {"dataset.path": "x"}).public()
    assert upgraded(flatten(now))["training.split_by"] == "subject"
    assert upgraded(flatten(for_identity(now)))["training.split_by"] == "name"


def test_a_network_named_for_one_method_still_passes_the_others(command):
    assert "2 cells" in command("-m method=nerf_radial,siren method.network=mlp --dry-run").out
    assert "method.network" in command("-m method=siren R=2,3 method.network=mlp --dry-run", expect=2).err


def test_an_old_run_of_auto_is_still_its_commands_own_and_its_config_gives_its_image(command, computed):
    shutil.copytree(TESTS / "first_revision/auto", "old")
    typed = "method=auto dataset.image_size=32 dataset.coils=4 R=2 acs=10 method.mixed_precision=false logger=none"
    printed = command(f"{typed} output=old")
    assert "already finished" in printed.out and "first prior" in printed.err and not computed
    assert "already holds" in command(f"{typed} method.two_views=false output=old", expect=1).err
    command("--config", "old/config.yaml", "output=again")
    command(f"{typed} output=today")
    old, again, today = (stored(Path(name)) for name in ("old", "again", "today"))
    assert relative_error(again, old) < 1e-3 < relative_error(today, old)


def test_an_unfinished_exam_of_the_second_release_goes_on_and_is_found_again(command, computed):
    line = "method=auto dataset.image_size=24 dataset.coils=2 dataset.slices=19:22 R=2 acs=8 logger=none output=old"
    command(f"{line} method.trials=many")
    before, record, config = stored(Path("old")), Path("old/run.json"), Path("old/config.yaml")
    record.write_text(record.read_text().replace('"format_version": 2', '"format_version": 1'))
    config.write_text(config.read_text().replace("format_version: 2\n", "").replace("  trials: many\n", ""))
    Path("old/metrics.json").unlink()
    assert "release 0.2.0" in command(line).err and (stored(Path("old")) == before).all()
    assert "already finished" in command(line).out and len(computed) == 2
    command("--config", config, "output=again")
    assert (stored(Path("again")) == before).all()
