"""Pooled seeds, intervals over seeds and subjects, paired tests, and the figures of a sweep."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sweep_support import table_of, write_images

from mrirecon.reports.estimates import holm, infer
from mrirecon.reports.print_figure import save_print_figure
from mrirecon.reports.views import Panel, View

SUBJECTS = "dataset=images dataset.path=scans dataset.slices=all dataset.noise=0.02 sampling=random_lines R=2 acs=6"
SWEEP = f"-m {SUBJECTS} logger=none output=out"


@pytest.fixture
def scans():
    for number, name in enumerate(["sub-01_a", "sub-01_b", "sub-02", "sub-03"]):
        write_images(f"scans/{name}.nii", number, slices=2)


@pytest.mark.parametrize("shape", [(1, 5), (3, 1), (3, 6), (5, 10), (3, 20)])
@pytest.mark.parametrize("spreads", [(1, 1, 1), (1, 0.1, 0.3), (0.2, 1, 0.3)])
def test_without_a_true_difference_the_interval_covers_zero_95_times_in_100(shape, spreads):
    """An effect that has one level is part of what the interval is said to hold for."""
    random, (seeds, subjects) = np.random.default_rng(0), shape
    effects = zip(spreads, [(seeds, 1), (1, subjects), shape], strict=True)
    studies = sum(spread * random.normal(size=(1500, *size)) for spread, size in effects if size != (1, 1))
    covered = np.mean([low < 0 < high for low, high in (infer(study).interval for study in studies)])
    assert 0.91 < covered < 0.98


def test_with_one_seed_the_tests_are_scipys():
    ours, theirs = np.random.default_rng(1).normal(size=(2, 9))
    found, test = infer((ours - theirs)[None], ranked=True), stats.ttest_rel(ours, theirs)
    assert (found.p, *found.interval) == pytest.approx((test.pvalue, *test.confidence_interval()))
    assert found.p_wilcoxon == stats.wilcoxon(ours, theirs).pvalue


def test_holms_correction():
    assert holm([0.01, 0.04, None, 0.03, 0.005]) == pytest.approx([0.03, 0.06, None, 0.06, 0.02])


def by_subject(row, key="psnr"):
    """(seed, subject), from the runs' own files."""
    volumes = [json.loads(Path("out", run, "metrics.json").read_text())["volumes"] for run in row["run"].split()]
    scores = np.array([[scores[key] for _, scores in sorted(found.items())] for found in volumes])
    return np.column_stack([scores[:, :2].mean(1), scores[:, 2:]])


@pytest.mark.parametrize("protocol", ["fastmri", "per_slice"])
def test_slices_and_files_of_one_subject_count_once(command, scans, no_pictures, protocol):
    command(f"{SWEEP} method=zero_filled,cs_tv,cs_wavelet method.iterations=10 protocol={protocol}")
    rows = table_of("out")
    base, others = next(row for row in rows if row["base"] == "True"), [row for row in rows if row["base"] == "False"]
    tests = [stats.ttest_rel(by_subject(row)[0], by_subject(base)[0]) for row in others]
    assert {row["subjects"] for row in rows} == {"3"}
    if protocol == "fastmri":
        assert [float(row["psnr_p"]) for row in others] == pytest.approx(holm([test.pvalue for test in tests]))
    for row, test in zip(others, tests, strict=True):
        assert [float(row["psnr_low"]), float(row["psnr_high"])] == pytest.approx(test.confidence_interval(), abs=0.15)


def test_seeds_are_one_row(command, scans, no_pictures):
    printed = command(f"{SWEEP} method=zero_filled,cs_tv method.iterations=10 seed=0,1,2").out
    poor, good = table_of("out")
    expected = infer(by_subject(poor) - by_subject(good))
    assert poor["seeds"] == "3" and poor["setting"] == "R=2" and len(table_of("out", "runs.csv")) == 6
    assert (float(poor["psnr_low"]), float(poor["psnr_high"])) == pytest.approx(expected.interval)
    assert float(good["psnr_mean_low"]) < float(good["psnr"]) < float(good["psnr_mean_high"]) and "Seeds" in printed
    assert "count 3 subjects and 3 seeds" in Path("out/report/table.md").read_text("utf-8")


def test_runs_that_differ_in_more_than_their_seed_are_not_pooled(command, scans, no_pictures):
    for seed in (0, 1):
        command(f"{SUBJECTS} logger=none method=cs_tv method.iterations={seed + 2} seed={seed} output=out/{seed}")
    command("report out")
    assert [(row["seeds"], row.get("psnr_difference", "")) for row in table_of("out")] == [("1", "")] * 2


def test_sampling_seed_holds_the_samples_while_the_start_varies(command, scans, no_pictures):
    command(
        f"{SWEEP} method=zero_filled,siren method.steps=2 seed=0,1 sampling.seed=4 dataset.slices=0".replace(
            " dataset.slices=all", ""
        )
    )
    fixed, fitted = table_of("out")
    assert np.ptp(by_subject(fixed), axis=0).max() == 0 < np.ptp(by_subject(fitted), axis=0).min()


def test_a_grid_of_both_seeds_keeps_a_setting_for_each_mask(command, scans, no_pictures):
    command(f"{SWEEP} method=zero_filled seed=0,1 sampling.seed=0,1")
    assert [(row["setting"], row["seeds"]) for row in table_of("out")] == [
        (f"R=2, sampling.seed={n}", "2") for n in (0, 1)
    ]


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by name."""
    saved = {}

    def keep(stem, figure, dpi=0):
        saved[stem.stem] = figure
        stem.with_suffix(".png").touch()

    for module in ("plots", "print_figure"):
        monkeypatch.setattr(f"mrirecon.reports.{module}.save_figure", keep)
    return saved


SMALL = "dataset.image_size=24 sampling=golden method.iterations=3 logger=none output=out"


def test_a_swept_number_gives_a_curve_beside_a_level_line(command, figures):
    command(f"-m {SMALL} method=cs_tv,zero_filled method.weight=0.1,0.001,0.01 R=3")
    axes, scores = figures["plot_1"].axes[0], {row["method"]: float(row["psnr"]) for row in table_of("out")}
    curve, level = (item.lines[0].get_xydata() for item in axes.containers)
    assert curve.tolist() == [[weight, scores[f"cs_tv, weight={weight}"]] for weight in (0.001, 0.01, 0.1)]
    assert set(level[:, 1]) == {scores["zero_filled"]} and axes.get_xscale() == "log" and "heatmap_1" not in figures


def test_two_swept_numbers_give_a_heat_map(command, figures):
    command(f"-m {SMALL} method=cs_tv method.weight=0.1,0.001 R=2,3,4")
    scores = {(row["method"], row["setting"]): float(row["psnr"]) for row in table_of("out")}
    expected = [[scores[f"cs_tv, weight={weight}", f"R={rate}"] for rate in (2, 3, 4)] for weight in (0.001, 0.1)]
    assert figures["heatmap_1"].axes[0].images[0].get_array().tolist() == expected


def test_a_search_gives_its_history(command, figures):
    pytest.importorskip("optuna")
    command(
        f"-m {SMALL} method=cs_tv method.weight=interval(0,0.1) hydra/sweeper=optuna hydra.sweeper.n_trials=4",
        "objective=nrmse",
    )
    trials, best = (line.get_ydata() for line in figures["history_1"].axes[0].lines)
    assert sorted(trials) == sorted(float(row["nrmse"]) for row in table_of("out"))
    assert list(best) == np.minimum.accumulate(trials).tolist()


def test_the_print_figure_has_one_window_one_error_scale_and_the_inset(figures):
    reference = np.random.default_rng(0).random((40, 30))
    view = View("R=4", "a", [Panel(f"row {n}", f"{n} dB", reference + n / 50, reference) for n in (1, 2)])
    save_print_figure(Path("figure"), view, "", inset=(10, 20, 8))
    images = [image for axes in figures["figure"].axes for image in axes.images]
    errors = [image for image in images if image.get_cmap().name == "magma"]
    assert len(images) == 8 and len({image.get_clim() for image in images}) == 2 and errors[-1].colorbar
    assert [image.get_array().mean() for image in errors] == pytest.approx([2 / view.white, 4 / view.white])
    assert np.array_equal(images[1].get_array(), reference[6:14, 16:24])
    assert "row 2\n2 dB" in [axes.get_title() for axes in figures["figure"].axes]


def test_a_report_takes_a_slice_and_an_inset(command, figures):
    command(f"-m {SMALL} method=cs_tv,zero_filled dataset.slices=[5,20] R=3")
    command("report out slice=5 inset=[12,10,6]")
    assert "slice 5" in figures["images_1_1"].texts[0].get_text()
    assert "colin27:5, colin27:20" in command("report out slice=6", expect=2).err
    assert "24 × 21" in command("report out inset=[12,40,6]", expect=2).err
    assert Path("out/report/images_1_1.png").exists()
    assert all(figure.get_figwidth() <= 7 for figure in figures.values())


def test_many_rows_fill_several_pages(figures):
    reference = np.random.default_rng(0).random((40, 34))
    save_print_figure(Path("a"), View("", "a", [Panel(f"row {n}", "", reference, reference) for n in range(13)]), "")
    titles = [[axes.get_title().strip() for axes in page.axes if axes.get_title()] for page in figures.values()]
    assert titles == [["Reference", *(f"row {n}" for n in rows)] for rows in (range(7), range(7, 13))]
    assert all(page.get_figheight() <= 9.5 for page in figures.values())
