"""The pipeline as functions, without Hydra. Settings have the names, defaults and checks of the command line's."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from mrirecon.config.tree import Config, merge_options, resolve
from mrirecon.core.devices import select_device
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.seeding import derive_seed
from mrirecon.data.source import select
from mrirecon.evaluation.metrics import Scores, plane_errors, pooled
from mrirecon.reconstruction.reconstructor import Reconstructor, Result
from mrirecon.runs.tracking import Tracker
from mrirecon.runs.weights import Weights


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
    config = _config("sampling", sampling, settings, given)
    noise_seed = derive_seed(config.run.seed, float(scan.acquired.kspace.abs().max()))  # another for each scan
    return config.build("sampling").apply(scan, config.run.seed, noise_seed)


def reconstruct(
    measured: Measurement,
    method: str = "auto",
    *,
    preset: Literal["fast", "paper", "assisted"] = "fast",
    checkpoint: str | Path | None = None,
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto",
    seed: int = 0,
    holdout: Literal["none", "score", "tune"] = "none",
    coils: Mapping[str, Any] | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> Result:
    """Reconstruct one slice or volume. `settings` are the `method.*` keys, and `coils` the `coils.*` keys.

    A method that is trained on a data set needs the `checkpoint` of a command-line run.
    """
    if not isinstance(measured, Measurement):
        raise DataError(f"reconstruct takes a Measurement, such as sampled.measured, not a {type(measured).__name__}.")
    given = {"preset": preset, "checkpoint": checkpoint, "seed": seed, "holdout": holdout}
    config = _config("method", method, settings, given | {f"coils.{key}": item for key, item in (coils or {}).items()})
    weights = Weights(config)
    if weights.trains:
        raise ConfigError(f"{method} needs trained weights. Pass checkpoint=, from a run of: mrirecon method={method}")
    chosen = select_device(_config("device", device, {}).build("device"))
    with torch.inference_mode(False):  # a fit needs gradients
        ready, _ = weights.method(None, chosen, Tracker())
        reconstructor = Reconstructor(
            method, ready, config.build("coils"), "rss", chosen, config.run.seed, weights.holdout
        )
        return reconstructor(Sampled(measured), progress)


def score(image: Tensor | np.ndarray, reference: Tensor | np.ndarray | None) -> Scores:
    """Compare the magnitudes of a slice `(y, x)` or a volume `(slice, y, x)`, by fastMRI's protocol."""
    if reference is None:
        raise DataError("There is no reference to score against: the scan was not undersampled from a full one.")
    image, reference = torch.as_tensor(image), torch.as_tensor(reference)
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
    return resolve(merge_options(**{group: name}), {key: _plain(value) for key, value in overrides.items()})


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path) else value
