"""The pipeline as functions, without Hydra. Settings have the names, defaults and checks of the command line's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from mrirecon.config.tree import Config, merge_options, resolve
from mrirecon.data.source import select
from mrirecon.devices import select_device
from mrirecon.errors import ConfigError, DataError
from mrirecon.evaluation.metrics import Scores, plane_errors, pooled
from mrirecon.models import Weights
from mrirecon.progress import Progress, silent
from mrirecon.reconstruction import Reconstructor, Result
from mrirecon.runs.tracking import Tracker
from mrirecon.scan import Measurement, Sampled, Scan


def load(dataset: str = "demo", **settings: Any) -> Iterator[Scan]:
    """The scans of a data set, read one at a time. `settings` are its `dataset.*` keys.

    Every file is checked before this returns.
    """
    selection = select(_config("dataset", dataset, settings).build("dataset"))
    return (source.read(index) for source, indices in selection for index in indices)


def undersample(
    scan: Scan, sampling: str, *, R: float | None = None, acs: float | None = None, seed: int = 0, **settings: Any
) -> Sampled:
    """The samples that `sampling` takes of `scan`, and the reference. `settings` are its `sampling.*` keys."""
    given = {key: value for key, value in {"R": R, "acs": acs, "seed": seed}.items() if value is not None}
    return _config("sampling", sampling, settings, given).build("sampling").apply(scan, seed, seed)


def reconstruct(
    measured: Measurement,
    method: str,
    *,
    preset: Literal["fast", "paper"] = "fast",
    checkpoint: str | Path | None = None,
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto",
    seed: int = 0,
    coils: Mapping[str, Any] | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Result:
    """Reconstruct one slice or volume. `settings` are the `method.*` keys, and `coils` the `coils.*` keys.

    A method that is trained on a data set needs the `checkpoint` of a command-line run.
    """
    given = {"preset": preset, "checkpoint": checkpoint, "seed": seed}
    config = _config("method", method, settings, given | {f"coils.{key}": item for key, item in (coils or {}).items()})
    weights = Weights(config)
    if weights.trains:
        raise ConfigError(f"{method} needs trained weights. Pass checkpoint=, from a run of: mrirecon method={method}")
    chosen = select_device(_config("device", device, {}).build("device"))
    ready, _ = weights.method(None, chosen, Tracker())
    return Reconstructor(method, ready, config.build("coils"), "rss", chosen, seed)(Sampled(measured), progress)


def score(image: Tensor, reference: Tensor) -> Scores:
    """Compare the magnitudes of a slice `(y, x)` or a volume `(slice, y, x)`, by fastMRI's protocol."""
    peak = float(reference.abs().max())
    if image.shape != reference.shape or image.ndim not in (2, 3) or not 0 < peak < math.inf:
        raise DataError(
            f"Scoring needs an image and a finite, non-zero reference of one 2D or 3D shape; these are "
            f"{tuple(image.shape)} and {tuple(reference.shape)}."
        )
    planes = (item.abs().reshape(-1, *item.shape[-2:]).numpy(force=True) for item in (image, reference))
    return pooled([plane_errors(first, second, peak) for first, second in zip(*planes, strict=True)])


def _config(group: str, name: str, settings: Mapping[str, Any], others: Mapping[str, Any] | None = None) -> Config:
    overrides = {f"{group}.{key}": value for key, value in settings.items()} | dict(others or {})
    plain = {key: str(value) if isinstance(value, Path) else value for key, value in overrides.items()}
    return resolve(merge_options(**{group: name}), plain)
