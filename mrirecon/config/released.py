"""What an earlier release stored, in today's terms. Nothing here needs torch.

A key that is added after a release has a value with which everything computes as it did then. A stored config is read
with that value, and a run's identity leaves the key out while it has it. So the run still finds its folder.
"""

from collections.abc import Mapping
from typing import Any

from mrirecon.config.tree import Tree, method_keys, options

ASSISTED = ("nerf_radial", "siren", "imjense", "inr", "infusion")
"""The methods whose preset=assisted was their preset=fast in release 0.1.0."""

_FITTED = {"method.ensemble": 1}
_FIELD = _FITTED | {"method.pixel_batch": None, "method.momentum": 0}
# The keys added since 0.1.0, with their values then, for every config ("") and for the options that have them.
_ADDED: dict[str, dict[str, Any]] = {
    "": {"training.batch_part": None, "training.beta2": 0.99, "training.average_ramp": None},
    "method=nerf_radial": _FIELD | {"method.coordinate_gain": 0.5, "method.band_gain": 1.5, "method.every_ray": False},
    "method=siren": _FIELD | {"method.network": "siren", "method.rounding": 2},
    "method=imjense": _FIELD | {"method.rounding": 2},
    "method=inr": _FIELD | {"method.network": "mlp"},
    "method=infusion": _FIELD | {"method.network": "mlp"},
    "method=generalized_inr": {"method.revision": 1},
    "method=reconformer": {"method.keep_measured": False},
    "method=transunet": {"method.keep_measured": False},
    "method=diffusion_prior": {"method.keep_measured": False},
    "dataset=fastmri": {"dataset.acquisition": None, "dataset.coil_count": None},
    "method=kspace_inr": _FITTED,
    "method=raki": _FITTED,
    "method=residual_raki": _FITTED,
}


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted settings with the keys that were added since they were stored. A config written by hand is left alone."""
    if not _lists_its_method(settings):
        return dict(settings)
    missing = {key: value for key, value in _added(settings).items() if key not in settings}
    return {**settings, **missing, **({"preset": "assisted"} if was_called_fast(settings) else {})}


def was_called_fast(settings: Mapping[str, Any]) -> bool:
    """Whether these stored settings say preset=fast, and mean today's preset=assisted."""
    return (
        settings.get("method.name") in ASSISTED
        and settings.get("preset") == "fast"
        and "method.ensemble" not in settings
        and _lists_its_method(settings)
    )


def for_identity(tree: Tree) -> Tree:
    """A public config as the first release would have spelled it. The preset only chooses the other keys' defaults."""
    names = {f"{group}.name": values.get("name") for group, values in tree.items() if isinstance(values, dict)}
    added = _added(names)
    spelled = {
        group: {key: value for key, value in values.items() if added.get(f"{group}.{key}", ...) != value}
        for group, values in tree.items()
        if isinstance(values, dict)
    }
    return tree | spelled | {"preset": "paper" if tree["preset"] == "paper" else "fast"}


def _added(settings: Mapping[str, Any]) -> dict[str, Any]:
    choices = ["", *(f"{group}={settings.get(f'{group}.name')}" for group in ("method", "dataset"))]
    return {key: value for choice in choices for key, value in _ADDED.get(choice, {}).items()}


def _lists_its_method(settings: Mapping[str, Any]) -> bool:
    name = settings.get("method.name")
    if not isinstance(name, str) or name not in options("method"):
        return False
    return method_keys(name) - _added(settings).keys() <= settings.keys() and "device.name" in settings
