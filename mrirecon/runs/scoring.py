"""The scores of one input's results, by slice and as a volume, read a plane at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from mrirecon.core.grouping import grouped
from mrirecon.evaluation.metrics import METRICS, central_square, mean_of, plane_errors, pooled, volume_ssim

Scores = dict[str, float | None]


@dataclass(frozen=True)
class Scorer:
    """The scorer of a results file. `square` keeps to each plane's central square, as fastMRI does with its files."""

    file: h5py.File
    protocol: str
    square: bool

    def __call__(self, scored: Sequence[bool], series: Sequence[object]) -> tuple[Scores, list[Scores]]:
        """The volume's and each plane's. `series` is equal for the planes of one echo, frame and so on."""
        planes = np.flatnonzero(scored).tolist()
        groups = grouped(planes, lambda plane: series[plane] if self.protocol == "skm_tea" else None)
        by_plane: dict[int, Scores] = {}
        volumes = [scores for group in groups if (scores := self._volume(group, by_plane))]
        rows = [by_plane.get(plane, dict.fromkeys(METRICS)) for plane in range(len(scored))]
        return {name: mean_of(scores[name] for scores in volumes) for name in METRICS}, rows

    def _volume(self, planes: list[int], by_plane: dict[int, Scores]) -> Scores | None:
        peaks = [float(self._plane("reference", plane).max()) for plane in planes]
        peaks = peaks if self.protocol == "per_slice" else [max(peaks)] * len(peaks)
        errors = {
            plane: plane_errors(*pair, peak)
            for plane, pair, peak in zip(planes, self._pairs(planes), peaks, strict=True)
            if peak > 0
        }
        if not errors:
            return None
        by_plane |= {plane: _plain(asdict(pooled([found]))) for plane, found in errors.items()}
        scores = asdict(pooled(list(errors.values())))
        if self.protocol == "skm_tea":
            scores["ssim"] = volume_ssim(self._pairs(planes), len(planes), peaks[0])
        return _plain(scores)

    def _pairs(self, planes: list[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((self._plane("reconstruction", plane), self._plane("reference", plane)) for plane in planes)

    def _plane(self, name: str, index: int) -> np.ndarray:
        plane = self.file[name][index]
        return central_square(plane) if self.square else plane


def _plain(scores: dict[str, float]) -> Scores:
    return {name: None if math.isnan(value) else value for name, value in scores.items()}
