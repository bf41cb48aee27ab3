"""The images that a report shows side by side: one slice or series, as each run of a setting reconstructed it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import h5py
import numpy as np

from mrirecon.core.grouping import grouped
from mrirecon.evaluation.figures import ERROR_GAIN, white_level
from mrirecon.reports.lines import Line
from mrirecon.reports.tables import Table
from mrirecon.runs.export.plane_layout import PlaneLayout


@dataclass(frozen=True)
class Panel:
    """Its images are `(y, x)`, or `(frame, y, x)` for a movie."""

    title: str
    score: str
    image: np.ndarray
    reference: np.ndarray | None
    is_uncertainty: bool = False


@dataclass(frozen=True)
class View:
    setting: str
    scan: str
    panels: list[Panel]

    @property
    def white(self) -> float:
        """The top of the grey window that all panels share."""
        first = self.panels[0]
        return white_level(first.image if first.reference is None else first.reference)


def views(table: Table, count: int, frames: int = 1, only: tuple[str, int] | None = None) -> Iterator[View]:
    """Views of up to `count` evenly spread slices for each setting. Runs without their images are left out.

    With more than one of `frames`, the middle scan's series is shown in their place, as a movie of at most so many.
    """
    scans = list(table.lines[0].run.slices)
    count = min(count, len(scans))
    chosen = [only] if only else [scans[len(scans) * (2 * index + 1) // (2 * count)] for index in range(count)]
    middle = scans[len(scans) // 2]
    movie = _movie(table.lines[0], middle, frames)
    for lines in grouped(table.lines, lambda line: line.column):
        if movie and (panels := [panel for line in lines for panel in _panels(line, middle, movie)]):
            yield View(lines[0].column, f"{middle[0]}, {len(movie)} frames", panels)
            continue
        for scan in chosen:
            if panels := [panel for line in lines for panel in _panels(line, scan)]:
                yield View(lines[0].column, f"{scan[0]}, slice {scan[1]}", panels)


def _plane(line: Line, scan: tuple[str, int]) -> int:
    return [other for other in line.run.slices if other[0] == scan[0]].index(scan)


def _movie(line: Line, scan: tuple[str, int], most: int) -> list[int]:
    """The planes of the frames around this one. There are none unless it is one of a series."""
    plane = _plane(line, scan)
    with suppress(OSError), h5py.File(line.run.folder.reconstruction(scan[0]), "r") as file:
        for movie in (movie for movie in PlaneLayout.of(file).movies() if plane in movie and most > 1):
            return movie[max(min(movie.index(plane) - most // 2, len(movie) - most), 0) :][:most]
    return []


def _panels(line: Line, scan: tuple[str, int], movie: Sequence[int] = ()) -> list[Panel]:
    """Its image, and its likely error if it has one. A movie has the scores of its whole input."""
    scores = line.run.metrics["volumes"][scan[0]] if movie else line.run.slices[scan]
    psnr, ssim = scores["psnr"], scores["ssim"]

    def read(images: h5py.Dataset) -> np.ndarray:
        return np.stack([images[plane] for plane in movie]) if movie else images[_plane(line, scan)]

    try:
        with h5py.File(line.run.folder.reconstruction(scan[0]), "r") as file:
            reference = read(file["reference"]) if "reference" in file else None
            image = read(file["reconstruction"])
            uncertainty = [ERROR_GAIN * read(file["likely_error"])] if "likely_error" in file else []
    except OSError:
        return []
    own = Panel(line.place.row, "" if psnr is None else f"{psnr:.2f} dB, SSIM {ssim or 0:.3f}", image, reference)
    return [own, *(Panel(line.place.row, f"likely error x{ERROR_GAIN}", item, None, True) for item in uncertainty)]
