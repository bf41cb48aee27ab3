"""What a command line expands to, and what it is refused for, before anything is computed."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from mrirecon.cli.experiment import plan_experiment
from mrirecon.cli.planning import plan_sweep
from mrirecon.cli.request import read_request, sweep_values
from mrirecon.config.options import options
from mrirecon.config.tree import declared_types, flatten, merge_options
from mrirecon.experiments.definition import load_experiment


def plan(line):
    request = read_request(line.split(), {})
    return plan_sweep(request) if request.experiment is None else plan_experiment(request)


def labels(line):
    return [cell.label for cell in plan(line).cells]


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("R", "4,5,4", ["4", "5"]),
        ("R", "range(2,8,2)", ["2", "4", "6"]),
        ("dataset.noise", "range(0,0.9,0.3)", ["0.0", "0.3", "0.6"]),
        ("R", "range(3,2,-0.5)", ["3.0", "2.5"]),
        ("method", "glob(cs_*)", ["cs_low_rank", "cs_temporal", "cs_tv", "cs_wavelet"]),
        ("dataset.slices", "[1,2]", ["[1,2]"]),
        ("dataset.slices", "[1,2],3:5", ["[1,2]", "3:5"]),
        ("dataset.path", "my scans (new)/007,é.h5", ["my scans (new)/007", "é.h5"]),
        ("dataset.path", "scan[1,2].h5", ["scan[1,2].h5"]),
        ("dataset.path", "'a,b.h5'", ["'a,b.h5'"]),
        ("output", "a,b", ["a,b"]),
    ],
)
def test_values(key, text, values):
    assert sweep_values(key, text) == values


def test_a_path_that_exists_keeps_its_commas():
    Path("Doe, J").mkdir()
    Path("Doe, J/a,b.h5").touch()
    for text in ("Doe, J", "Doe, J/a,b.h5", "Doe, J/*.h5"):
        assert sweep_values("dataset.path", text) == [text]


def test_a_key_goes_to_the_cells_that_have_it():
    assert labels("method=zero_filled,cs_tv method.weight=0.1,0.2") == [
        "zero_filled, R=8",
        "cs_tv, weight=0.1, R=8",
        "cs_tv, weight=0.2, R=8",
    ]


def test_the_default_folder_survives_more_values_but_not_other_data():
    folder = plan("dataset=images dataset.path=secret R=4,5").folder
    assert folder.name.startswith("sweep_R_") and "secret" not in str(folder)
    assert plan("R=4,5,6 dataset.path=secret dataset=images device=cpu hydra/launcher=joblib").folder == folder
    assert plan("dataset=images dataset.path=other R=4,5").folder != folder


def test_narrowing_and_widening_an_experiment():
    rows = ["SIREN", "SIREN, free pixels", "cs_tv"]
    assert labels("experiment=siren_fig4 method=siren,cs_tv R=5.0") == [f"{row}, acs=32, R=5" for row in rows]
    assert labels("experiment=nerf_table1 +method=cs_wavelet")[-2:] == ["NeRF, free pixels, R=8", "cs_wavelet, R=8"]
    seeds = labels("experiment=nerf_table2 sampling=golden seed=1,2")
    assert seeds[::2] == [f"Golden angle, seed={n}, R=8" for n in (1, 2)]
    assert labels("experiment=infusion_fig3 R=6 method=infusion")[::2] == ["INFusion, 4 coils, R=6"]
    assert plan("experiment=siren_fig4 method=siren R=5").folder == Path("outputs/siren_fig4")


def test_an_override_does_not_undo_an_ablation():
    cells = plan("experiment=siren_table2 R=4 acs=24 method.tv_weight=0.5").cells
    assert [cell.config.tree["method"]["tv_weight"] for cell in cells] == [0.5, 0, 0.5, 0.5, 0.5]


@pytest.mark.parametrize("name", options("experiment"))
@pytest.mark.slow
def test_an_experiment_names_real_keys_and_cells_at_the_papers_size(name):
    experiment = load_experiment(name)
    cells = plan(f"experiment={name} preset=paper").cells
    keys = {key for cell in cells for key in flatten(cell.config.public())} | {"method", "sampling", "dataset"}
    for settings in (experiment.settings, *experiment.cases.values()):
        assert settings.keys() <= keys
    for dataset, settings in experiment.by_dataset.items():
        assert settings.keys() <= declared_types(merge_options(dataset=dataset)).keys()
    places = {(cell.row, ", ".join(cell.column)) for cell in cells}
    for figures in experiment.published.values():
        assert {(row, column) for row in figures for column in figures[row]} <= places
    assert experiment.base in experiment.rows


def test_the_papers_protocol_on_fastmri(command):
    line = "experiment=generalized_inr_table2 preset=paper dataset=fastmri dataset.path=x R=5 method=generalized_inr"
    config, control = yaml.safe_load_all(command(f"{line} --cfg job").out)
    assert control["training"]["steps"] == 0
    assert (config["acs"], config["sampling"]["through"], config["protocol"]) == (0.08, "first", "per_slice")
    assert config["dataset"]["slices"] == config["training"]["slices"] == "3:13:2"
    assert config["training"]["steps"] == 100_000
    assert (config["dataset"]["acquisition"], config["dataset"]["coil_count"]) == (["AXT2", "CORPD_FBK"], [15, 16])


def test_an_experiment_and_its_launcher_from_a_file(command):
    Path("job.yaml").write_text(
        "experiment: nerf_fig6\nseed: 7\nhydra:\n  launcher: {n_jobs: 2}\nhydra/launcher: joblib"
    )
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    assert [config["seed"] for config in yaml.safe_load_all(command("--config job.yaml --cfg job").out)] == [7] * 6


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("-m R=4,0", "R=0 is not valid"),
        ("-m method=cs_tv,sirn", "Did you mean siren"),
        ("-m method=cs_tv,zero_filled method.wieght=1", "Did you mean method.weight"),
        ("-m R=interval(2,4)", "hydra/sweeper=optuna"),
        ("-m R=range(4,4)", "gives no values"),
        ("-m seed=range(400) R=range(2,400)", "seed × R gives 159,200 cells"),
        ("-m R=2,4 objective=psnr", "hydra/sweeper=optuna"),
        ("-m R=2,4 hydra/launcher=slurm", "submitit_slurm"),
        ("-m R=2,4 hydra.launcher.n_jobs=2", "hydra.launcher.n_jobs"),
        ("experiment=nerf_tabel1", "Did you mean nerf_table1"),
        ("experiment=infusion_fig3 R=5", "1 coil, R=4"),
    ],
)
def test_a_wrong_command_gets_one_line(command, line, said):
    error = command(line, expect=2).err
    assert said in error and error.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_missing_plugin_names_its_extra(command, monkeypatch):
    import importlib.util

    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if "optuna" in name else find(name))
    assert "search extra" in command("-m R=2,4 hydra/sweeper=optuna", expect=2).err


def test_help_and_mistakes_need_no_torch():
    script = """
import sys
from mrirecon.cli.main import main
lines = ["--help", "-m R=4,0 hydra/launcher=basic", "experiment=nerf_table2 method.steps=0", "report ."]
print([main(line.split()) for line in lines], "torch" in sys.modules)
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert out.endswith("[0, 2, 2, 1] False\n")
    assert all(name in out for name in options("experiment"))
