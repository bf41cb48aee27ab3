"""Config files: a user's YAML file of settings, or a run's `config.yaml`, as dotted keys."""

from pathlib import Path
from typing import Any

from mrirecon.compat.configs import upgraded
from mrirecon.config.options import GROUPS
from mrirecon.config.tree import flatten
from mrirecon.config.yaml_files import chosen_by_defaults, load_yaml


def read_settings(path: Path) -> dict[str, Any]:
    """A config file as dotted keys. A group is chosen by `method: x`, by `method.name: x`, or in Hydra's `defaults`."""
    loaded = load_yaml(path)
    flat = chosen_by_defaults(loaded)
    loaded.pop("defaults", None)
    for key, value in upgraded(flatten(loaded)).items():
        group = key.removesuffix(".name")
        flat[group if group in GROUPS else key] = value if key in ("notes", "tags") else _as_number(value)
    return flat


def _as_number(value: Any) -> Any:
    """YAML 1.1 takes 1e-3 for text."""
    try:
        return float(value) if isinstance(value, str) and "e" in value.lower() and value[0] in "0123456789.-" else value
    except ValueError:
        return value
