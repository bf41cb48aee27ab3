"""A report's folder: the tables in three formats, the plots and the HTML page."""

import json
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock

from mrirecon.core.atomic import write_json, write_text, writing
from mrirecon.core.errors import DataError
from mrirecon.reports.results import FORMAT_VERSION
from mrirecon.reports.table_text import as_csv, as_latex, as_markdown
from mrirecon.reports.tables import Table
from mrirecon.runs.folder import csv_text

PAGE = "report.html"
_RECORD = "report.json"
_FILES = ("table.md", "table.csv", "table.tex", "runs.csv", PAGE)
_PICTURES = ("plot_[0-9]*.png", "plot_[0-9]*.pdf", "quality_[0-9]*.png", "quality_[0-9]*.pdf", "images_[0-9]*.png")


def write_report(folder: Path, tables: Sequence[Table], only_if_changed: bool = False) -> bool:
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
        _clear(folder)
        for name, text in texts.items():
            write_text(folder / name, text)
        _draw(folder, tables)
        write_json(folder / _RECORD, contents)
    return True


def run_records(tables: Sequence[Table]) -> list[dict[str, Any]]:
    """For each run, its labels and every number of its `metrics.json`."""
    return [
        {"run": line.place.run, "setting": line.column, "method": line.place.row}
        | {key: value for key, value in line.run.metrics.items() if isinstance(value, int | float | None)}
        for table in tables
        for line in table.lines
    ]


def _is_current(folder: Path, contents: dict[str, Any], texts: dict[str, str]) -> bool:
    with suppress(OSError, ValueError):
        same_runs = json.loads((folder / _RECORD).read_bytes()) == contents
        same_texts = all((folder / name).read_bytes() == text.encode() for name, text in texts.items())
        return same_runs and same_texts and (folder / PAGE).is_file()
    return False


def _clear(folder: Path) -> None:
    """Mark the folder as that of an unfinished report, and remove the pictures of the last one."""
    pictures = [path for pattern in _PICTURES for path in folder.glob(pattern)]
    in_the_way = [*filter(Path.exists, (folder / name for name in _FILES)), *pictures]
    if in_the_way and not (folder / _RECORD).is_file():
        raise DataError(f"{in_the_way[0]} is not from an earlier report. Move it, or choose another output=FOLDER.")
    write_json(folder / _RECORD, {"format_version": FORMAT_VERSION})
    for path in pictures:
        path.unlink()


def _draw(folder: Path, tables: Sequence[Table]) -> None:
    from mrirecon.reports.page import page
    from mrirecon.reports.plots import save_plot, save_quality_plot
    from mrirecon.reports.views import save_view, views

    plots = [(folder / f"plot_{number}.png", folder / f"quality_{number}.png") for number in range(1, len(tables) + 1)]
    for number, (table, (plot, quality)) in enumerate(zip(tables, plots, strict=True), 1):
        save_plot(plot, table)
        save_quality_plot(quality, table)
        # Only an experiment has a base row, and few enough rows for one picture.
        for index, view in enumerate(views(table, 1) if table.study.base else (), 1):
            save_view(folder / f"images_{number}_{index}.png", view)
    write_text(folder / PAGE, page(tables, plots))
