"""The Python API: the pipeline without Hydra. Settings have the names, defaults and checks of the command line's."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, overload

import numpy as np
import torch
from torch import Tensor

from mrirecon.config.options import DEFAULT, PARTS, shipped_options
from mrirecon.config.traits import traits
from mrirecon.config.tree import Config, declared_types, merge_options, require_fit, resolve
from mrirecon.core.devices import select_device
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.method import Method
from mrirecon.core.own_code import name_of
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.series import Series, are_rising
from mrirecon.data.formats.guards import forget_last_scan
from mrirecon.data.layout import SERIES_AXES
from mrirecon.data.source import select, tell_findings
from mrirecon.evaluation.metrics import Scores, image_scores
from mrirecon.fitting.parts import Parts
from mrirecon.physics.preparation import checked
from mrirecon.pipeline.configured import Configured, stages
from mrirecon.pipeline.correcting import Corrector
from mrirecon.pipeline.holdout import why_not_tunable
from mrirecon.pipeline.own_methods import OwnMethod, OwnNetwork
from mrirecon.pipeline.own_parts import parts_of
from mrirecon.pipeline.pipeline import Pipeline
from mrirecon.pipeline.pretrained import Trained, read_checkpoint, restore
from mrirecon.pipeline.reading import Reader, without_borrowed_lines
from mrirecon.pipeline.result import Result, Snapshot
from mrirecon.pipeline.series import Frames
from mrirecon.pipeline.store import MemoryStore
from mrirecon.pipeline.tasks import InProcess
from mrirecon.pipeline.watcher import Listener
from mrirecon.sampling.acquired import AsMeasured

_EXAMPLES = {"coils": {"compress": 8}, "series": {"solve": "separate"}}


def load(dataset: str = "demo", *, correct: Mapping[str, Any] | None = None, **settings: Any) -> Iterator[Scan]:
    """Load the scans of a data set, one at a time. `settings` are its `dataset.*` keys.

    Every file is checked before this returns. The scans carry the data set's defaults, and `correct` on top of them.
    """
    config = _config({"dataset": dataset}, _dotted("dataset", settings) | _dotted("correct", correct))
    readers = [(Reader(source, config), kept) for source, kept in select(config.build("dataset"))]
    tell_findings((reader.described for reader, _ in readers), notes=False)
    return (_handed_over(reader.read(index)) for reader, indices in readers for index in indices)


@overload
def undersample(
    scan: Scan, sampling: str, *, R: float | None = None, acs: float | None = None, seed: int = 0, **settings: Any
) -> Sampled: ...


@overload
def undersample(
    scan: Iterable[Scan],
    sampling: str,
    *,
    R: float | None = None,
    acs: float | None = None,
    seed: int = 0,
    **settings: Any,
) -> list[Sampled]: ...


def undersample(
    scan: Any, sampling: str, *, R: float | None = None, acs: float | None = None, seed: int = 0, **settings: Any
) -> Sampled | list[Sampled]:
    """Retrospective undersampling: the samples that `sampling` takes of `scan`, and the reference, on its device.

    `settings` are its `sampling.*` keys. The samples are taken on the CPU, so they are the same for every device.
    Several scans are the frames of a series, each of which gets a pattern of its own.
    """
    given = {key: value for key, value in {"R": R, "acs": acs, "seed": seed}.items() if value is not None}
    given = _dotted("sampling", settings) | given
    if isinstance(scan, Scan):
        return _undersampled(scan, sampling, given, in_series=False)
    return [_undersampled(_numbered(*pair), sampling, given, in_series=True) for pair in enumerate(_items(scan))]


def _items(frames: Any) -> Iterable[Any]:
    if not isinstance(frames, Iterable) or isinstance(frames, str | Tensor | np.ndarray | Mapping):
        raise DataError(f"undersample takes a Scan, or the scans of a series, not a {type(frames).__name__}.")
    return frames


def _numbered(number: int, scan: Any) -> Scan:
    if not isinstance(scan, Scan):
        raise DataError(f"undersample takes the scans of a series, and one is a {type(scan).__name__}.")
    return replace(scan, acquired=scan.acquired.noted(frame=number))


def _undersampled(scan: Scan, sampling: str, given: Mapping[str, Any], in_series: bool) -> Sampled:
    device, scan = scan.acquired.device, replace(scan, acquired=scan.acquired.to("cpu"), reference=_to(scan.reference))
    config = _config({"sampling": sampling}, {**scan.acquired.origin.defaults, **given})
    corrector = Corrector(config.build("correct"), config.build("sampling"), seed=config.run.seed, in_series=in_series)
    sampled = corrector.sample(scan)
    return Sampled(sampled.measured.to(device), _to(sampled.reference, device), _to(sampled.coil_images, device))


def reconstruct(
    measured: Measurement | Scan | Series | Sequence[Measurement | Scan | Sampled],
    method: Any = "auto",
    *,
    preset: Literal["fast", "paper", "assisted"] = "fast",
    checkpoint: str | Path | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
    holdout: Literal["none", "score", "tune"] = "none",
    combine: Literal["rss", "sense"] | None = None,
    replicas: int = 0,
    coils: Mapping[str, Any] | None = None,
    correct: Mapping[str, Any] | None = None,
    series: Mapping[str, Any] | None = None,
    progress: Progress = silent,
    reference: Tensor | np.ndarray | None = None,
    callback: Callable[[Snapshot], object] | None = None,
    **settings: Any,
) -> Result:
    """Reconstruct one slice, volume or series. `settings` are the `method.*` keys.

    `coils`, `correct` and `series` hold their own keys. A list of frames or echoes is taken as a `Series`.
    `method` is a name, or an instance of your own method or network. One that is trained on a data set needs the
    `checkpoint` of a command-line run. `combine` and `correct` follow the data set that the samples come from.
    `network`, `regulariser`, `data_term` and `optimiser` also take your own parts of a fit, or a shipped option's name.
    `callback` is shown the fit along the way, scored against `reference`. Neither changes the result.
    """
    measured = undersample(measured, "acquired", seed=seed).measured if isinstance(measured, Scan) else measured
    whole = _as_series(measured, seed) if isinstance(measured, list | tuple | Iterator | Series) else None
    measured = measured if whole is None else whole[0]
    if not isinstance(measured, Measurement):
        raise DataError(f"reconstruct takes a Measurement, such as sampled.measured, not a {type(measured).__name__}.")
    shape = (*([] if whole is None else [len(whole)]), *(measured.crop or measured.shape))
    executor = InProcess(progress, _listener(callback, reference, shape))
    given = {**measured.origin.defaults, "preset": preset, "checkpoint": checkpoint, "seed": seed, "holdout": holdout}
    given |= _dotted("coils", coils) | _dotted("correct", correct) | _dotted("series", series)
    given |= {"replicas": replicas} | ({"combine": combine} if combine else {})
    named, chosen = isinstance(method, str), _device(device, measured)
    options = ({"method": method} if named else {}) | {"sampling": "acquired"}
    parts = _take_parts(method, settings) if named else None
    config = _config(options, given | _dotted("method", settings if named else {}))
    with torch.inference_mode(False):  # a fit needs gradients
        ready = _named(config, chosen, parts) if named else _own(method, settings, config, measured.coils, chosen)
        corrector, solver = stages(config, ready, chosen, name=None if named else name_of(method))
        pipeline = Pipeline(replace(corrector, sampling=AsMeasured()), solver, MemoryStore(), executor)
        name = (measured.origin.key or ("scan",))[0]
        if whole is None:
            return pipeline.reconstruct(partial(_as_scan, measured), name)
        frames = Frames(tuple(range(len(whole))), whole.axis, None if whole.times is None else tuple(whole.times))
        return pipeline.reconstruct_series(list(map(_as_scan, whole)), frames, name)


def _as_series(given: Series | Iterable[Any], seed: int) -> Series:
    """Frames that a data set gave bring their axis and times. Calibration lines that they borrowed are given back."""
    if not isinstance(given, Series):
        taken = (undersample([item], "acquired", seed=seed)[0] if isinstance(item, Scan) else item for item in given)
        given = Series([item.measured if isinstance(item, Sampled) else item for item in taken])
        origins = [frame.origin for frame in given]
        varying = {axis for axis in origins[0].position if len({item.position.get(axis) for item in origins}) > 1}
        if len(varying) > 1 or not varying <= set(SERIES_AXES):
            raise DataError(
                f"A series is the frames or echoes of one slice, and these differ in: {', '.join(sorted(varying))}. "
                "Choose with the position, echo or frame keys of load, or make a Series yourself."
            )
        times = [item.echo_time if varying == {"echo"} else item.time for item in origins]
        known = [time for time in times if time is not None]
        given = replace(given, axis="echo" if varying == {"echo"} else "frame")
        given = replace(given, times=known) if len(known) == len(times) and are_rising(known) else given
    return given.mapped(without_borrowed_lines)


def score(image: Tensor | np.ndarray, reference: Tensor | np.ndarray | None) -> Scores:
    """PSNR, SSIM, NRMSE and NMSE of the magnitude of a slice `(y, x)` or a volume `(slice, y, x)`, as in fastMRI."""
    if reference is None:
        raise DataError("There is no reference to score against: the scan was not undersampled from a full one.")
    image = torch.as_tensor(image).abs()
    reference = _scorable(reference, image.shape)
    return image_scores(image.numpy(force=True), reference.numpy(force=True), float(reference.max()))


def _scorable(reference: Tensor | np.ndarray, shape: tuple[int, ...]) -> Tensor:
    reference = torch.as_tensor(reference).abs()
    if tuple(shape) != reference.shape or len(shape) not in (2, 3) or not 0 < float(reference.max()) < math.inf:
        raise DataError(
            f"Scoring needs an image and a finite, non-zero reference of one 2D or 3D shape; these are "
            f"{tuple(shape)} and {tuple(reference.shape)}."
        )
    return reference


def _listener(callback: Any, reference: Tensor | np.ndarray | None, shape: tuple[int, ...]) -> Listener:
    reference = None if reference is None else _to(_scorable(reference, shape))
    if callback is not None and not callable(callback):
        raise ConfigError("callback must be a function that takes a Snapshot, as in callback=snapshots.append.")
    return Listener() if callback is None else Listener(callback, pictures=True, insists=True, reference=reference)


def _dotted(section: str, values: Mapping[str, Any] | None) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        example = {"auto": values is not False} if section == "correct" else _EXAMPLES.get(section)
        raise ConfigError(f"{section} takes the {section}.* keys as a mapping, as in {section}={example}.")
    return {f"{section}.{key}": value for key, value in (values or {}).items()}


def _as_scan(measured: Measurement) -> Scan:
    """A volume is split on the CPU, and from a copy."""
    own = checked(measured).to("cpu") if len(measured.shape) == 3 else measured
    return Scan(replace(own, crop=None), own.crop, readout_axis=own.origin.readout_axis)


def _handed_over(scan: Scan) -> Scan:
    """The caller may change it in place, so the reader must not give it again."""
    forget_last_scan()
    return scan


def _to(values: Tensor | None, device: torch.device | str = "cpu") -> Tensor | None:
    return None if values is None else torch.as_tensor(values).to(device)


def _device(wanted: str | torch.device, measured: Measurement) -> torch.device:
    """A measurement that is on a GPU already stays on that one."""
    stays = wanted in ("auto", "cuda") and measured.device.type == "cuda"
    kind, _, index = str(measured.device if stays else wanted).partition(":")
    settings = {"index": int(index) if index.isdecimal() else index} if index else {}
    return select_device(_config({"device": kind}, _dotted("device", settings)).build("device"))


def _take_parts(method: str, settings: dict[str, Any]) -> Parts | None:
    """Take the parts of the fit out of `settings`. A value of the method's own key of that name stays there."""
    given = {group: value for group in PARTS if (value := settings.pop(group, None)) is not None}
    if not given:
        return None
    kinds = declared_types(tree := merge_options(method=method))
    for group, value in list(given.items()):
        kind = kinds.get(f"method.{group}")
        if kind and isinstance(value, str) and (value in get_args(kind) or value not in shipped_options(group)):
            settings[group] = given.pop(group)
        elif value == DEFAULT:
            del given[group]
        else:
            require_fit(tree["method"], group)
    if not given:
        return None
    parts = parts_of(**given)
    if callable(parts.network):  # as on the command line, the rate of the method's own network is not meant for it
        settings.setdefault("learning_rate", getattr(parts.optimiser, "lr", None))
        settings |= {"weight_decay": settings.get("weight_decay", 0)} if "method.weight_decay" in kinds else {}
    return parts


def _named(config: Config, device: torch.device, parts: Parts | None) -> Method:
    configured, name = Configured(config, parts=parts), config.name("method")
    if traits(name).get("given_images"):
        raise ConfigError(f"{name} reconstructs nothing. Pass the other tool's image to mrirecon.score.")
    if configured.trains:
        raise ConfigError(f"{name} needs trained weights. Pass checkpoint=, from a run of: mrirecon method={name}")
    return configured.with_weights(device)


def _own(own: Any, settings: dict[str, Any], config: Config, coils: int, device: torch.device) -> Method:
    keep_measured, path = bool(settings.pop("keep_measured", False)), config.run.checkpoint
    is_method = callable(getattr(own, "reconstruct", None))
    if isinstance(own, type) or not (is_method or isinstance(own, torch.nn.Module)):
        raise ConfigError(
            "method must be a name, a torch module, or an instance that has reconstruct(measured, progress)."
        )
    if settings or (is_method and path):
        raise ConfigError(f"{name_of(own)} is made already, so it takes no {next(iter(settings), 'checkpoint')} here.")
    ready: Method = OwnMethod(own, keep_measured)
    if not is_method:
        network = copy.deepcopy(own).to(device).eval()
        if path is not None:
            network = restore(partial(copy.deepcopy, own), read_checkpoint(Path(path).expanduser()), device)
        ready = Trained(
            OwnNetwork(type(own), {}, keep_measured), network, config.tree["coils"]["compress"] or coils, False
        )
    if config.run.holdout == "tune" and (problem := why_not_tunable(name_of(own), ready)):
        raise ConfigError(problem)
    return ready


def _config(options: Mapping[str, str], overrides: Mapping[str, Any]) -> Config:
    return resolve(merge_options(**options), {key: _plain(value) for key, value in overrides.items()})


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path) else value
