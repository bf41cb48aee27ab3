"""The scores of one input's results, by slice and as a volume, read a plane at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

import h5py
import numpy as np

from mrirecon.core.grouping import grouped
from mrirecon.evaluation.metrics import (
    CHANGING,
    G_FACTOR,
    METRICS,
    central_square,
    changing_pixels,
    mean_of,
    plane_errors,
    pooled,
    volume_ssim,
)
from mrirecon.evaluation.regions import object_mask

Scores = dict[str, float | None]


@dataclass(frozen=True)
class StoredPlanes:
    """The planes of a results file. `square` keeps to the central square of each, as fastMRI does with its files."""

    file: h5py.File
    square: bool

    def __len__(self) -> int:
        return len(self.file["reconstruction"])

    def __call__(self, name: str, index: int) -> np.ndarray:
        return self.cropped(self.file[name][index])

    def cropped(self, plane: np.ndarray) -> np.ndarray:
        return central_square(plane) if self.square else plane


@dataclass(frozen=True)
class Scorer:
    """The scorer of a results file."""

    stored: StoredPlanes
    protocol: str

    def __call__(
        self, scored: Sequence[bool], stacks: Sequence[object], movies: Sequence[Sequence[int]] = ()
    ) -> tuple[Scores, list[Scores]]:
        """The volume's and each plane's. `stacks` is equal for the planes of one echo, frame and so on."""
        planes = np.flatnonzero(scored).tolist()
        groups = grouped(planes, lambda plane: stacks[plane] if self.protocol == "skm_tea" else None)
        changing: dict[int, np.ndarray] = {}
        for movie in (movie for movie in movies if all(scored[plane] for plane in movie)):
            changing |= dict.fromkeys(movie, changing_pixels(self.stored("reference", plane) for plane in movie))
        by_plane: dict[int, Scores] = {}
        volumes = [scores for group in groups if (scores := self._volume(group, by_plane, changing))]
        names = [*METRICS, *([CHANGING] if changing else [])]
        rows = [dict.fromkeys(names) | by_plane.get(plane, {}) for plane in range(len(scored))]
        whole = {name: mean_of(scores.get(name) for scores in volumes) for name in names}
        if G_FACTOR in self.stored.file:
            rows = [row | {G_FACTOR: mean} for row, mean in zip(rows, self._g_factors(), strict=True)]
            whole[G_FACTOR] = mean_of(row[G_FACTOR] for row in rows)
        return whole, rows

    def _g_factors(self) -> Iterator[float | None]:
        """Each plane's mean within the object."""
        shown = "reference" if "reference" in self.stored.file else "reconstruction"
        peak = max(float(self.stored(shown, plane).max()) for plane in range(len(self.stored)))
        for plane in range(len(self.stored)):
            values = self.stored(G_FACTOR, plane)[object_mask(self.stored(shown, plane), peak)]
            yield float(values.mean()) if values.any() else None

    def _volume(
        self, planes: list[int], by_plane: dict[int, Scores], changing: Mapping[int, np.ndarray]
    ) -> Scores | None:
        peaks = [float(self.stored("reference", plane).max()) for plane in planes]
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
        return ((self.stored("reconstruction", plane), self.stored("reference", plane)) for plane in planes)


def _plain(scores: dict[str, float]) -> Scores:
    return {name: None if math.isnan(value) else value for name, value in scores.items()}
