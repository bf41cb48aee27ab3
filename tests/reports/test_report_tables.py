"""The statistics, formats and page of `mrirecon report`."""

import base64
import csv
import json
import re
import shutil
import zlib
from html.parser import HTMLParser
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy import stats
from sweep_support import TINY, table_of, write_images

from mrirecon.reports.table_text import _latex, _markdown

PAIR = f"-m method=zero_filled,cs_tv method.iterations=3 {TINY} dataset.slices=[8,14,20,26]"


def slice_scores(folder, line, metric):
    with (Path(folder) / line["run"] / "metrics.csv").open() as file:
        return [float(row[metric]) for row in csv.DictReader(file)]


def test_a_table_agrees_with_its_runs(command, no_pictures):
    command(f"{PAIR} protocol=per_slice output=out")
    lines = table_of("out")
    for metric, best in (("psnr", max), ("nrmse", min)):
        scores = [slice_scores("out", line, metric) for line in lines]
        assert [float(line[metric]) for line in lines] == pytest.approx(np.mean(scores, 1))
        assert [line[f"{metric}_best"] == "True" for line in lines] == [
            mean == best(np.mean(scores, 1)) for mean in np.mean(scores, 1)
        ]
    other, base = sorted(lines, key=lambda line: float(line["psnr"]))
    assert float(other["psnr_difference"]) == pytest.approx(float(other["psnr"]) - float(base["psnr"]))
    assert other["psnr_low"] == other["psnr_p"] == ""  # the slices are of one subject
    assert float(base["psnr_sd"]) == pytest.approx(stats.tstd(slice_scores("out", base, "psnr")))
    bold = f"{float(base['psnr']):.2f} ± {float(base['psnr_sd']):.2f}"
    assert f"**{bold}**" in Path("out/report/table.md").read_text("utf-8")
    assert rf"\textbf{{{_latex(bold)}}}" in Path("out/report/table.tex").read_text("utf-8")


def test_protocols_and_scans_are_never_pooled(command, no_pictures):
    command(f"-m method=zero_filled {TINY} protocol=fastmri,per_slice dataset.slices=[8,20],[8,21] output=out")
    lines = table_of("out")
    assert [(line["table"], line["n"]) for line in lines] == [("1", "1"), ("2", "1"), ("3", "2"), ("4", "2")]
    for line in lines:
        stored = json.loads((Path("out") / line["run"] / "metrics.json").read_text())
        assert float(line["psnr"]) == pytest.approx(stored["psnr"])


def test_runs_under_other_conditions_do_not_compete(command, no_pictures):
    command(f"-m method=zero_filled sampling=golden,equispaced R=4 acs=4 {TINY} output=out")  # one coil, and eight
    assert [(line["psnr_best"], line["base"]) for line in table_of("out")] == [("False", "False")] * 2


def test_any_folders_make_a_report(command, no_pictures):
    command(f"method=zero_filled {TINY} output=a")
    shutil.copytree("a", "deep/copy")
    shutil.copytree("a", "deep/unfinished", ignore=shutil.ignore_patterns("metrics.json"))
    assert "1 of the runs are not finished" in command("report a deep a").err
    assert [line["method"] for line in table_of("outputs")] == ["zero_filled (a)", "zero_filled (deep/copy)"]


def test_bad_folders_get_a_message_and_lose_nothing(command, no_pictures):
    assert "needs a folder" in command("report", expect=2).err
    assert "absent is not a folder" in command("report absent", expect=2).err
    assert "no finished run" in command("report .", expect=1).err
    command(f"method=zero_filled {TINY} output=a")
    Path("table.tex").write_text("mine")
    assert "table.tex is not from an earlier report" in command("report a output=.", expect=1).err
    assert Path("table.tex").read_text() == "mine"
    Path("a/metrics.csv").write_text("file,slice\n")
    assert "a is damaged" in command("report a", expect=1).err


def test_markup_stays_text():
    assert _markdown("_a_b|[x](y)<i>\n*") == r"\_a_b\|[x]\(y)\<i\> \*"
    assert _latex(r"[\input{a}_5%&~") == r"{[}\textbackslash{}input\{a\}\_5\%\&\textasciitilde{}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_holds_its_images_and_keeps_names_as_text(command):
    name = "=<img src=x onerror=alert(1)>$\\bad{$ <!--<script>"
    write_images(f"data/{name}.nii")
    line = "experiment=nerf_table1 method=zero_filled,nerf_radial method.steps=2 dataset=images dataset.path=data"
    command(f"{line} dataset.slices=all R=2 output=out")
    page = Page("out/report/report.html")
    sources = [attributes[key] for _, attributes in page.tags for key in ("src", "href") if key in attributes]
    assert len(sources) == 4 and all(source.startswith("data:image/png") for source in sources)  # two plots, two fits
    assert [tag for tag, _ in page.tags].count("script") == 2
    assert any(name in text for text in page.texts)
    assert {path.name for path in Path("out/report").glob("[piq]*")} == {
        "plot_1.png",
        "plot_1.pdf",
        "quality_1.png",
        "quality_1.pdf",
        "images_1_1.png",
        "images_1_1.pdf",
    }

    data = json.loads(next(text for text in page.texts if text.startswith('{"levels"')))
    view = data["views"][1]
    assert (view["setting"], view["scan"]) == ("R=2", f"{name}, slice 1")
    with h5py.File(next((Path("out") / table_of("out")[0]["run"]).rglob("*.h5"))) as file:
        white = np.percentile(file["reference"][1], 99.8)
        expected = file["reconstruction"][1] / white
    width, packed = data["images"][view["panels"][0]["image"]]
    shown = np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<u2").reshape(-1, width) / data["levels"]
    np.testing.assert_allclose(shown, expected, atol=1 / data["levels"])


@pytest.mark.parametrize("plot", ["box", "time"])
def test_other_plots_with_a_hostile_label(command, plot):
    command(f"experiment=generalized_inr_table3 method=zero_filled acs=4 {TINY} dataset.coils=1 output=out")
    (path,) = Path("out").glob("*.experiment.json")
    study = json.loads(path.read_text("utf-8"))
    study["places"][0]["row"] = "=$\\bad{$"
    path.write_text(json.dumps(study | {"plot": plot}))
    shutil.rmtree(next(Path("out").rglob("reconstructions")))
    command("report out")
    assert np.asarray(Image.open("out/report/plot_1.png")).std() > 0
    assert table_of("out")[0]["method"] == "'=$\\bad{$"
    assert not re.search(r"<h2>Images", Path("out/report/report.html").read_text("utf-8"))
