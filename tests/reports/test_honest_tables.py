"""A table shows what each network adds, how each row departs from its paper, and treats its rows alike."""

from pathlib import Path

import pytest
from sweep_support import TINY, table_of

from mrirecon.cli.composition import method_choices
from mrirecon.cli.experiment import plan_experiment
from mrirecon.cli.request import read_request
from mrirecon.config.departures import departures, describe_departures
from mrirecon.config.options import options
from mrirecon.config.tree import flatten, merge_options, resolve

CONTROLS = {"pixels", "linear"}


def described(method, **settings):
    return describe_departures(flatten(resolve(merge_options(method=method), settings).public()))


@pytest.mark.parametrize("preset", ["fast", "paper", "assisted"])
@pytest.mark.parametrize("name", options("experiment"))
@pytest.mark.slow
def test_an_experiment_has_its_controls_and_one_post_processing(name, preset):
    cells = plan_experiment(read_request([f"experiment={name}", f"preset={preset}"], {})).cells
    methods = [cell.config.tree["method"] for cell in cells if cell.row != "Without consistency"]
    controlled = {method["name"] for method in methods if method.get("network") in CONTROLS}
    assert controlled == {
        method["name"] for method in methods if CONTROLS & set(method_choices(method["name"], "method.network") or ())
    }
    if "scheme" not in cells[0].config.tree["sampling"]:
        in_kspace = any(method["name"] in ("grappa", "raki", "residual_raki") for method in methods)
        assert (
            len(
                {method["keep_measured"] for method in methods if "keep_measured" in method}
                | ({True} if in_kspace else set())
            )
            == 1
        )


@pytest.mark.parametrize(
    ("method", "settings", "phrase"),
    [
        ("siren", {"method.steps": 7}, "7 steps for 4,000 steps"),
        ("siren", {"method.width": 24}, "width 24 for 256"),
        ("siren", {"method.network": "pixels"}, "free pixels"),
        ("siren", {"method.tv_weight": 0}, "no TV"),
        ("siren", {"method.ensemble": 3}, "the mean of 3 fits"),
        ("siren", {"holdout": "tune"}, "tuned on held-out samples"),
        ("nerf_radial", {"method.weight": 0.01}, "an added wavelet term"),
        ("varnet", {"method.sense_iterations": 5}, "a SENSE start"),
        ("varnet", {"method.keep_measured": True}, "measured samples put back"),
    ],
)
def test_a_departure_follows_from_the_config(method, settings, phrase):
    assert phrase in described(method, preset="paper", **settings)
    assert phrase not in described(method, preset="paper")


def test_the_papers_own_renderer_is_no_departure():
    text = described("nerf_radial", preset="paper", **{"method.renderer": "rays"})
    assert "NUFFT" not in text and "renderer" not in text


@pytest.mark.parametrize("preset", ["fast", "assisted"])
@pytest.mark.parametrize("method", options("method"))
def test_every_default_has_a_phrase(method, preset):
    found = departures(flatten(resolve(merge_options(method=method), {"preset": preset}).public()))
    assert found is None or (found and not any("=" in phrase for phrase in found))


@pytest.mark.usefixtures("no_pictures")
def test_an_ensemble_stands_beside_the_papers_row_and_an_added_method_brings_its_control(command):
    line = f"experiment=nerf_table1 {TINY} dataset.slices=20 method=nerf_radial,inr method.steps=2 method.ensemble=2"
    command(f"{line} logger=none output=out")
    rows = {row["method"]: row["departures"] for row in table_of("out")}
    assert list(rows) == ["NeRF", "NeRF, ensemble=2", "NeRF, free pixels", "inr", "inr, ensemble=2", "inr, free pixels"]
    assert "mean of 2 fits" in rows["NeRF, ensemble=2"] and "fits" not in rows["NeRF"]


@pytest.mark.usefixtures("no_pictures")
def test_a_sweep_says_when_its_rows_are_finished_differently(command):
    line = f"-m method=cs_tv,inr sampling=equispaced {TINY} R=2 acs=8 method.steps=2 method.iterations=2 logger=none"
    assert "Post-processing differs" in command(f"{line} output=mixed").out
    assert "Post-processing differs" not in command(f"{line} method.keep_measured=true output=even").out
    assert "Every row puts the measured samples back" in Path("even/report/table.md").read_text("utf-8")


def test_only_a_fit_that_runs_admm_is_said_to():
    assert "ADMM" in described("siren")
    for settings in ({"method.network": "pixels"}, {"method.network": "siren"}, {"method.pixel_batch": None}):
        assert "admm" not in described("siren", **settings).lower()
