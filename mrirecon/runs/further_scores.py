"""Further scores, `metrics=` and `roi=`. They are taken from a run's stored images, so a finished run can get more."""

from __future__ import annotations

import csv
import inspect
import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from mrirecon.config.schema import did_you_mean
from mrirecon.core.atomic import write_json, write_text
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.own_code import code_digest, import_class, their_code
from mrirecon.core.text import counted, read_text
from mrirecon.data.formats.guards import reading, sizes
from mrirecon.evaluation.metrics import mean_of, pooled
from mrirecon.evaluation.regions import blur, object_mask, region_errors, sharpness
from mrirecon.runs.export.plane_layout import PlaneLayout
from mrirecon.runs.folder import ADDED, RunFolder, csv_text
from mrirecon.runs.given_images import GivenImages, ImageFiles
from mrirecon.runs.identity import digest, fingerprint, with_contents
from mrirecon.runs.scoring import Scores, StoredPlanes

SHIPPED = ("lpips", "sharpness", "blur")
OBJECT = "object"
_IN_REGION = ("roi_psnr", "roi_ssim", "roi_nrmse")


@dataclass(frozen=True)
class FurtherScores:
    """The scores that a command asks for: the values of `metrics`, `roi` and `vgg16_path`."""

    metrics: Sequence[str]
    roi: str | None = None
    vgg16_path: str | None = None

    @cached_property
    def wanted(self) -> dict[str, dict[str, Any]]:
        """Each score's record. Its `source` tells two definitions of one name apart."""
        found: dict[str, dict[str, Any]] = {}
        for text in self.metrics:
            if text in SHIPPED:
                weights = with_contents("", {"path": self.vgg16_path})["path"] if text == "lpips" else None
                found[text] = {"source": weights and digest(weights)}
            elif "." in text and (name := text.rpartition(".")[2]) not in found:
                better = getattr(self._own(text), "higher_is_better", None)
                found[name] = {"source": f"{text} {code_digest(text)}", "higher_is_better": better}
            else:
                raise ConfigError(
                    f"metrics has {text}.{did_you_mean(text, SHIPPED)} It takes {', '.join(SHIPPED)}, and functions of "
                    "your own as module.function, each with another name."
                )
        if self.roi is not None:
            masks = [] if self.roi == OBJECT else [path for paths in self._masks.by_name.values() for path in paths]
            files = [file for path in masks for file in sorted(path.glob("*.*")) or [path]]
            found |= {
                name: {"source": digest(list(map(fingerprint, files))) if masks else OBJECT} for name in _IN_REGION
            }
        return found

    def lacking(self, folder: RunFolder) -> list[str]:
        present = folder.metrics().get(ADDED, {}) if folder.finished else {}
        return [name for name, record in self.wanted.items() if present.get(name) != record]

    def check(self, folder: RunFolder, inputs: Sequence[str]) -> None:
        """Find the weights and masks, before a run that may be long."""
        for name in self.lacking(folder):
            if name in _IN_REGION and self.roi != OBJECT:
                list(map(self._mask_file, inputs))
            elif name == "lpips":
                self._function(name)

    def add_to(self, folder: RunFolder) -> None:
        """Add those that a finished run lacks to its metrics.csv and metrics.json. The caller holds its lock."""
        if not (names := self.lacking(folder)):
            return
        metrics, rows = folder.metrics(), list(csv.DictReader(io.StringIO(read_text(folder.path / "metrics.csv"))))
        taken = {*metrics, *rows[0], *SHIPPED, *_IN_REGION} - metrics.get(ADDED, {}).keys()
        for name in (name for name in names if name in taken and "higher_is_better" in self.wanted[name]):
            raise ConfigError(f"A run has a figure called {name} already. Give your function in metrics another name.")
        by_plane: list[Scores] = []
        for name, scores in metrics["volumes"].items():
            with reading(path := folder.reconstruction(name)), h5py.File(path, "r") as file:
                square = bool(file.attrs.get("scored_square", folder.settings()["dataset.name"] == "fastmri"))
                planes, volume = self._of_input(name, StoredPlanes(file, square), metrics["protocol"], names)
            by_plane += planes
            scores |= volume
        units = by_plane if metrics["protocol"] == "per_slice" else metrics["volumes"].values()
        metrics |= {name: mean_of(unit[name] for unit in units) for name in names}
        metrics[ADDED] = metrics.get(ADDED, {}) | {name: self.wanted[name] for name in names}
        write_text(
            folder.path / "metrics.csv", csv_text([a | b for a, b in zip(rows, by_plane, strict=True)], guard=False)
        )
        write_json(folder.path / "metrics.json", metrics)

    def _of_input(
        self, name: str, stored: StoredPlanes, protocol: str, names: Sequence[str]
    ) -> tuple[list[Scores], Scores]:
        """The scores of each plane, and of the volume."""
        scored = "reference" in stored.file
        peaks = np.array(
            [stored("reference" if scored else "zero_filled", plane).max() for plane in range(len(stored))]
        )
        top, functions = float(peaks.max()), {key: self._function(key) for key in names if key not in _IN_REGION}
        masks = self._read_masks(name, stored) if _IN_REGION[0] in names and self.roi != OBJECT else None
        rows, errors, areas = list[Scores](), [], []
        for plane, peak in enumerate(peaks.tolist() if protocol == "per_slice" else [top] * len(peaks)):
            rows.append(row := dict.fromkeys(names))
            if not peaks[plane]:
                continue
            images = [stored(key, plane) / peak for key in ("reconstruction", *["reference"] * scored)]
            row |= {key: _number(function(images)) for key, function in functions.items()}
            if _IN_REGION[0] in names and scored:
                region = object_mask(images[1], top / peak) if masks is None else stored.cropped(masks[plane])
                if region.any():
                    errors.append(region_errors(images[0], images[1], 1, region))
                    areas.append(int(region.sum()))
                    row |= _in_region(asdict(pooled(errors[-1:])))
        volume = {key: mean_of(row[key] for row in rows) for key in names}
        return rows, volume | (_in_region(asdict(pooled(errors, areas))) if errors else {})

    def _function(self, name: str) -> Callable[[Sequence[np.ndarray]], Any]:
        """Of an image and any reference. One that needs a reference gives None without."""
        text = next(text for text in self.metrics if text.rpartition(".")[2] == name)
        function: Callable[..., Any]
        match text:
            case "lpips":
                function = self._lpips
            case "sharpness":
                function = sharpness
            case "blur":
                function = blur
            case _:
                function = self._own(text)
        count = 2 if _takes(function, 2) else 1

        def score(images: Sequence[np.ndarray]) -> Any:
            if len(images) < count:
                return None
            with their_code(text):
                found = function(*(image.copy() for image in images[:count]))
            try:
                return None if found is None else float(found)
            except (TypeError, ValueError, RuntimeError):
                raise ConfigError(f"{text} must return one number, not a {type(found).__name__}.") from None

        return score

    def _own(self, text: str) -> Callable[..., Any]:
        function = import_class(text, or_function=True, key="metrics")
        if not inspect.isfunction(function) or not (_takes(function, 2) or _takes(function, 1)):
            raise ConfigError(f"metrics: {text} must be a function of (image, reference), or of (image) alone.")
        return function

    @cached_property
    def _lpips(self) -> Callable[[np.ndarray, np.ndarray], float]:
        from mrirecon.networks.lpips import load_lpips

        return load_lpips(self.vgg16_path, "vgg16_path").of_magnitudes

    @cached_property
    def _masks(self) -> ImageFiles:
        return ImageFiles.of("roi", str(self.roi))

    def _mask_file(self, name: str) -> Any:
        if path := self._masks.lone or self._masks.find(name):
            return path
        raise self._masks.missing([name])

    def _read_masks(self, name: str, stored: StoredPlanes) -> np.ndarray:
        """One for each plane, from a file with one for all, one for each that was chosen, or one for each position."""
        planes, bart = PlaneLayout.of(stored.file), json.loads(stored.file.attrs.get("bart_dimensions", "{}"))
        given = GivenImages.read(self._mask_file(name), None, bart, planes.depth > 1)
        masks, positions, shape = given.values, planes.layout.places[:, -1], stored.file["reconstruction"].shape[1:]
        if len(masks) == len(stored):
            masks = given.on(planes, shape, bart)
        elif len(masks) == 1 or len(masks) > positions.max():
            masks = masks[positions % len(masks)]
        if masks.shape != (len(stored), *shape):
            raise DataError(
                f"{given.path} holds {counted(len(given.values), 'plane')} of {sizes(masks.shape[1:])}, but {name} has "
                f"{len(stored)} of {sizes(shape)}. Draw the region on an export of the run, such as export=[nifti]."
            )
        if not masks.any():
            raise DataError(f"{given.path} marks no pixel of the chosen slices of {name}. Its region must not be 0.")
        return masks != 0


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _number(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _in_region(scores: Mapping[str, float]) -> Scores:
    return {name: _number(scores[name.removeprefix("roi_")]) for name in _IN_REGION}
