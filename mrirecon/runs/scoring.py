"""The scores of one input's results, by slice and as a volume, read a plane at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from mrirecon.core.grouping import grouped
from mrirecon.evaluation.metrics import (
    CHANGING,
    METRICS,
    central_square,
    changing_pixels,
    mean_of,
    plane_errors,
    pooled,
    volume_ssim,
)

Scores = dict[str, float | None]


@dataclass(frozen=True)
class Scorer:
    """The scorer of a results file. `square` keeps to each plane's central square, as fastMRI does with its files."""

    file: h5py.File
    protocol: str
    square: bool

    def __call__(
        self, scored: Sequence[bool], stacks: Sequence[object], movies: Sequence[Sequence[int]] = ()
    ) -> tuple[Scores, list[Scores]]:
        """The volume's and each plane's. `stacks` is equal for the planes of one echo, frame and so on."""
        planes = np.flatnonzero(scored).tolist()
        groups = grouped(planes, lambda plane: stacks[plane] if self.protocol == "skm_tea" else None)
        changing: dict[int, np.ndarray] = {}
        for movie in (movie for movie in movies if all(scored[plane] for plane in movie)):
            changing |= dict.fromkeys(movie, changing_pixels(self._plane("reference", plane) for plane in movie))
        by_plane: dict[int, Scores] = {}
        volumes = [scores for group in groups if (scores := self._volume(group, by_plane, changing))]
        names = [*METRICS, *([CHANGING] if changing else [])]
        rows = [dict.fromkeys(names) | by_plane.get(plane, {}) for plane in range(len(scored))]
        return {name: mean_of(scores.get(name) for scores in volumes) for name in names}, rows

    def _volume(
        self, planes: list[int], by_plane: dict[int, Scores], changing: Mapping[int, np.ndarray]
    ) -> Scores | None:
        peaks = [float(self._plane("reference", plane).max()) for plane in planes]
        peaks = peaks if self.protocol == "per_slice" else [max(peaks)] * len(peaks)
        errors, in_motion = {}, {}
        for plane, pair, peak in zip(planes, self._pairs(planes), peaks, strict=True):
            if peak > 0:
                errors[plane] = plane_errors(*pair, peak)
                by_plane[plane] = _plain(asdict(pooled([errors[plane]])))
            if peak > 0 and plane in changing:
                image, reference = (item[changing[plane]] for item in pair)
                in_motion[plane] = plane_errors(image, reference, peak, with_ssim=False)
                by_plane[plane][CHANGING] = pooled([in_motion[plane]]).psnr
        if not errors:
            return None
        scores = asdict(pooled(list(errors.values())))
        if self.protocol == "skm_tea":
            scores["ssim"] = volume_ssim(self._pairs(planes), len(planes), peaks[0])
        return _plain(scores | ({CHANGING: pooled(list(in_motion.values())).psnr} if in_motion else {}))

    def _pairs(self, planes: list[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((self._plane("reconstruction", plane), self._plane("reference", plane)) for plane in planes)

    def _plane(self, name: str, index: int) -> np.ndarray:
        plane = self.file[name][index]
        return central_square(plane) if self.square else plane


def _plain(scores: dict[str, float]) -> Scores:
    return {name: None if math.isnan(value) else value for name, value in scores.items()}
