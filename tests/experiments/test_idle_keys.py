"""A key without an effect is named, and no other is."""

import re
import shutil
from pathlib import Path

import pytest
from helpers import write
from sweep_support import TINY, write_images

pytestmark = pytest.mark.usefixtures("no_pictures")

LINES = "sampling=equispaced R=2 acs=8"
VARNET = "method=varnet method.stages=1"


def idle(result):
    """Each key that was warned of, with the reason."""
    found = re.findall(r"warning: (.*) ha(?:s|ve) no effect: (.*)\.", result.err)
    return {key: reason for keys, reason in found for key in keys.split(", ")}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "method=cs_tv training.steps=5 training.split=[1,1,1]",
            dict.fromkeys(["training.steps", "training.split"], "train"),
        ),
        ("method=cs_tv acs=8 R=2", {"acs": "sampling=golden has no acs"}),
        ("method=cs_tv acs=null", {}),
        ("method=cs_tv sampling.spokes=9 R=2", {"R": "sampling.spokes"}),
        (f"method=grappa {LINES} coils.kernel=4 coils.compress=4", {"coils.kernel": "grappa uses no coil maps"}),
        (f"method=zero_filled {LINES} coils.kernel=4 combine=sense", {}),
        ("method=cs_tv coils.kernel=4", {"coils.kernel": "single coil"}),
        ("method=cs_wavelet method.wavelet=db2", {}),
        ("method=inr method.regulariser=none method.wavelet=db2", {"method.wavelet": "method.regulariser=none"}),
        ("method=siren method.network=pixels method.learning_rate=1", {"method.learning_rate": "network=pixels"}),
        ("method=imjense method.network=pixels method.maps_learning_rate=1", {}),
        ("method=imjense method.network=grid method.width=8 method.w0=3", {"method.w0": "network=grid"}),
        ("method=siren method.batch_size=9", {"method.batch_size": "method.coupling=null"}),
        ("method=varnet training.batch_size=2 training.average_ramp=1", {"training.average_ramp": "average=0"}),
        ("-m method=cs_tv training.optimiser=adam,soap", {"training.optimiser": "cs_tv does not train"}),
        ("-m method=cs_tv,varnet training.optimiser=adam,soap", {}),
        ("-m method=cs_tv sampling=golden,equispaced acs=6,8", {}),
        ("-m method=siren method.network=pixels,siren method.w0=3,4", {}),
        ("-m method=cs_tv R=2,3 device.threads=1,2", {"device.threads": "the very same run"}),
        ("-m method=cs_tv R=2,2.0", {"R": "the very same run"}),
        ("experiment=nerf_table1 method=zero_filled", {}),
        ("experiment=nerf_table1 method=zero_filled method.ensemble=2", {"method.ensemble": "no row"}),
        ("experiment=nerf_table1 method=cs_tv training.steps=3", {"training.steps": "train"}),
        ("-m hydra/sweeper=optuna method=cs_tv training.warmup=interval(0,1)", {"training.warmup": "train"}),
    ],
)
def test_typed_keys(command, line, expected):
    if "optuna" in line:
        pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    found = idle(command(f"{line} {TINY} --dry-run"))
    assert found.keys() == expected.keys() and all(expected[key] in found[key] for key in found)


def test_given_weights_leave_only_the_split_of_a_sweep_in_use(command):
    for seed in range(4):
        write_images(f"{'test' if seed == 3 else 'scans'}/{seed}.nii", seed)
    line = f"{VARNET} {LINES} dataset=images dataset.path=scans training.test_path=test training.steps=1 logger=none"
    assert not idle(command(f"{line} output=trained"))
    assert list(idle(command(f"{line} checkpoint=trained --dry-run"))) == ["training.test_path", "training.steps"]
    assert idle(command(f"-m {line} checkpoint=trained --dry-run")) == {
        "training.steps": "method=varnet is given a checkpoint"
    }


def test_a_users_file_counts_and_a_runs_does_not(command):
    write({"mine.yaml": "method: zero_filled\ntraining: {steps: 5}"})
    assert list(idle(command(f"--config mine.yaml {TINY} logger=none output=out"))) == ["training.steps"]
    assert not idle(command("--config out/config.yaml --dry-run"))
    assert list(idle(command("--config out/config.yaml training.epochs=2 --dry-run"))) == ["training.epochs"]
    shutil.copy("out/config.yaml", "copy.yaml")
    assert list(idle(command("--config copy.yaml --dry-run"))) == ["training.steps"]


def test_the_keys_of_a_labs_table(command):
    table = "settings: {coils.crop: 0}\nrows: {A: {method: zero_filled}}\ncolumns: {device.threads: [1, 2]}"
    write({"conf/experiment/mine.yaml": table})
    assert list(idle(command(f"--config-dir conf experiment=mine {TINY} --dry-run"))) == [
        "coils.crop",
        "device.threads",
    ]


def test_the_results_tell_of_a_seed_that_draws_nothing(command):
    line = f"-m method=zero_filled {TINY} seed=1,2 logger=none"
    assert idle(command(f"{line} sampling=uniform")) == {"seed": "its values all give the same images and scores"}
    assert not idle(command(f"{line} sampling=random"))
    assert len(list(Path().rglob("metrics.json"))) == 4


def test_a_rows_key_must_serve_that_row(command):
    write({"conf/experiment/mine.yaml": "rows: {A: {method: sense, training.steps: 3}, B: {method: varnet}}"})
    assert list(idle(command(f"--config-dir conf experiment=mine {TINY} --dry-run"))) == ["training.steps"]
