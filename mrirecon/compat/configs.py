"""Configs of format version 1, which releases 0.1.0 and 0.2.0 stored, in today's terms. Nothing here needs torch.

A key that is added after a release has a value with which everything computes as it did then. A stored config is read
with that value, and a run's identity leaves the key out while it has it. So the run still finds its folder.
"""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from mrirecon.config.options import shipped_options
from mrirecon.config.tree import VERSION, Tree, method_keys
from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import CorrectionSettings
from mrirecon.core.version import FORMAT_VERSION

ASSISTED = ("nerf_radial", "siren", "imjense", "inr", "infusion")
"""The methods whose preset=assisted was their preset=fast in release 0.1.0."""

_OF_SERIES = ("spokes_per_frame", "cardiac_phases", "frame_interval", "echo_times")
_FITTED = {"method.ensemble": 1}
_FIELD = _FITTED | {
    "method.pixel_batch": None,
    "method.momentum": 0,
    "method.admm_penalty": None,
    "method.start_path": None,
    "method.weight_decay": 0,
}
_ROUNDED = {"method.rounding": 2, "method.widen_rounding": False}
_INR = _FIELD | {"method.network": "mlp", "method.pixels_per_cycle": 16}
_RAKI = _FITTED | {"method.network": "cnn", "method.turn_phase": False, "method.level_patches": False}
_UNCORRECTED: dict[str, Any] = {f"correct.{item.name}": None for item in fields(CorrectionSettings)} | {
    "correct.auto": False
}
# The keys added since 0.1.0, with their values then, for every config ("") and for the options that have them.
_ADDED: dict[str, dict[str, Any]] = {
    "": {"training.batch_part": None, "training.beta2": 0.99, "training.average_ramp": None}
    | _UNCORRECTED
    | {"coils.drop_empty": False, "device.processes": None}
    | {"series.solve": "separate", "sampling.seed": None, "sampling.per_frame": None}
    | {"replicas": 0, "metrics": [], "roi": None, "vgg16_path": None},
    "method=auto": {
        "method.prior": "heads",
        "method.check_noise": False,
        "method.two_views": False,
        "method.trust_neighbours": False,
        "method.error_map": False,
        "method.trials": "many",
    },
    "method=nerf_radial": _FIELD
    | {"method.coordinate_gain": 0.5, "method.band_gain": 1.5, "method.every_ray": False}
    | {"method.optimiser": "adam", "method.copies": 1},
    "method=siren": _FIELD | {"method.network": "siren"} | _ROUNDED,
    "method=imjense": _FIELD | _ROUNDED | {"method.first_w0": None},
    "method=inr": _INR,
    "method=infusion": _INR | {"method.prior": "heads"},
    "method=generalized_inr": {"method.revision": 1},
    "method=reconformer": {"method.keep_measured": False},
    "method=transunet": {"method.keep_measured": False},
    "method=diffusion_prior": {"method.keep_measured": False},
    "dataset=file": {
        f"dataset.{key}": None
        for key in ("sequence", "centre_sample", "echo", "frame", "repetition", "set", "position", *_OF_SERIES)
    }
    | {f"dataset.{key}": None for key in ("calibration", "field_map", "dwell_time", "field_of_view", "align")}
    | {"dataset.noise": 0},
    "dataset=fastmri": {
        "dataset.acquisition": None,
        "dataset.coil_count": None,
        "dataset.noise": 0,
        "dataset.whole_readout": False,
    },
    "dataset=skm_tea": {"dataset.noise": 0},
    "method=kspace_inr": _FITTED | {"method.envelope_power": 1, "method.subdivision": 1, "method.reach": None},
    "method=raki": _RAKI,
    "method=residual_raki": _RAKI,
}
_SINES = {"network": "siren", "steps": 150, "learning_rate": 4.5e-4, "momentum": 0.9, "admm_penalty": None}
_SINES |= {"layers": 6, "width": 80, "tv_weight": 0.0015, "noise_weight": 0.12}
_NERF = {"steps": 140, "learning_rate": 3e-4, "optimiser": "adam", "pixel_batch": 1024, "momentum": 0.85}
_NERF |= {"copies": 1, "width": 72}
SECOND_DEFAULTS: dict[str, dict[str, Any]] = {
    "auto": {"trials": "many"},
    "siren": _SINES,
    "imjense": _SINES,
    "nerf_radial": _NERF,
}
"""Those of release 0.2.0, with preset=fast, that have changed since."""


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Stored dotted settings in today's terms, without their version. Version 1 did not write its number."""
    settings = dict(settings)
    version = settings.pop(VERSION, 1)
    if type(version) is not int or version > FORMAT_VERSION:
        raise ConfigError(f"The config has {VERSION}: {version}, which needs a newer mrirecon.")
    return _from_version_1(settings) if version == 1 else settings


def upgraded_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    if stored[VERSION] > 1:
        return stored
    method = stored["config"]["method"]
    method = {"keep_measured": False} | as_first_released(method["name"]) | method
    return stored | {"config": stored["config"] | {"method": method}}


def _from_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    """With the keys that were added since they were stored. A config written by hand is left alone."""
    if not _lists_its_method(settings):
        return settings
    missing = {key: value for key, value in _added(settings).items() if key not in settings}
    renamed = {"preset": "assisted"} if was_called_fast(settings) else {}
    split = {"training.split_by": "name"} if _split_by_name(settings) else {}
    return {**settings, **missing, **renamed, **split}


def is_of_first_release(settings: Mapping[str, Any]) -> bool:
    """Whether settings of version 1 are of 0.1.0. Both releases wrote that number, so only their keys tell."""
    return _lists_its_method(settings) and "preset" in settings and "training.beta2" not in settings


def was_called_fast(settings: Mapping[str, Any]) -> bool:
    """Whether these stored settings say preset=fast, and mean today's preset=assisted."""
    return is_of_first_release(settings) and settings["method.name"] in ASSISTED and settings["preset"] == "fast"


def as_first_released(method: str) -> dict[str, Any]:
    """The settings that this method got after 0.1.0, with the values that they had then."""
    return {key.partition(".")[2]: value for key, value in _ADDED.get(f"method={method}", {}).items()}


def is_new(method: str, key: str) -> bool:
    """Whether this method got the key after 0.1.0."""
    return key in _ADDED.get(f"method={method}", {})


def for_identity(tree: Tree) -> Tree:
    """A public config as the first release would have spelled it. The preset only chooses the other keys' defaults."""
    names = {f"{group}.name": values.get("name") for group, values in tree.items() if isinstance(values, dict)}
    added = _added(names)
    spelled = {
        group: {key: value for key, value in values.items() if added.get(f"{group}.{key}", ...) != value}
        for group, values in tree.items()
        if isinstance(values, dict)
    }
    preset = "paper" if tree["preset"] == "paper" else "fast"
    return {key: value for key, value in tree.items() if key != VERSION} | spelled | {"preset": preset}


def _split_by_name(settings: Mapping[str, Any]) -> bool:
    """Release 0.1.0 did not read the patient from a fastMRI file's header."""
    if not is_of_first_release(settings) or settings.get("training.split_by") != "subject":
        return False
    path = Path(str(settings.get("dataset.path"))).expanduser()
    in_hdf5 = settings.get("dataset.name") == "file" and (path.suffix == ".h5" or any(path.glob("**/*.h5")))
    return in_hdf5 or settings.get("dataset.name") == "fastmri"


def _added(settings: Mapping[str, Any]) -> dict[str, Any]:
    choices = ["", *(f"{group}={settings.get(f'{group}.name')}" for group in ("method", "dataset"))]
    return {key: value for choice in choices for key, value in _ADDED.get(choice, {}).items()}


def _lists_its_method(settings: Mapping[str, Any]) -> bool:
    name = settings.get("method.name")
    if not isinstance(name, str) or name not in shipped_options("method"):
        return False
    return method_keys(name) - _added(settings).keys() <= settings.keys() and "device.name" in settings
