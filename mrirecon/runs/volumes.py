"""One input's results: stored a scan at a time, then gathered into its HDF5 file, scores and pictures."""

from __future__ import annotations

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path, write_json
from mrirecon.data.source import SourceInfo
from mrirecon.evaluation.figures import draw_sampling, save_comparison, save_curves
from mrirecon.runs.export.plane_layout import PlaneLayout, store_layout
from mrirecon.runs.folder import FORMAT_VERSION, RunFolder
from mrirecon.runs.pieces import IMAGES
from mrirecon.runs.scoring import Scorer


@dataclass(frozen=True)
class Volume:
    """The scans `indices` of one source, within a run's folder. Memory holds one scan at a time."""

    folder: RunFolder
    info: SourceInfo
    indices: Sequence[int]

    @property
    def _summary(self) -> Path:
        return self.folder.unfinished / f"{self.info.name}.json"

    @property
    def _pieces(self) -> Path:
        return self.folder.unfinished / f"{self.info.name}.scans"

    def missing(self) -> list[int]:
        return [] if self._summary.is_file() else [index for index in self.indices if not self.piece(index).is_file()]

    def of_planes(self, index: int) -> Path:
        """The folder of a scan that is solved plane by plane."""
        return self._pieces / f"{index}.planes"

    def gather(self, protocol: str) -> dict[str, Any]:
        """Write the file and the pictures. Returns the volume's `scores`, `scans` and `rows`."""
        if not self._summary.is_file():
            path = self.folder.reconstruction(self.info.name)
            with atomic_path(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w") as file:
                scans = [self._append(file, position, index) for position, index in enumerate(self.indices)]
                file.attrs.update(format_version=FORMAT_VERSION, simulated=self.info.simulated)
                file["slices"] = list(self.indices)
                store_layout(file, self.info, list(self.indices))
                scores, rows = self._score(file, scans, protocol)
            self._draw(rows)
            write_json(self._summary, {"scores": scores, "scans": scans, "rows": rows})
        shutil.rmtree(self._pieces, ignore_errors=True)
        return json.loads(self._summary.read_text("utf-8"))

    def piece(self, index: int) -> Path:
        return self._pieces / f"{index}.npz"

    def _append(self, file: h5py.File, position: int, index: int) -> dict[str, Any]:
        with np.load(self.piece(index)) as piece:
            for name in piece.keys() - {"facts"}:
                array = piece[name]
                block = array.reshape(-1, *array.shape[-2:]) if name in IMAGES else array[None]
                if name not in file:
                    file.create_dataset(name, (len(self.indices) * len(block), *block.shape[1:]), block.dtype)
                if file[name].shape[1:] == block.shape[1:]:
                    file[name][position * len(block) : (position + 1) * len(block)] = block
                else:  # a scan with another number of spokes than the first
                    file[f"{name}_{position}"] = array
            facts = json.loads(str(piece["facts"]))
        for number in range(len(facts.get("planes", ()))):
            with np.load(self.of_planes(index) / f"{number}.npz") as piece:
                if (maps := piece.get("maps")) is not None:
                    if "maps" not in file:
                        whole = (len(self.indices), *np.insert(maps.shape, 1 + facts["axis"], len(facts["planes"])))
                        file.create_dataset("maps", whole, maps.dtype)
                    file["maps"][(position, *[slice(None)] * (1 + facts["axis"]), number)] = maps
        return facts

    def _score(self, file: h5py.File, scans: list[dict[str, Any]], protocol: str) -> tuple[Any, list[dict[str, Any]]]:
        planes = PlaneLayout.of(file)
        depth, axes, places = planes.depth, planes.layout.axes, planes.layout.places.tolist()
        scorer = Scorer(file, protocol, square=self.info.format.startswith("fastMRI"))
        scores, by_plane = scorer(
            [scan["scored"] for scan in scans for _ in range(depth)], [str(place[:-1]) for place in places]
        )
        rows = []
        for plane, place in enumerate(places):
            scan, index = scans[plane // depth], self.indices[plane // depth]
            where = {"file": self.info.name, "slice": index * depth + plane % depth}
            where |= dict(zip((*axes[:-1], "position"), place, strict=True)) if len(axes) > 1 else {}
            facts = {"achieved_R": scan["achieved_R"], "seconds": scan["seconds"] / depth}
            rows.append(
                where
                | by_plane[plane]
                | facts
                | (scan["planes"][plane % depth] if scan.get("axis") == 0 else scan["details"])
            )
        return scores, rows

    def _draw(self, rows: list[dict[str, Any]]) -> None:
        middle = len(self.indices) // 2
        with np.load(self.piece(self.indices[middle])) as piece:
            facts = json.loads(str(piece["facts"]))
            depth = len(rows) // len(self.indices)
            row, title = rows[middle * depth + depth // 2], facts["method"]
            if row["psnr"] is not None and depth == 1:
                title += f": {row['psnr']:.2f} dB, SSIM {row['ssim'] or 0:.3f}"
            pattern = draw_sampling(piece.get("mask"), piece.get("trajectory"), facts["grid"])
            save_comparison(
                self.folder.figure(self.info.name),
                (f"sampling, R = {facts['achieved_R']:.2f}" + ", simulated" * self.info.simulated, pattern),
                {"zero-filled": piece["zero_filled"], title: piece["reconstruction"]},
                piece.get("reference"),
                {"spread between fits": piece.get("spread"), "likely error": piece.get("likely_error")},
            )
            if "loss" in piece:
                save_curves(
                    self.folder.figure(f"{self.info.name}.convergence"), {"loss": list(enumerate(piece["loss"], 1))}
                )
