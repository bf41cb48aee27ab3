"""One piece of a run's work: a scan, or a plane of one, from its samples to a file of its results."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.core.errors import ReconstructionError
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Sampled, Scan
from mrirecon.core.seeding import derive_seed
from mrirecon.core.settings import CorrectionSettings
from mrirecon.corrections.findings import Finding
from mrirecon.reconstruction.reconstructor import Reconstructor
from mrirecon.sampling.base import Sampling

Facts = dict[str, Any]
IMAGES = ("reconstruction", "image", "zero_filled", "reference", "spread", "likely_error")
"""These arrays are stacked as (slice, y, x), and the rest as (scan, ...)."""


def store_piece(path: Path, arrays: dict[str, np.ndarray], facts: Facts) -> None:
    with atomic_path(path) as temporary:
        np.savez(temporary, facts=json.dumps(facts), **arrays)  # type: ignore[arg-type]


def facts_of(path: Path) -> Facts:
    with np.load(path) as piece:
        return json.loads(str(piece["facts"]))


@dataclass(frozen=True)
class Series:
    """The chosen slices of a file, or the planes of a volume.

    Attributes:
        name: its file's. With the number of a scan, and with `within`, it seeds a simulated scan's noise.
        paths: where the results of each scan go, by its number.
        findings: those that hold for all of them.
        brightness: that of the whole volume, by which its planes are normalised.
        within: the number of that volume.
        adjacent: the scans, in runs that lie side by side and have one contrast.
    """

    name: str
    read: Callable[[int], Scan]
    paths: dict[int, Path]
    findings: Sequence[Finding] = ()
    keeps_reference: bool = True
    brightness: float | None = None
    within: tuple[int, ...] = ()
    adjacent: Sequence[Sequence[int]] = ()

    def named(self, index: int) -> str:
        return self.name + f", {'plane' if self.within else 'slice'} {index}" * (len(self.paths) > 1)


@dataclass(frozen=True)
class Work:
    """`fields` is the folder for fitted networks, if they are kept."""

    reconstructor: Reconstructor
    sampling: Sampling
    corrections: CorrectionSettings
    fields: Path | None
    series: Sequence[Series] = ()

    def sampler(self, series: Series, index: int) -> Callable[[Scan], Sampled]:
        seed = self.reconstructor.seed
        return partial(self.sampling.apply, seed=seed, noise_seed=derive_seed(seed, series.name, *series.within, index))

    def __call__(
        self, number: int, index: int, neighbours: Sequence[int] = (), progress: Progress = silent
    ) -> tuple[int, int, Facts, list[float]]:
        """Scan `index` of series `number`, after those `neighbours`. Returns both, its facts and its losses."""
        series, began, losses = self.series[number], time.perf_counter(), list[float]()

        def report(done: int, total: int, loss: float | None) -> None:
            if done == 1:  # another fit of the same scan
                losses.clear()
            losses.extend([] if loss is None else [loss])
            progress(done, total, loss)

        scan, sample = series.read(index), self.sampler(series, index)
        sampled = sample(scan := scan if series.keeps_reference else replace(scan, reference=None))
        measured, start = sampled.measured, time.perf_counter()
        reconstructor = replace(self.reconstructor, brightness=series.brightness)
        reconstructor = reconstructor.after([facts_of(series.paths[other])["details"] for other in neighbours])
        corrected = reconstructor.stage(self.corrections)(sampled, scan, sample)
        corrected = replace(corrected, findings=[*series.findings, *corrected.findings])
        try:
            result = reconstructor.of_corrected(corrected, report)
        except ReconstructionError as error:
            raise type(error)(f"{series.named(index)}: {error}") from None
        facts = {
            "method": reconstructor.name,
            "seconds": time.perf_counter() - start,
            "loading_seconds": start - began,
            "achieved_R": measured.acceleration,
            "grid": measured.shape,
            "cartesian": measured.mask is not None,
            "scored": result.reference is not None,
            "details": result.details,
            "findings": list(map(str, corrected.findings)),
        }
        if self.fields is not None and result.field is not None:
            result.field.save(self.fields / f"{'_'.join(map(str, (series.name, *series.within, index)))}.pt")
        names = ("image", "zero_filled", "reference", "spread", "likely_error", "maps")
        tensors = {"reconstruction": result.magnitude, "mask": measured.mask, "trajectory": measured.trajectory}
        tensors |= {name: getattr(result, name) for name in names}
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if tensor is not None}
        store_piece(series.paths[index], arrays | ({"loss": np.array(losses, np.float32)} if losses else {}), facts)
        return number, index, facts, losses
