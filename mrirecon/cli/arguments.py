"""From the words on a command line to a checked config, composed by Hydra."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from mrirecon.config.released import upgraded
from mrirecon.config.schema import takes_only_text, unknown_key
from mrirecon.config.tree import GROUPS, Config, Tree, check_option, declared_types, flatten, option_text, resolve
from mrirecon.core.errors import ConfigError
from mrirecon.core.text import read_text

_FILE_DATASETS = ("file", "fastmri", "skm_tea")
_DEFAULT_FILE_METHOD = "auto"


def split_override(word: str) -> tuple[str, str]:
    """The key, without Hydra's `+`, and the value as it was typed."""
    key, equals, text = word.partition("=")
    if not equals or not key.lstrip("+") or key.startswith(("~", "-")):
        raise ConfigError(
            f"'{word}' is not of the form key=value. Put no spaces around =, and quote a value that has spaces, as in "
            "'dataset.path=my scans/a.h5'. mrirecon --help lists the keys."
        )
    return key.lstrip("+"), text


def compose_config(words: Sequence[str], base: dict[str, Any] | None = None) -> Config:
    """The config for `key=value` words. `base` holds dotted keys and their values, which the words override."""
    typed = dict(map(split_override, words))
    base = dict(base or {})
    for group in GROUPS:
        if group in typed and base.get(group, typed[group]) != typed[group]:  # settings of the option that is replaced
            base = {key: value for key, value in base.items() if not key.startswith(f"{group}.")}
    given = base | typed
    choices = {group: check_option(group, str(given[group]).strip("'\"")) for group in GROUPS if group in given}
    if choices.get("dataset") in _FILE_DATASETS:
        choices.setdefault("method", _DEFAULT_FILE_METHOD)
    undersamples = given.get("R") is not None or given.get("acs") is not None
    if choices.get("dataset") == "file" and not undersamples and not _trains(choices["method"], given):
        choices.setdefault("sampling", "acquired")
    tree = _compose_groups(tuple(sorted(choices.items())))
    kinds = declared_types(tree)
    values = {key: value for key, value in base.items() if key not in GROUPS}
    for key, text in typed.items():
        if key in kinds:
            values[key] = _parse_value(key, text, takes_only_text(kinds[key]))
        elif key not in GROUPS:
            values[key] = text
    for key in values.keys() - kinds.keys():
        if key == "dataset.path":
            raise ConfigError(f"dataset={tree['dataset']['name']} reads no files. Add dataset=file, or dataset=images.")
        if "." not in key:
            raise unknown_key(key, [*GROUPS, "experiment", *kinds])
    return resolve(tree, values)


def _trains(method: str, given: dict[str, Any]) -> bool:
    """A method that trains sets a budget in its YAML."""
    return given.get("checkpoint") is None and "training" in yaml.safe_load(option_text("method", method))


def read_config_file(path: Path) -> dict[str, Any]:
    """A user's YAML, or a run's `config.yaml`, as dotted keys. A group is chosen by `method: x` or `method.name: x`."""
    try:
        loaded = yaml.load(read_text(path), _StrictLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}," if mark else ""
        raise ConfigError(f"{path}{where} is not valid YAML: {getattr(error, 'problem', error)}.") from None
    if not isinstance(loaded, dict):
        raise ConfigError(f"{path} must hold lines of the form 'key: value', such as 'method: siren'.")
    defaults = loaded.pop("defaults", None)
    chosen = [item for item in defaults if isinstance(item, dict)] if isinstance(defaults, list) else []
    flat = {str(key).removeprefix("override ").lstrip("/"): name for item in chosen for key, name in item.items()}
    for key, value in upgraded(flatten(loaded)).items():
        flat[key.removesuffix(".name") if key.removesuffix(".name") in GROUPS else key] = _as_number(value)
    return _as_typed(flat) if path.with_name("run.json").is_file() else flat


def _as_typed(stored: dict[str, Any]) -> dict[str, Any]:
    """The fewest keys that give a run's complete config, so that the rest still follow a new preset or method."""
    wanted = {key: value for key, value in stored.items() if key != "output"}
    kept = {key: value for key, value in wanted.items() if key in (*GROUPS, "preset")}
    while True:
        resolved = flatten(compose_config([], kept).public())
        differing = {key: value for key, value in wanted.items() if key not in kept and resolved.get(key, ...) != value}
        if not differing:
            return kept
        kept |= differing


class _StrictLoader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        """PyYAML would let a repeated key replace the first without a word."""
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def _as_number(value: Any) -> Any:
    """YAML 1.1 takes 1e-3 for text."""
    try:
        return float(value) if isinstance(value, str) and "e" in value.lower() and value[0] in "0123456789.-" else value
    except ValueError:
        return value


@cache
def _compose_groups(choices: tuple[tuple[str, str], ...]) -> Tree:
    """Composing takes a fifth of a second, so the cells of a sweep share it and differ by their values."""
    running = GlobalHydra.instance().hydra  # a launcher's or a sweeper's
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module("mrirecon.configs", version_base="1.3"):
            composed = compose("config", [f"{group}={name}" for group, name in choices])
    finally:
        GlobalHydra.instance().hydra = running
    tree = OmegaConf.to_container(composed)
    assert isinstance(tree, dict)
    return {str(key): value for key, value in tree.items()}


def _parse_value(key: str, text: str, is_text: bool) -> Any:
    """Hydra's grammar, except that a path is taken as it is, whatever characters it holds."""
    if is_text:
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        return text[1:-1] if quoted else None if text in ("null", "") else text
    try:
        override = OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        raise ConfigError(f"The value in {key}={text} cannot be read. A list is written [1,2,3].") from None
    if override.is_sweep_override():
        raise ConfigError(f"{key}={text} gives several values. Add -m to sweep over them, or write a list as [{text}].")
    return override.value()
