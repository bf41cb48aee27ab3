"""Method traits: what general code has to know of the shipped methods. `configs/method_traits.yaml` explains each."""

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import yaml

from mrirecon.config.yaml_files import FAST_LOADER

Settings = Mapping[str, Any]


@cache
def all_traits() -> dict[str, Any]:
    return yaml.load((resources.files("mrirecon.configs") / "method_traits.yaml").read_bytes(), FAST_LOADER)


def traits(method: str) -> dict[str, Any]:
    """One method's own block, which is empty for a lab's."""
    return all_traits()["methods"].get(method, {})


def switched_off_by(key: str, settings: Settings) -> str | None:
    """The key whose value leaves `key` without an effect, if there is one."""
    section, _, name = key.partition(".")
    if part := _replaced_by(key, settings):
        return part
    for block in (all_traits()["shared"], traits(settings["method.name"])):
        for switch, by_value in block.get("switches", {}).items():
            spelled = name if switch.startswith(f"{section}.") else key
            is_off = any(settings.get(switch, ...) == value and spelled in keys for value, keys in by_value.items())
            if is_off and not _replaced_by(switch, settings):
                return switch
    return None


def _replaced_by(key: str, settings: Settings) -> str | None:
    section, _, name = key.partition(".")
    for block in (all_traits()["shared"], traits(settings["method.name"])) if section == "method" else ():
        for part, keys in block.get("replaced", {}).items():
            if name in keys and settings.get(part) is not None:
                return part
    return None
