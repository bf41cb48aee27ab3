"""Privacy: the settings that can name a file, and so a patient. They are sent only with `logger.share_data=true`."""

import os
from collections.abc import Mapping
from typing import Any

from mrirecon.config.own import is_own

_PRIVATE_KEYS = {
    "path",
    "output",
    "checkpoint",
    "key",
    "trajectory",
    "sequence",
    "maps",
    "cache",
    "backbone",
    "roi",
    "subject_pattern",
}


def is_private(key: str) -> bool:
    """Whether a config key, with or without its group, can hold a file's name."""
    name = key.rpartition(".")[2]
    return name in _PRIVATE_KEYS or name.endswith("_path")


def without_private(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config without file names. A lab's class may have them in any key, so values that look like one go too."""
    public = {
        key: value for key, value in config.items() if not (is_private(key) or (is_own(config) and _names_file(value)))
    }
    return {key: without_private(value) if isinstance(value, Mapping) else value for key, value in public.items()}


def _names_file(value: Any) -> bool:
    if isinstance(value, list | Mapping):
        return any(map(_names_file, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str) and (bool(set(value) & set("/\\")) or os.path.exists(value))  # noqa: PTH110
