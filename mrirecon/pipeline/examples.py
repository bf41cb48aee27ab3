"""Training examples, made by the pipeline's first stages: read, undersample, correct and calibrate."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from mrirecon.config.tree import Config
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.scan import Measurement, Scan
from mrirecon.core.seeding import derive_seed, generator
from mrirecon.core.settings import CoilSettings
from mrirecon.corrections.air import is_air
from mrirecon.data.source import Selection
from mrirecon.physics.preparation import Prepared, prepare
from mrirecon.pipeline.correcting import Corrector
from mrirecon.pipeline.pretrained import require_coils
from mrirecon.pipeline.reading import Reader
from mrirecon.pipeline.splitting import plane_at, separable_axis
from mrirecon.sampling.acquired import Acquired
from mrirecon.training.examples import Examples
from mrirecon.training.splits import Splits
from mrirecon.training.trainable import Example, Simulating

_PLANE_SPAN = 0.7  # the middle of a volume, from which planes are drawn; chosen by trial


def training_examples(config: Config, splits: Splits, cache: Path | None = None) -> tuple[Examples, list[Example]]:
    """The endless training examples, and those for validation. `cache` keeps coil maps that may come again."""
    method, settings, seed = config.build("method"), config.build("training"), config.run.seed
    changes = (
        [{"R": rate} for rate in settings.accelerations or [config.run.R]] if "R" in config.tree["sampling"] else [{}]
    )
    samplings = [Acquired()] if method.on_full_scans else [config.build("sampling", **item) for item in changes]
    needs = replace(method.needs, equispaced=False, fills_kspace=False)
    correctors = [Corrector(config.build("correct"), sampling, needs, seed) for sampling in samplings]
    # What is simulated of a scan is drawn anew, so its maps never come again.
    simulated = any(source.info.simulated for source, _ in splits.train)
    varies = (simulated and (settings.augment or config.tree["dataset"].get("noise"))) or settings.zoom < 1
    coils = config.build("coils", drop_empty=False)
    coils = replace(coils, cache=str(cache)) if coils.cache is None and cache and not varies else coils
    maker = _ExampleMaker(config.name("method"), method, correctors, coils)

    def examples(selection: Selection, make: _ExampleMaker) -> Examples:
        readers = [(Reader(source, config), indices) for source, indices in selection]
        return Examples(readers, make, settings, seed, augments=settings.augment and not method.without_truth)

    held = examples(splits.validation, maker)
    in_planes = method.without_truth and separable_axis(held.scans[0][0].read(held.scans[0][1])) is not None
    validation = held.fixed(
        settings.validation_slices if in_planes else min(settings.validation_slices, len(held.scans))
    )
    maker = replace(maker, coil_count=validation[0].measured.coils, mirrored=settings.augment and not simulated)
    return examples(splits.train, maker), validation


@dataclass(frozen=True)
class _ExampleMaker:
    """The maker of examples, each undersampled by one of the `correctors`. Unlike a closure, it can go to a worker."""

    name: str
    method: Any
    correctors: list[Corrector]
    coils: CoilSettings
    coil_count: int | None = None
    mirrored: bool = False

    def __call__(self, scan: Scan, choice: int, seed: int) -> Example | None:
        if isinstance(self.method, Simulating):
            if not scan.acquired.fully_sampled or len(scan.acquired.shape) != 2:
                raise DataError(f"{scan.name} is no fully sampled 2D scan. {self.method.without_full_scans}")
            return self.method.example(scan, derive_seed(seed, choice))
        scan = replace(scan, reference=torch.zeros(()))  # training has no use for one, so none is computed
        if self.method.without_truth:
            return self._as_archived(scan, choice)
        corrector = self.correctors[choice % len(self.correctors)]
        sampled = replace(corrector, seed=seed, noise_seed=derive_seed(seed, choice))(scan).sampled
        if sampled.coil_images is None:
            raise DataError(f"{scan.name} has no full scan to train towards. Train on fully sampled scans.")
        prepared = self._calibrated(sampled.measured)
        return Example(prepared.measured, prepared.zero_filled, prepared.alike(sampled.coil_images), choice)

    def _as_archived(self, scan: Scan, choice: int) -> Example | None:
        """Each scan keeps one set of samples, and nothing else of it is used. Of a Cartesian volume, a plane."""
        if (axis := separable_axis(scan)) is not None:
            place = float(torch.rand((), generator=generator("plane", choice))) - 0.5
            scan = plane_at(scan, axis, _PLANE_SPAN * place)
        measured = self.correctors[0](replace(scan, acquired=scan.acquired.noted(key=None))).sampled.measured
        if is_air(measured):
            return None
        prepared = self._calibrated(measured)
        return Example(prepared.measured, prepared.zero_filled, prepared.zero_filled, choice)

    def _calibrated(self, measured: Measurement) -> Prepared:
        self.method.needs.check(self.name, measured)
        if measured.fully_sampled and not (self.method.on_full_scans or self.method.without_truth):
            raise ConfigError(
                f"method={self.name} has nothing to learn from full samples. Set sampling, and R above 1."
            )
        cartesian = measured.mask is not None  # regridding spokes takes longer than what the cache would spare
        coils = self.coils if cartesian else replace(self.coils, cache=None)
        prepared = prepare(measured, coils, self.method.needs, mirrored=self.mirrored and cartesian)
        require_coils(self.method, self.coil_count or prepared.measured.coils, prepared.measured)
        return prepared
