"""GIF: each series as a movie, beside its zero-filled images and any reference."""

import logging
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.evaluation.figures import grey, panel_sheet, white_level
from mrirecon.runs.export.plane_layout import PlaneLayout

log = logging.getLogger(__name__)

_TITLES = {"zero_filled": "zero-filled", "reconstruction": "reconstruction", "reference": "reference"}
_USUAL_INTERVAL, _INTERVALS = 60, (20, 250)  # milliseconds; viewers slow down what is faster
_SIDE, _MOST_SURVEYED = 288, 16


def gif_paths(stem: Path, planes: PlaneLayout) -> list[Path]:
    count = len(planes.movies())
    return [Path(f"{stem}_{number}.gif" if count > 1 else f"{stem}.gif") for number in range(count)]


def write_gifs(stem: Path, file: h5py.File, planes: PlaneLayout) -> None:
    """At the scan's own pace, as far as that can be shown, and on one grey scale."""
    if not planes.movies():
        log.warning(f"{stem.name} has no frames or echoes, so there is no movie for export=[gif].")
    shown = {title: file[name] for name, title in _TITLES.items() if name in file}
    for path, movie in zip(gif_paths(stem, planes), planes.movies(), strict=True):
        best = list(shown.values())[-1]
        white = white_level(np.stack([best[plane] for plane in movie[:: len(movie) // _MOST_SURVEYED + 1]]))
        sheets = (
            panel_sheet({title: [grey(images[plane], white)] for title, images in shown.items()}, _SIDE).convert("L")
            for plane in movie
        )
        interval = np.clip(planes.interval(movie) or _USUAL_INTERVAL, *_INTERVALS)
        with atomic_path(path) as temporary:
            next(sheets).save(temporary, "GIF", save_all=True, append_images=sheets, duration=round(interval), loop=0)
