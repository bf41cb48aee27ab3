"""A run's config as plain nested dictionaries: reading the YAML files, overriding, checking and building."""

from __future__ import annotations

import copy
import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, get_args

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mrirecon.config.schema import check_fields, did_you_mean, field_types, unknown_key
from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import RunSettings

Tree = dict[str, Any]

GROUPS = ("method", "sampling", "dataset", "device", "logger")
_RUN_SETTINGS = "mrirecon.core.settings.RunSettings"
_NOT_FIELDS = ("name", "_target_")


def _by_preset(fast: Any, paper: Any, *assisted: Any, _root_: Any) -> Any:
    """Without a third value, preset=assisted takes that of preset=fast."""
    return paper if _root_.preset == "paper" else assisted[0] if assisted and _root_.preset == "assisted" else fast


def _by_sampling(radial: Any, cartesian: Any, *, _root_: Any) -> Any:
    return cartesian if "acs" in _root_.get("sampling", {}) else radial


OmegaConf.register_new_resolver("by_sampling", _by_sampling, replace=True)
OmegaConf.register_new_resolver("preset", _by_preset, replace=True)
OmegaConf.register_new_resolver("equal", lambda first, second: first == second, replace=True)
OmegaConf.register_new_resolver("if", lambda condition, then, otherwise: then if condition else otherwise, replace=True)


@cache
def options(group: str) -> list[str]:
    files = (resources.files("mrirecon.configs") / group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def check_option(group: str, name: str) -> str:
    if name not in options(group):
        hint = did_you_mean(name, options(group))
        raise ConfigError(f"There is no {group}={name}.{hint} The choices are: {', '.join(options(group))}.")
    return name


def option_text(group: str, name: str) -> str:
    return (resources.files("mrirecon.configs") / group / f"{check_option(group, name)}.yaml").read_text("utf-8")


@cache
def method_keys(name: str) -> frozenset[str]:
    """The dotted settings of a method, and its `method.name`."""
    return frozenset(f"method.{key}" for key in yaml.safe_load(option_text("method", name))["method"]) - {
        "method._target_"
    }


@cache
def networks(method: str) -> tuple[str, ...]:
    """What `method.network` can be for this method, if it has that key."""
    return get_args(declared_types(merge_options(method=method)).get("method.network"))


def root_text() -> str:
    return (resources.files("mrirecon.configs") / "config.yaml").read_text("utf-8")


def merge_options(**choices: str) -> Tree:
    """The root config with the named option of some groups: what Hydra composes, for callers that do without it."""
    texts = [root_text(), *(option_text(group, name) for group, name in choices.items())]
    merged = OmegaConf.merge(*map(OmegaConf.create, texts))
    return {key: value for key, value in _plain(merged, resolve=False).items() if key != "defaults"}


def declared_types(tree: Tree) -> dict[str, Any]:
    """Every key that can be set, with dots, and its type."""
    found = dict(field_types(_RUN_SETTINGS))
    for section, values in tree.items():
        if isinstance(values, dict):
            declared = field_types(values["_target_"])
            # A field that repeats a key at the top, such as R, is set there.
            found |= {f"{section}.{key}": kind for key, kind in declared.items() if values.get(key) != f"${{{key}}}"}
    return found


def resolve(tree: Tree, overrides: Mapping[str, Any]) -> Config:
    """Apply dotted overrides, fill in the interpolations, and check every value."""
    tree, known = copy.deepcopy(tree), declared_types(tree)
    for key, value in overrides.items():
        section, _, name = key.rpartition(".")
        if key not in known:
            chosen = tree.get(section, {}).get("name") if section in GROUPS else None
            raise unknown_key(key, known, f"{section}={chosen}" if chosen else section)
        (tree[section] if section else tree)[name] = value
    try:
        tree = _plain(OmegaConf.create(tree), resolve=True)
    except OmegaConfBaseException as error:
        raise ConfigError(f"{error.full_key} is not valid: {str(error).splitlines()[0]}") from None
    checked = check_fields(_RUN_SETTINGS, {key: value for key, value in tree.items() if not isinstance(value, dict)})
    for section, values in tree.items():
        if isinstance(values, dict):
            checked[section] = values | check_fields(values["_target_"], _fields(values), f"{section}.")
    return Config(checked)


@dataclass(frozen=True)
class Config:
    """A complete, checked config."""

    tree: Tree

    @property
    def run(self) -> RunSettings:
        return RunSettings(**{key: value for key, value in self.tree.items() if not isinstance(value, dict)})

    def name(self, group: str) -> str:
        return self.tree[group]["name"]

    def build(self, section: str, **changes: Any) -> Any:
        """The dataclass that a section describes."""
        module, _, name = self.tree[section]["_target_"].rpartition(".")
        return getattr(importlib.import_module(module), name)(**_fields(self.tree[section]) | changes)

    def changed(self, **top_level: Any) -> Config:
        return Config(self.tree | top_level)

    def public(self) -> Tree:
        """The keys that a user can set, and each group's name. This is what is stored with a result."""
        hidden = {"_target_", "R", "acs"}
        return {
            key: {name: item for name, item in value.items() if name not in hidden}
            if isinstance(value, dict)
            else value
            for key, value in self.tree.items()
        }


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _fields(section: Tree) -> Tree:
    return {key: value for key, value in section.items() if key not in _NOT_FIELDS}


def _plain(node: Any, resolve: bool) -> Tree:
    plain = OmegaConf.to_container(node, resolve=resolve)
    assert isinstance(plain, dict)
    return {str(key): value for key, value in plain.items()}
