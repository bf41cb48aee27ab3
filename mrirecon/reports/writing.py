"""A report's folder: the tables in three formats, the plots and the HTML page."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from itertools import islice
from pathlib import Path
from typing import Any

from filelock import FileLock

from mrirecon.core.atomic import write_json, write_text, writing
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.text import abridged
from mrirecon.reports.results import FORMAT_VERSION
from mrirecon.reports.table_text import as_csv, as_latex, as_markdown
from mrirecon.reports.tables import Table
from mrirecon.runs.folder import csv_text

PAGE = "report.html"
_RECORD = "report.json"
_FILES = ("table.md", "table.csv", "table.tex", "runs.csv", PAGE)
_PICTURES = [
    f"{name}_[0-9]*.{kind}" for name in ("plot", "heatmap", "history", "quality", "images") for kind in ("png", "pdf")
]
_MOST_PANELS, _MOST_FIGURES = 17, 6  # of a sweep, whose figures for print would otherwise be neither legible nor quick


@dataclass(frozen=True)
class Shown:
    """What the figures for print show: a slice as `[INPUT:]NUMBER`, and the inset as `(y, x, side)`."""

    scan: str | None = None
    inset: Sequence[int] | None = None

    def within(self, table: Table) -> tuple[str, int] | None:
        if self.scan is None:
            return None
        (name, _, number), scans = self.scan.rpartition(":"), list(table.lines[0].run.slices)
        if found := [scan for scan in scans if str(scan[1]) == number and name in ("", scan[0])]:
            return found[0]
        raise ConfigError(f"slice={self.scan} is none of the table's: {abridged([f'{a}:{b}' for a, b in scans], 8)}.")


def write_report(
    folder: Path, tables: Sequence[Table], only_if_changed: bool = False, shown: Shown | None = None
) -> bool:
    """Write a report, and say whether it did. An earlier one is replaced, and anyone else's files are left alone."""
    contents = {"format_version": FORMAT_VERSION, "mrirecon": metadata.version("mrirecon"), "runs": run_records(tables)}
    texts = {
        "table.md": "\n".join(map(as_markdown, tables)),
        "table.csv": as_csv(tables),
        "table.tex": "\n".join(map(as_latex, tables)),
        "runs.csv": csv_text(run_records(tables)),
    }
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with writing(folder), FileLock(folder / ".report.lock"):
        if only_if_changed and _is_current(folder, contents, texts):
            return False
        earlier = _begin(folder)
        for name, text in texts.items():
            write_text(folder / name, text)
        drawn = {path.stem for path in _draw(folder, tables, shown or Shown())}
        for path in (path for path in earlier if path.stem not in drawn):
            path.unlink()
        write_json(folder / _RECORD, contents)
    return True


def run_records(tables: Sequence[Table]) -> list[dict[str, Any]]:
    """For each run, its labels and every number of its `metrics.json`."""
    return [
        {"run": place.run, "setting": line.column, "method": place.row, "seed": run.settings["seed"]}
        | {key: value for key, value in run.metrics.items() if isinstance(value, int | float | None)}
        for table in tables
        for line in table.lines
        for place, run in line.seeds
    ]


def _is_current(folder: Path, contents: dict[str, Any], texts: dict[str, str]) -> bool:
    with suppress(OSError, ValueError):
        same_runs = json.loads((folder / _RECORD).read_bytes()) == contents
        same_texts = all((folder / name).read_bytes() == text.encode() for name, text in texts.items())
        return same_runs and same_texts and (folder / PAGE).is_file()
    return False


def _begin(folder: Path) -> list[Path]:
    """Mark the folder as that of an unfinished report. Returns the pictures of the last one."""
    pictures = [path for pattern in _PICTURES for path in folder.glob(pattern)]
    in_the_way = [*filter(Path.exists, (folder / name for name in _FILES)), *pictures]
    if in_the_way and not (folder / _RECORD).is_file():
        raise DataError(f"{in_the_way[0]} is not from an earlier report. Move it, or choose another output=FOLDER.")
    write_json(folder / _RECORD, {"format_version": FORMAT_VERSION})
    return pictures


def _draw(folder: Path, tables: Sequence[Table], shown: Shown) -> list[Path]:
    from mrirecon.reports.page import page
    from mrirecon.reports.plots import save_plots
    from mrirecon.reports.print_figure import save_print_figure
    from mrirecon.reports.views import views

    plots = [save_plots(folder, number, table) for number, table in enumerate(tables, 1)]
    drawn = [path for paths in plots for path in paths]
    for number, table in enumerate(tables, 1):
        is_experiment, simulated = bool(table.study.base), table.lines[0].run.metrics["simulated"]
        every = views(table, 1, only=shown.within(table))
        for index, view in enumerate(every if is_experiment else islice(every, _MOST_FIGURES), 1):
            if is_experiment or len(view.panels) <= _MOST_PANELS:
                caption = ", ".join(filter(None, [view.scan, view.setting, "simulated k-space" * simulated]))
                drawn += save_print_figure(folder / f"images_{number}_{index}", view, caption, shown.inset)
    write_text(folder / PAGE, page(tables, plots))
    return drawn
