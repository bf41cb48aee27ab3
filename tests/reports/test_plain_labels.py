"""What a user wrote stays as it is in every plot, and no folder is passed over in silence."""

from pathlib import Path

import matplotlib
import pytest
import yaml
from helpers import write
from matplotlib.figure import Figure
from sweep_support import TINY

TITLE, ROWS = r"Error of $\textbf{ours}$", ["_first", r"$\nonsense$ \$"]


@pytest.mark.parametrize("plot", ["auto", "box", "time"])
@pytest.mark.slow
def test_titles_and_labels_are_drawn_as_they_were_written(command, monkeypatch, plot):
    quantities = ["seconds_for_1", "seconds_for_50", "seconds_for_500"] if plot == "time" else ["psnr"]
    rows = {name: {"method": "zero_filled"} for name in ROWS}
    table = {"title": TITLE, "rows": rows, "columns": {"R": [2, 3]}, "plot": plot, "quantities": quantities}
    write({"conf/experiment/mine.yaml": yaml.safe_dump(table)})
    drawn, save = [], Figure.savefig
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    monkeypatch.setattr(
        "matplotlib.backends.backend_agg.RendererAgg.draw_text",
        lambda _, context, x, y, text, font, angle, ismath=False, mtext=None: drawn.append((text, ismath)),
    )
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, dpi: save(figure, path, format="png"))
    command(f"--config-dir conf experiment=mine {TINY} output=out")
    plain = {text.partition(", R=")[0] for text, ismath in drawn if not ismath}
    assert {TITLE, *ROWS} <= plain


def test_a_folder_without_a_finished_run_is_named(command, no_pictures):
    for name in ("done", "begun"):
        command(f"method=zero_filled {TINY} output={name}")
    Path("begun/metrics.json").unlink()
    Path("empty").mkdir()
    said = command("report done empty begun").err
    assert [name for name in ("done", "empty", "begun") if f"{name} holds no finished run" in said] == [
        "empty",
        "begun",
    ]
