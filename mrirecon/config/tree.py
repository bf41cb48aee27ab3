"""A run's config as plain nested dictionaries: reading the YAML files, overriding, checking and building."""

from __future__ import annotations

import copy
import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mrirecon.config.options import CONTROL, DEFAULT, GROUPS, PARTS, option_text, root_text
from mrirecon.config.own import CODE, adapted, is_own, own_settings, own_types, takes_parts
from mrirecon.config.schema import check_fields, field_types, unknown_key
from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import RunSettings
from mrirecon.core.version import FORMAT_VERSION

Tree = dict[str, Any]

FREE, VERSION = "free", "format_version"
_SECTIONS = (*GROUPS, "correct", "series", "coils", "training")
_RUN_SETTINGS = "mrirecon.core.settings.RunSettings"
_NOT_FIELDS = ("name", "_target_", CODE)


def _by_preset(fast: Any, paper: Any, *assisted: Any, _root_: Any) -> Any:
    """Without a third value, preset=assisted takes that of preset=fast."""
    return paper if _root_.preset == "paper" else assisted[0] if assisted and _root_.preset == "assisted" else fast


def _by_sampling(radial: Any, cartesian: Any, *, _root_: Any) -> Any:
    sampling = _root_.get("sampling", {})
    return cartesian if "acs" in sampling or sampling.get("name") == "mask" else radial


def _for_own_network(value: Any, *, _root_: Any) -> Any:
    """A method's learning rate says nothing of a network that is given as a part. An optimiser's own needs no trial."""
    is_given = _root_.get("network", {}).get("name", DEFAULT) not in (DEFAULT, CONTROL)
    return _root_.get("optimiser", {}).get("lr") if is_given else value


OmegaConf.register_new_resolver("for_own_network", _for_own_network, replace=True)
OmegaConf.register_new_resolver("by_sampling", _by_sampling, replace=True)
OmegaConf.register_new_resolver("preset", _by_preset, replace=True)
OmegaConf.register_new_resolver("equal", lambda first, second: first == second, replace=True)
OmegaConf.register_new_resolver("if", lambda condition, then, otherwise: then if condition else otherwise, replace=True)


@cache
def method_keys(name: str) -> frozenset[str]:
    """The dotted settings of a method, and its `method.name`."""
    section = yaml.safe_load(option_text("method", name))["method"]
    return frozenset(f"method.{key}" for key in section if key != "_target_")


def merge_options(**choices: str) -> Tree:
    """The root config with the named option of some groups: what Hydra composes, for callers that do without it."""
    texts = [root_text(), *(option_text(group, name) for group, name in choices.items())]
    merged = OmegaConf.merge(*map(OmegaConf.create, texts))
    return {key: value for key, value in as_tree(merged, resolve=False).items() if key != "defaults"}


def declared_types(tree: Tree) -> dict[str, Any]:
    """Every key that can be set, with dots, and its type."""
    found = dict(field_types(_RUN_SETTINGS))
    for section, values in _sections(tree).items():
        declared = _section_types(section, values)
        nested = flatten({key: value for key, value in values.items() if isinstance(value, dict)})
        # A field that repeats a key at the top, such as R, is set there.
        found |= {f"{section}.{key}": kind for key, kind in declared.items() if values.get(key) != f"${{{key}}}"}
        found |= {f"{section}.{key}": Any for key in nested}
    return found


def resolve(tree: Tree, overrides: Mapping[str, Any]) -> Config:
    """Apply dotted overrides, fill in the interpolations, and check every value."""
    tree, known = copy.deepcopy(tree), declared_types(tree)
    free = flatten(tree.pop(FREE, None) or {})
    for key, value in overrides.items():
        *path, name = key.split(".")
        if path[:1] == [FREE]:
            free[key.partition(".")[2]] = value
        elif key in known or known.get(".".join(path[:2])) is Any:  # or within a mapping of a lab's class
            reduce(_entered, path, tree)[name] = value
        else:
            section = ".".join(path)
            chosen = tree.get(section, {}).get("name") if section in GROUPS else None
            raise unknown_key(key, known, f"{section}={chosen}" if chosen else section)
    _settle_parts(tree)
    if tree["notes"] is not None:  # free text, in which ${ is no interpolation
        tree["notes"] = str(tree["notes"]).replace("${", r"\${")
    try:
        tree = as_tree(OmegaConf.create(tree), resolve=True)
    except OmegaConfBaseException as error:
        raise ConfigError(f"{error.full_key} is not valid: {str(error).splitlines()[0]}") from None
    for key in (key for key, value in flatten(tree).items() if value == "???"):
        raise ConfigError(f"{key} has no default. Set it in the option's YAML file, or as {key}=VALUE.")
    sections = _sections(tree)
    checked = check_fields(field_types(_RUN_SETTINGS), {key: tree[key] for key in tree if key not in sections})
    for section, values in sections.items():
        checked[section] = values | check_fields(_section_types(section, values), _fields(values), f"{section}.")
    return Config(checked, free)


@dataclass(frozen=True)
class Config:
    """A complete, checked config. `free` holds the user's own keys, which change no result."""

    tree: Tree
    free: dict[str, Any] = field(default_factory=dict)

    @property
    def run(self) -> RunSettings:
        return RunSettings(**{key: value for key, value in self.tree.items() if not isinstance(value, dict)})

    @property
    def parts(self) -> dict[str, str]:
        """The options that take the place of parts of the method's fit, by group."""
        return _chosen_parts(self.tree)

    @property
    def data_seed(self) -> int:
        """That of all that is drawn about the data: the pattern, any added noise, and the split into subjects."""
        section = self.tree["sampling"]
        is_theirs = is_own(section) and "seed" in own_settings("sampling", section)
        return self.run.seed if is_theirs or section["seed"] is None else section["seed"]

    def name(self, group: str) -> str:
        return self.tree[group]["name"]

    def build(self, section: str, **changes: Any) -> Any:
        """The dataclass that a section describes."""
        values = self.tree[section]
        if section == "method" and takes_parts(values) and "parts" not in changes:
            chosen = {group: self.build(group) for group in self.parts}
            chosen |= {"network": CONTROL} if self.parts.get("network") == CONTROL else {}
            changes["parts"] = importlib.import_module("mrirecon.pipeline.own_parts").parts_of(**chosen)
        if is_own(values):
            return adapted(section, values, _fields(values) | changes)
        module, _, name = values["_target_"].rpartition(".")
        return getattr(importlib.import_module(module), name)(**_fields(values) | changes)

    def changed(self, **top_level: Any) -> Config:
        return replace(self, tree=self.tree | top_level)

    def public(self) -> Tree:
        """What is stored with a result: the keys that a user can set, each group's name, and which own code it is.

        A part that is the method's own is left out.
        """
        shown = {VERSION: FORMAT_VERSION} | self.tree | ({FREE: self.free} if self.free else {})
        for section, values in _sections(self.tree).items():
            hidden = [] if is_own(values) else ["_target_"]
            hidden += ["R", "acs"] if section == "sampling" else []
            shown[section] = {key: value for key, value in values.items() if key not in hidden}
        return {key: value for key, value in shown.items() if key not in PARTS or key in self.parts}


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def require_fit(method: Mapping[str, Any], group: str) -> None:
    """Refuse a part in this group, unless the method of this section takes it."""
    if not takes_parts(method):
        own = " Or give its class an argument called parts." if is_own(method) else ""
        raise ConfigError(
            f"method={method['name']} fits no coordinate network, so {group} cannot be exchanged. "
            f"Set {group}={DEFAULT}, or choose a method that fits one.{own}"
        )


def _chosen_parts(tree: Tree) -> dict[str, str]:
    return {group: name for group in PARTS if group in tree and (name := tree[group]["name"]) != DEFAULT}


def _settle_parts(tree: Tree) -> None:
    """Check the parts. A shipped method's control is spelled `method.network`, which its other defaults follow."""
    chosen = _chosen_parts(tree)
    if not chosen or "method" not in tree:
        return
    method = tree["method"]
    require_fit(method, next(iter(chosen)))
    if "network" not in chosen or is_own(method):
        return
    if chosen["network"] == CONTROL:
        method["network"], tree["network"]["name"] = CONTROL, DEFAULT
    elif method["network"] == CONTROL:
        raise ConfigError(f"method.network={CONTROL} has no network, and network={chosen['network']} is one. Keep one.")


def _entered(tree: Tree, key: str) -> Tree:
    if not isinstance(tree.get(key), dict):
        tree[key] = {}
    return tree[key]


def _sections(tree: Tree) -> dict[str, Tree]:
    return {key: value for key, value in tree.items() if key in _SECTIONS}


def _section_types(section: str, values: Tree) -> dict[str, Any]:
    return own_types(section, values) if is_own(values) else field_types(values["_target_"])


def _fields(section: Tree) -> Tree:
    return {key: value for key, value in section.items() if key not in _NOT_FIELDS}


def as_tree(node: Any, resolve: bool) -> Tree:
    plain = OmegaConf.to_container(node, resolve=resolve)
    assert isinstance(plain, dict)
    return {str(key): value for key, value in plain.items()}
