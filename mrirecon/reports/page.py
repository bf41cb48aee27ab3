"""A report as one HTML file that needs no other. Text is escaped here, and the script only ever sets it as text."""

import base64
import hashlib
import json
import zlib
from collections.abc import Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.reports.table_text import DEPARTURES, LABEL_COLUMNS, Entry, grid
from mrirecon.reports.tables import Table
from mrirecon.reports.views import views

_LEVELS = 2048  # steps from black to the white of the first window; 16 bits then reach 32 times as high
_MOST_IMAGES = 100  # further slices are left out to stay below this, which is some 15 MB
_MOST_SLICES = 5
_PLOTS = {
    "plot": "The table as a plot",
    "heatmap": "Heat map",
    "history": "The search's history",
    "quality": "Quality against time",
}
_MOST_FRAMES, _LEAST_FRAMES, _MOVIE_IMAGES = 40, 8, 600  # of one movie, and of all together


def page(tables: Sequence[Table], plots: Sequence[Sequence[Path]]) -> str:
    script, style = _resource("page.js"), _resource("page.css")
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{allowed}'"
    slices = min(max(_MOST_IMAGES // sum(len(table.lines) for table in tables), 1), _MOST_SLICES)
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(tables[0].study.title)}</title>\n<style>{style}</style>",
            *(_section(table, paths, slices) for table, paths in zip(tables, plots, strict=True)),
            f"<script>{script}</script>\n</html>\n",
        ]
    )


def _resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def _section(table: Table, plots: Sequence[Path], slices: int) -> str:
    headings, *rows = grid(table, with_time=True)
    kinds = ["label"] * LABEL_COLUMNS + [
        "prose" if head.text == DEPARTURES else "" for head in headings[LABEL_COLUMNS:]
    ]
    return "\n".join(
        [
            f'<section>\n<h1>{escape(table.study.title)}</h1>\n<div class="wide"><table>\n<thead><tr>',
            *(f'<th><button type="button">{escape(heading.text)}</button></th>' for heading in headings),
            "</tr></thead>\n<tbody>",
            *(f"<tr>{''.join(map(_cell, row, kinds))}</tr>" for row in rows),
            "</tbody></table></div>\n<ul>",
            *(f"<li>{escape(note)}</li>" for note in table.notes),
            "</ul>",
            _viewer(table, slices),
            "<h2>Curves</h2>",
            *(_picture(path, _PLOTS[path.stem.rpartition("_")[0]]) for path in plots),
            *_curves(table),
            "</section>",
        ]
    )


def _cell(entry: Entry, kind: str) -> str:
    number = "" if entry.number is None else f' data-number="{float(entry.number)}"'
    style = f' class="{kind or "best"}"' if kind or entry.best else ""
    return f"<td{style}{number}>{escape(entry.text)}</td>"


def _viewer(table: Table, slices: int) -> str:
    """Equal images, such as the reference of every run, are stored once."""
    images: dict[tuple[int, str], int] = {}

    def store(image: np.ndarray | None, white: float) -> int | None:
        if image is None:
            return None
        levels = np.clip(np.nan_to_num(image / white) * _LEVELS, 0, 2**16 - 1).round().astype("<u2")
        packed = base64.b64encode(zlib.compress(levels.tobytes(), 3)).decode()
        return images.setdefault((image.shape[-1], packed), len(images))

    shown: list[dict[str, Any]] = []
    frames = min(max(_MOVIE_IMAGES // len(table.lines), _LEAST_FRAMES), _MOST_FRAMES)
    for view in views(table, slices, frames):
        white = view.white
        panels = [
            vars(panel) | {"image": store(panel.image, white), "reference": store(panel.reference, white)}
            for panel in view.panels
        ]
        count = len(first) if (first := view.panels[0].image).ndim > 2 else 1
        shown.append({"setting": view.setting, "scan": view.scan, "frames": count, "panels": panels})
    contents = json.dumps({"levels": _LEVELS, "views": shown, "images": list(images)}).replace("<", r"\u003c")
    return f"<h2>Images</h2>\n{_resource('viewer.html').rstrip().format(contents)}" if shown else ""


def _curves(table: Table) -> list[str]:
    """What each run drew of its own fit or training."""
    parts = []
    for line in table.lines:
        name, folder = ", ".join([line.place.row, *line.place.column]), line.run.folder
        first = next(iter(line.run.metrics["volumes"]))
        for path in filter(Path.is_file, (folder.figure(f"{first}.convergence"), folder.figure("training.curves"))):
            parts.append(f"<details><summary>Convergence: {escape(name)}</summary>{_picture(path, name)}</details>")
    return parts


def _picture(path: Path, description: str) -> str:
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}">'
    )
