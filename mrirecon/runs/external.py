"""`method=external`: another tool's images take the place of the pipeline's, before they are scored."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.text import counted
from mrirecon.data.formats.guards import sizes
from mrirecon.data.source import Selection, SourceInfo
from mrirecon.evaluation.alignment import better_alignment, fitted_scale, reoriented, stray_plane
from mrirecon.runs.export.plane_layout import PlaneLayout
from mrirecon.runs.given_images import GivenImages, ImageFiles
from mrirecon.runs.identity import digest, fingerprint

log = logging.getLogger(__name__)

# Factors that draw no warning. Zero filling loses energy, and streaks add some.
_NEAR_REFERENCE, _NEAR_ZERO_FILLED = 1.1, 1.5
Found = list[tuple[Path, Sequence[int]]]


@dataclass(frozen=True)
class ExternalImages:
    """The images of a run's inputs. `settings` is the config's `method` section."""

    settings: Mapping[str, Any]
    inputs: Selection

    @cached_property
    def files(self) -> dict[str, Found]:
        """For each input, its files and the scans that each holds. Raises if one is missing."""
        files = ImageFiles.of("method.path", self.settings["path"])
        return {source.info.name: self._find(files, source.info, indices) for source, indices in self.inputs}

    def _find(self, files: ImageFiles, info: SourceInfo, indices: Sequence[int]) -> Found:
        """One for the whole input, or one for each scan."""
        if whole := files.find(info.name) or (files.lone if len(self.inputs) == 1 else None):
            return [(whole, indices)]
        each = {index: files.find(f"{info.name}_slice{index:03}") for index in indices}
        lacking = [f"{info.name}_slice{index:03}" for index, path in each.items() if path is None]
        if len(lacking) == len(each):
            raise files.missing(
                [info.name], f"; or give each slice a file, such as {lacking[0]}.npy" * (info.count > 1)
            )
        if lacking:
            raise files.missing(lacking)
        return [(path, [index]) for index, path in each.items() if path]

    def put(self, file: h5py.File, info: SourceInfo, indices: Sequence[int], grid: Sequence[int]) -> dict[str, Any]:
        """Put an input's images into its results file. Returns their `scales`, `doubts` and `digest`."""
        depth, scales, doubts = len(file["reconstruction"]) // len(indices), [], []
        guide = file.get("reference", file["zero_filled"])
        for path, scans in self.files[info.name]:
            planes = [indices.index(scan) * depth + number for scan in scans for number in range(depth)]
            wanted = np.stack([guide[plane] for plane in planes])
            images = self._read(path, info, scans, (depth, *wanted.shape[1:]), (1, *grid)[-3:])
            factor = fitted_scale(np.abs(images), wanted)
            scales.append(factor if self.settings["scale"] == "fit" else self.settings["scale"])
            doubts += [
                f"{path.name} {text}" for text in _doubts(images, wanted, factor / scales[-1], "reference" in file)
            ]
            for plane, image in zip(planes, images * scales[-1], strict=True):
                file["reconstruction"][plane], file["image"][plane] = np.abs(image), image.astype(np.complex64)
        for text in doubts[:2]:
            log.warning(text)
        given = [item for path, _ in self.files[info.name] for item in (sorted(path.glob("*.*")) or [path])]
        return {"scales": scales, "doubts": doubts, "digest": digest(list(map(fingerprint, given)))}

    def _read(
        self, path: Path, info: SourceInfo, scans: Sequence[int], kept: Sequence[int], grid: Sequence[int]
    ) -> np.ndarray:
        """These scans' planes. The file may hold all of the input's scans, and the grid from before the crop."""
        bart = dict(info.bart_dimensions)
        given = GivenImages.read(path, self.settings["key"], bart, volume=kept[0] > 1)
        ways = [(held, depth) for held in (scans, range(info.count)) for depth in (kept[0], grid[0])]
        for held, depth in (way for way in ways if len(way[0]) * way[1] == len(given.values)):
            layout = PlaneLayout.of_scans(info.full_layout, held, depth)
            images = reoriented(given.on(layout, kept[1:], bart), self.settings["reorient"])
            if images.shape[1:] in (tuple(kept[1:]), tuple(grid[1:])):
                images = images.reshape(len(held), depth, *images.shape[1:])[list(map(held.index, scans))]
                starts = ((full - part) // 2 for full, part in zip(images.shape[1:], kept, strict=True))
                crop = (slice(start, start + part) for start, part in zip(starts, kept, strict=True))
                return images[:, *crop].reshape(-1, *kept[1:]).astype(np.result_type(images, np.float32))
        count, *shape = reoriented(given.values, self.settings["reorient"]).shape
        uncropped = f" (or {sizes(grid[1:])} before the crop)" if tuple(grid[1:]) != tuple(kept[1:]) else ""
        fix = "Give one image for each, with coils and sets of maps combined, on the scan's own grid."
        if tuple(shape[::-1]) in (tuple(kept[1:]), tuple(grid[1:])) and shape[0] != shape[1]:
            fix = "It looks transposed: set 'method.reorient=[transpose]'."
        raise DataError(
            f"{path} holds {counted(count, 'plane')} of {sizes(shape)}, but {info.name} needs "
            f"{len(scans) * kept[0]} of {sizes(kept[1:])}{uncropped}. {fix}"
        )


def _doubts(images: np.ndarray, guide: np.ndarray, factor: float, is_reference: bool) -> list[str]:
    """`factor` is what the scaled images still lack to match the `guide`: the reference, or else zero filling."""
    if not images.any():
        return ["is zero everywhere."] if guide.any() else []
    if not guide.any():
        return []
    if found := better_alignment(np.abs(images), guide):
        steps, (y, x) = found
        kinds = [*["transposed"] * ("transpose" in steps), *["flipped"] * (len(steps) > ("transpose" in steps))]
        kinds += [f"shifted by ({-y}, {-x}) pixels"] if y or x else []
        fixes = [f"add [{','.join(steps)}] to method.reorient"] if steps else []
        fixes += ["check the tool's fftshift and the sign of its Fourier transform"] if y or x else []
        return [f"looks {' and '.join(kinds)}. If it is, {', and '.join(fixes)}."]
    if len(images) > 1 and (stray := stray_plane(np.abs(images), guide)):
        if stray[1] is None:
            return [f"has its plane {stray[0]} flipped or shifted, it seems. Check that all were made alike."]
        return [f"looks out of order: its plane {stray[0]} is like the scan's {stray[1]}. Check how they were joined."]
    if not 1 / (limit := _NEAR_REFERENCE if is_reference else _NEAR_ZERO_FILLED) < factor < limit:
        return [f"looks wrongly scaled: it is {1 / factor:.3g} times as bright as the scan. Set method.scale=fit."]
    return []
