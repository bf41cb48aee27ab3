"""One input's results, gathered from its finished scans into its HDF5 file, scores and pictures."""

import json
import math
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path, write_json
from mrirecon.core.errors import DataError
from mrirecon.core.version import FORMAT_VERSION
from mrirecon.data.formats.guards import sizes
from mrirecon.data.source import SourceInfo
from mrirecon.evaluation.figures import Profiles, draw_sampling, save_comparison, save_curves
from mrirecon.evaluation.metrics import change_over_time
from mrirecon.pipeline.result import Point, Record
from mrirecon.runs.export.plane_layout import TIMES, PlaneLayout, store_layout
from mrirecon.runs.external import ExternalImages
from mrirecon.runs.folder_store import STORED_IMAGES, FolderStore
from mrirecon.runs.scoring import Scorer, StoredPlanes

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Volume:
    """The results of the scans `indices` of one source. Memory holds one scan at a time."""

    store: FolderStore
    info: SourceInfo
    indices: Sequence[int]
    external: ExternalImages | None = None

    def gather(self, protocol: str) -> dict[str, Any]:
        """Write the file and the pictures. Returns the volume's `scores`, `scans`, `rows` and `curves`."""
        name, summary = self.info.name, self.store.summary(self.info.name)
        if not summary.is_file():
            records = [self.store.record((name, index)) for index in self.indices]
            path = self.store.folder.reconstruction(name)
            with atomic_path(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w") as file:
                for position, record in enumerate(records):
                    self._append(file, position, record)
                file.attrs.update(
                    format_version=FORMAT_VERSION, simulated=self.info.simulated, scored_square=self.info.scored_square
                )
                file["slices"] = list(self.indices)
                store_layout(file, self.info, list(self.indices))
                given = self.external and self.external.put(file, self.info, self.indices, records[0].grid)
                if self.external:
                    records = [replace(record, seconds=self.external.settings["seconds"] or 0) for record in records]
                scores, rows = self._score(file, records, protocol)
                shown = _middle_scan(file, records)
                profiles = _profiles(file, len(records) // 2)
            curves = [self._curves(position, record, rows) for position, record in enumerate(records)]
            self._draw(records, rows, curves, profiles, shown)
            points = [point for scan in curves for curve in scan for point in curve]
            scans = list(map(asdict, records))
            write_json(summary, {"scores": scores, "scans": scans, "rows": rows, "curves": points, "external": given})
        shutil.rmtree(self.store.scans(name), ignore_errors=True)
        return json.loads(summary.read_text("utf-8"))

    def _piece(self, *numbers: int) -> Any:
        return np.load(self.store.path((self.info.name, *numbers)))

    def _append(self, file: h5py.File, position: int, record: Record) -> None:
        index = self.indices[position]
        with self._piece(index) as piece:
            for name in piece.keys() - {"facts", "curve"}:
                array = piece[name]
                block = array.reshape(-1, *array.shape[-2:]) if name in STORED_IMAGES else array[None]
                shape = (len(self.indices) * len(block), *block.shape[1:])
                if name not in file:
                    file.create_dataset(name, shape, block.dtype)
                if file[name].shape == shape:
                    file[name][position * len(block) : (position + 1) * len(block)] = block
                elif name in STORED_IMAGES:
                    raise DataError(
                        f"{self.info.name} has scans of different sizes: number {index} is {sizes(array.shape)}, "
                        f"unlike number {self.indices[0]}. One file holds one size, so choose with dataset.slices."
                    )
                else:  # a scan with another number of spokes, or coils, than the first
                    file[f"{name}_{position}"] = array
        for number in range(len(record.planes)):
            with self._piece(index, number) as piece:
                if (maps := piece.get("maps")) is not None and record.axis is not None:
                    if "maps" not in file:
                        whole = (len(self.indices), *np.insert(maps.shape, 1 + record.axis, len(record.planes)))
                        file.create_dataset("maps", whole, maps.dtype)
                    file["maps"][(position, *[slice(None)] * (1 + record.axis), number)] = maps

    def _score(self, file: h5py.File, records: list[Record], protocol: str) -> tuple[Any, Rows]:
        planes = PlaneLayout.of(file)
        depth, axes, places = planes.depth, planes.layout.axes, planes.layout.places.tolist()
        scorer = Scorer(StoredPlanes(file, self.info.scored_square), protocol)
        scores, by_plane = scorer(
            [record.scored for record in records for _ in range(depth)],
            [str(place[:-1]) for place in places],
            planes.movies(),
        )
        rows = []
        for plane, place in enumerate(places):
            record, index = records[plane // depth], self.indices[plane // depth]
            where = {"file": self.info.name, "slice": index * depth + plane % depth}
            where |= dict(zip((*axes[:-1], "position"), place, strict=True)) if len(axes) > 1 else {}
            timed = {stored: getattr(planes.layout, name) for stored, name in TIMES.items() if len(axes) > 1}
            where |= {stored: float(times[plane]) for stored, times in timed.items() if times is not None}
            is_timed = record.seconds or not self.external
            facts = {"achieved_R": record.achieved_R, "seconds": record.seconds / depth if is_timed else None}
            details = record.planes[plane % depth] if record.axis == 0 else record.details
            rows.append(where | by_plane[plane] | facts | details)
        return scores, rows

    def _curves(self, position: int, record: Record, rows: Rows) -> list[Rows]:
        """A scan's curve, or one for each of its planes. Only what has a row of its own is named as a slice."""
        index, depth = self.indices[position], len(rows) // len(self.indices)
        if record.series is not None:
            return [self._curve((index,), {"series": index}, None)]
        if depth == 1 and not record.planes:
            return [self._curve((index,), {}, rows[position])]
        own = rows[position * depth :] if record.axis == 0 else None
        return [
            self._curve((index, plane), {"volume": index, "plane": plane}, own[plane] if own else None)
            for plane in range(len(record.planes))
        ] or [self._curve((index,), {"volume": index}, None)]

    def _curve(self, numbers: tuple[int, ...], where: dict[str, int], row: dict[str, Any] | None) -> Rows:
        """A slice's curve ends at its `row`. Its PSNR moves to the protocol's peak, which no fit could know."""
        with self._piece(*numbers) as piece:
            stored = piece["curve"].tolist() if "curve" in piece else []
        points = [Point(int(step), *(x if math.isfinite(x) else None for x in rest)) for step, *rest in stored]  # type: ignore[arg-type]
        if row is not None and points and row["psnr"] is not None:
            shift = row["psnr"] - (points[-1].psnr or 0)
            points = [point._replace(psnr=point.psnr and point.psnr + shift) for point in points]
            points[-1] = points[-1]._replace(psnr=row["psnr"], ssim=row["ssim"])
        return [{"file": self.info.name, "slice": row and row["slice"]} | where | point._asdict() for point in points]

    def _draw(
        self,
        records: list[Record],
        rows: Rows,
        every_curve: list[list[Rows]],
        profiles: Profiles | None,
        image: np.ndarray,
    ) -> None:
        middle, depth, folder = len(records) // 2, len(rows) // len(records), self.store.folder
        record, row = records[middle], rows[middle * depth + depth // 2]
        title, label = record.method, f"sampling, R = {record.achieved_R:.2f}"
        if row["psnr"] is not None and depth == 1:
            title += f": {row['psnr']:.2f} dB, SSIM {row['ssim'] or 0:.3f}"
        with self._piece(self.indices[middle]) as piece:
            pattern = draw_sampling(piece.get("mask"), piece.get("trajectory"), record.grid)
            save_comparison(
                folder.figure(self.info.name),
                sampling=(f"{label}, simulated" if self.info.simulated else label, pattern),
                images={"zero-filled": piece["zero_filled"], title: image},
                reference=piece.get("reference"),
                uncertainty={"spread between fits": piece.get("spread"), "likely error": piece.get("likely_error")},
                profiles=profiles,
                g_factor=piece.get("g_factor"),
            )
        fitted = middle if record.series is None else self.indices.index(record.series)
        with self._piece(self.indices[fitted]) as piece:
            losses = list(enumerate(piece.get("loss", ()), 1))
        curves = every_curve[fitted]
        scores = [(point["step"], point["psnr"]) for point in curves[len(curves) // 2] if point["psnr"] is not None]
        if losses:  # a plot takes longer than a quick method, whose curve the report shows
            plots = {name: points for name, points in (("loss", losses), ("PSNR (dB)", scores)) if points}
            save_curves(folder.figure(f"{self.info.name}.convergence"), plots, ("PSNR (dB)",))


def _middle_scan(file: h5py.File, records: list[Record]) -> np.ndarray:
    depth, middle = len(file["reconstruction"]) // len(records), len(records) // 2
    planes = file["reconstruction"][middle * depth : (middle + 1) * depth]
    return planes[0] if len(records[middle].grid) == 2 else planes


def _profiles(file: h5py.File, scan: int) -> Profiles | None:
    """Of this scan's series, along the row or the column that changes most."""
    planes = PlaneLayout.of(file)
    movie = next((movie for movie in planes.movies() if scan in movie and planes.depth == 1), None)
    if movie is None:
        return None
    shown = [file[name] for name in ("zero_filled", "reconstruction", "reference") if name in file]
    change = change_over_time(shown[-1][plane] for plane in movie) ** 2
    axis = int(change.sum(0).max() > change.sum(1).max())
    index = int(change.sum(1 - axis).argmax())
    return Profiles(axis, index, [np.stack([images[plane].take(index, axis) for plane in movie]) for images in shown])
