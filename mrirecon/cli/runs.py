"""`mrirecon runs`: a folder's runs, with their date, settings, notes, tags and scores. It needs no torch."""

import logging
import os
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mrirecon.cli.report import find_all
from mrirecon.config.labels import label, show
from mrirecon.config.schema import did_you_mean
from mrirecon.core.errors import ConfigError, DataError, MriReconError
from mrirecon.reports.table_text import one_line
from mrirecon.runs.folder import ADDED, RunFolder, csv_text

log = logging.getLogger(__name__)

_USAGE = """\
Usage: mrirecon runs [FOLDER...] [KEY=VALUE...] [sort=COLUMN] [--csv]
Lists the runs in these folders, or in outputs, at any depth, the oldest first.
KEY=VALUE keeps those with that setting, as in method=siren R=4 tags=ablation 'notes=*reviewer*'."""
_SCORES = ("psnr", "ssim", "holdout_error", "g_factor")


def runs(arguments: list[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        print(_USAGE)
        return 0
    words = [word for word in arguments if word != "--csv"]
    folders = [path for word in words if (path := Path(word).expanduser()).is_dir() or "=" not in word]
    wanted = dict(word.split("=", 1) for word in words if Path(word).expanduser() not in folders)
    order, folders = wanted.pop("sort", "date"), folders or [Path("outputs")]
    for folder in (folder for folder in folders if not folder.is_dir()):
        raise ConfigError(f"{folder} is not a folder.\n{_USAGE}")
    found = _read(folders)
    known = {key.removesuffix(".name").removeprefix("free.") for _, settings, _ in found for key in settings}
    for key in wanted.keys() - known:
        raise ConfigError(f"No run has a setting {key}.{did_you_mean(key, known)}")
    rows = _rows([run for run in found if all(_matches(run[1], *item) for item in wanted.items())])
    if rows and order not in rows[0]:
        raise ConfigError(f"sort={order} must name a column: {', '.join(rows[0])}.")
    rows.sort(key=lambda row: () if row[order] is None else (row[order], row["date"]))
    print(csv_text(rows) if "--csv" in arguments else _as_text(rows), end="")
    return 0


Found = tuple[RunFolder, dict[str, Any], dict[str, Any]]


def _read(folders: Sequence[Path]) -> list[Found]:
    """Each run with its settings and, if it is finished, its metrics."""
    found = []
    for run in (RunFolder(record.parent) for record in find_all(folders, "run.json")):
        try:
            found.append((run, run.settings(), run.metrics() if run.finished else {}))
        except MriReconError as error:
            log.warning(f"Left out: {error}")
    if not found:
        raise DataError(f"There is no run in {', '.join(map(str, folders))}. Name the folder that output= was given.")
    return found


def _matches(settings: Mapping[str, Any], key: str, pattern: str) -> bool:
    """A list matches by any of its items, and a number however it is written."""
    value = next((settings[name] for name in (key, f"{key}.name", f"free.{key}") if name in settings), ...)
    try:
        return float(pattern) == float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        texts = [show(item) for item in (value, *(value if isinstance(value, list) else ())) if item is not ...]
        return any(text == pattern or fnmatchcase(text.lower(), pattern.lower()) for text in texts)


def _rows(found: Sequence[Found]) -> list[dict[str, Any]]:
    """The settings are the method, sampling and data set, and whatever else tells these runs apart."""
    names = dict.fromkeys([*_SCORES, *(name for *_, metrics in found for name in metrics.get(ADDED, ()))])
    scores = [name for name in names if any(metrics.get(name) is not None for *_, metrics in found)]
    rows = []
    for (run, settings, metrics), (row, column) in zip(found, label([item[1] for item in found]), strict=True):
        tags = settings.get("tags") or []
        parts = [*row.split(", "), settings["sampling.name"], *column, f"dataset={settings['dataset.name']}"]
        parts += [f"{key[5:]}={show(value)}" for key, value in settings.items() if key.startswith("free.")]
        rows.append(
            {"date": f"{run.started():%Y-%m-%d %H:%M:%S}", "state": "done" if metrics else "unfinished"}
            | {name: metrics.get(name) for name in scores}
            | {
                "settings": " ".join(dict.fromkeys(parts)),
                "tags": tags if isinstance(tags, str) else ",".join(map(str, tags)),
            }
            | {"notes": settings.get("notes") or "", "folder": _near(run.path)}
        )
    return rows


def _near(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd().resolve()) else str(path)


def _as_text(rows: Sequence[Mapping[str, Any]]) -> str:
    if not rows:
        return "No run has those settings.\n"
    keys = [key for key in rows[0] if any(row[key] != "" for row in rows)]
    cells = [
        keys,
        *([f"{x:.4g}" if isinstance(x := row[key], float) else one_line(x or "–") for key in keys] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)
