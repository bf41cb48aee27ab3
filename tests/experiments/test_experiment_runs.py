"""Every experiment at a tiny size, and how its rows share scans and weights."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity
from sweep_support import TINY, table_of, write_images

from mrirecon.config.options import options
from mrirecon.config.tree import flatten
from mrirecon.experiments.definition import load_experiment

pytestmark = pytest.mark.usefixtures("no_pictures")

SMALL = "dataset.image_size=32 dataset.slices=20"
FIT = "method.steps=1"
TRAIN = "training.steps=1 training.validation_slices=1 training.reuse=1"
NARROWED = {
    "nerf_table1": f"{SMALL} {FIT} {TRAIN} method.iterations=2",
    "nerf_table2": f"{SMALL} {FIT}",
    "nerf_fig3": f"{SMALL} {FIT} R=12",
    "nerf_fig5": f"{SMALL} {FIT} {TRAIN}",
    "nerf_fig6": f"{SMALL} {FIT}",
    "generalized_inr_table1": f"{SMALL} {TRAIN} R=4 acs=10 dataset.coils=1 method.sense_iterations=0",
    "generalized_inr_table2": f"{SMALL} {FIT} {TRAIN} R=4 acs=10 dataset.coils=2",
    "generalized_inr_table3": f"{SMALL} {FIT} {TRAIN} acs=10 dataset.coils=2",
    "siren_table2": f"{SMALL} {FIT} R=4 acs=10 dataset.coils=2",
    "siren_fig3": f"{SMALL} {FIT} R=5 acs=12 dataset.coils=2",
    "siren_fig4": f"{SMALL} {FIT} R=4 acs=10 dataset.coils=2",
    "infusion_fig2": f"{SMALL} {FIT} R=8 acs=8 dataset.coils=2 method.iterations=2",
    "infusion_fig3": f"{SMALL} {FIT} acs=8 method.iterations=2",
    "infusion_fig4": f"{FIT} dataset.image_size=[8,16,16] dataset.slices=16:24 acs=6",
    "series_table": f"dataset.image_size=24 dataset.slices=0:4 dataset.coils=2 {FIT} method.iterations=2 R=4",
    "varnet_poster": f"{SMALL} {TRAIN} acs=10 dataset.coils=2 method.iterations=2",
}
VARNET = f"{TRAIN} method.stages=1 method.filters=2 acs=8 dataset.coils=1"


def figures_of(run):
    """What a run of one scan has stored, with its scores taken anew from its images."""
    (path,) = run.glob("reconstructions/*.h5")
    with h5py.File(path) as file:
        reference, image = (file[key][()].astype(float) for key in ("reference", "reconstruction"))
    peak, figures = reference.max(), {}
    for record in (*run.glob("cost.json"), run / "metrics.json"):
        figures |= json.loads(record.read_text())
    times = {f"seconds_for_{n}": (figures.get("training_seconds") or 0) + n * figures["seconds"] for n in (1, 50, 500)}
    similarities = [structural_similarity(*pair, data_range=peak) for pair in zip(reference, image, strict=True)]
    scores = {
        "psnr": peak_signal_noise_ratio(reference, image, data_range=peak),
        "ssim": np.mean(similarities),
        "nrmse": normalized_root_mse(reference, image),
    }
    return figures | times | scores


@pytest.mark.parametrize("name", options("experiment"))
@pytest.mark.slow
def test_every_experiment_runs(command, name):
    experiment = load_experiment(name)
    command(f"experiment={name} {NARROWED[name]} output=out")
    lines, controls = (
        [line for line in table_of("out") if line["method"].endswith(", untrained") == kind] for kind in (False, True)
    )
    trained = [line["method"] for line in lines if "splits" in figures_of(Path("out") / line["run"])]
    assert [line["method"] for line in controls] == [f"{name}, untrained" for name in trained]
    assert [line["method"] for line in lines] == list(experiment.rows) * max(len(experiment.cases), 1)
    assert {line["method"] for line in lines if line["base"] == "True"} == {experiment.base}
    for quantity in set(experiment.quantities) - {"training_seconds"}:
        assert all(float(line[quantity]) > 0 for line in lines), quantity
    for line in lines:
        run, row = Path("out") / line["run"], experiment.rows[line["method"]]
        figures, settings = figures_of(run), flatten(yaml.safe_load((run / "config.yaml").read_text("utf-8")))
        assert {key: settings.get(f"{key}.name", settings.get(key)) for key in row} == row
        for quantity in set(experiment.quantities) - {"training_seconds"}:
            assert float(line[quantity]) == pytest.approx(figures[quantity], rel=1e-4), (line["method"], quantity)
    text = Path("out/report/table.md").read_text("utf-8")
    assert "k-space simulated" in text and ("Against the paper" in text) == (name != "series_table")


def test_the_3d_experiment_stacks_fastmri_slices(command):
    kspace = np.random.default_rng(0).normal(size=(8, 2, 16, 16, 2)).astype(np.float32).view(np.complex64)[..., 0]
    with h5py.File("brain.h5", "w") as file:
        file["kspace"] = kspace
    command(f"experiment=infusion_fig4 dataset=fastmri dataset.path=brain.h5 {FIT} acs=6 output=out")
    assert len(table_of("out")) == 8


def test_published_figures_stand_only_beside_their_own_setting(command):
    command(f"experiment=nerf_fig3 {TINY} method=zero_filled R=4,8 output=out")
    assert [line["published: PSNR / SSIM in Table I"] for line in table_of("out")] == [
        "",
        "28.41 ± 1.395 / 0.573 ± 0.069",
    ]
    before = Path("out/report/table.md").read_bytes()
    command("report out output=again")
    assert Path("again/table.md").read_bytes() == before


def test_rows_see_the_same_masks_and_noise(command):
    command(f"experiment=varnet_poster {TINY} method=zero_filled,sense sampling=random_lines R=2 acs=8 output=out")
    first, second = (h5py.File(path) for path in Path("out").rglob("phantom.h5"))
    with first, second:
        assert all(np.array_equal(first[key], second[key]) for key in ("mask", "zero_filled", "reference"))
        unchanged = [np.allclose(file["reconstruction"], file["zero_filled"], atol=1e-5) for file in (first, second)]
        assert sorted(unchanged) == [False, True]


def test_times_are_measured_up_to_the_slices_there_are_and_marked_beyond(command):
    command(f"experiment=generalized_inr_table3 {TINY} {VARNET} method=varnet output=out")
    line, _ = table_of("out")  # and its untrained control
    metrics = json.loads((Path("out") / line["run"] / "metrics.json").read_text())
    assert float(line["seconds_for_500"]) == pytest.approx(metrics["training_seconds"] + 500 * metrics["seconds"] / 3)
    assert line["seconds_for_50_extrapolated"] == "True" and "seconds_for_1_extrapolated" not in line
    assert Path("out/report/table.md").read_text("utf-8").count("†") == 5


def test_one_model_serves_several_accelerations(command):
    command(f"-m method=varnet {TINY} {VARNET} R=2,3 training.accelerations=[2,3] output=out")
    assert len(table_of("out")) == 2 and len(list(Path("out/models").iterdir())) == 1


@pytest.fixture
def subjects():
    for seed, name in enumerate(["train/a", "train/b", "val/c", "test/d"]):
        write_images(f"data/{name}.nii", seed)
    return "dataset=images dataset.path=data"


def scored_files(folder):
    return [list(json.loads(path.read_text())["volumes"]) for path in Path(folder).glob("runs/*/metrics.json")]


def test_all_rows_keep_to_the_test_split(command, subjects):
    write_images("data/train/e.nii", 5)
    command(f"-m method=zero_filled,varnet sampling=equispaced {VARNET} {subjects}/train R=2 output=drawn")
    first, second = scored_files("drawn")
    assert first == second and len(first) == 1
    command(f"experiment=varnet_poster method=zero_filled acs=8 {subjects} output=narrowed")
    assert scored_files("narrowed") == [["d"]]


def test_a_network_that_trains_on_the_scan_has_its_untrained_row_too(command):
    listed = command("experiment=varnet_poster method=zs_ssl R=4 dataset.image_size=32 --dry-run").out
    assert "zs_ssl, untrained" in listed and "2 cells" in listed


def test_each_row_finds_its_own_checkpoint(command, subjects):
    line = f"experiment=varnet_poster method=zero_filled,varnet {VARNET} {subjects}"
    command(f"{line} R=2,3 output=first")
    command(f"{line} R=2,3 checkpoint=first output=second")
    assert not list(Path("second").rglob("*.pt")) and scored_files("second") == [["d"]] * 6
    assert [line["psnr"] for line in table_of("second")] == [line["psnr"] for line in table_of("first")]

    listed = command(f"{line} R=3,4 checkpoint=first --dry-run").out.splitlines()
    assert "weights: first" in listed[1] and listed[4].endswith("trains")
    assert "method.stages=1" in command(f"{line} R=2 method.stages=2 checkpoint=first", expect=2).err

    two, three = (Path("first", row["run"]) for row in table_of("first") if row["method"] == "Variational network")
    assert "Both" in command(f"{line} R=4 checkpoint=[{two},{three}]", expect=2).err
    command(f"{line} R=4 checkpoint={two} output=third")
    assert "trained on other samples: R=2" in Path("third/report/table.md").read_text("utf-8")
    command(f"{line}/train R=2 checkpoint={two} output=fourth")
    assert "flatter given weights" in Path("fourth/report/table.md").read_text("utf-8")
