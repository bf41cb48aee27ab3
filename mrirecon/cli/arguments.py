"""Command-line overrides: from the words on a command line to a checked config."""

import logging
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from mrirecon.cli.composition import compose_groups
from mrirecon.cli.config_file import read_settings
from mrirecon.cli.search_path import is_stored
from mrirecon.config.options import CONTROL, DEFAULT, GROUPS, PARTS, check_option, options, searched, shipped_options
from mrirecon.config.own import CODE, is_own
from mrirecon.config.schema import takes_only_text, unknown_key
from mrirecon.config.traits import all_traits
from mrirecon.config.tree import FREE, Config, declared_types, flatten, resolve
from mrirecon.config.yaml_files import DEEPEST, bracket_depth
from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import BUDGET

log = logging.getLogger(__name__)

FILE_DATASETS = ("file", "fastmri", "skm_tea")


def split_override(word: str) -> tuple[str, str]:
    """An override's key, without Hydra's `+`, and its value as it was typed."""
    key, equals, text = word.partition("=")
    if not equals or not key.lstrip("+") or key.startswith(("~", "-")):
        raise ConfigError(
            f"'{word}' is not of the form key=value. Put no spaces around =, and quote a value that has spaces, as in "
            "'dataset.path=my scans/a.h5'. mrirecon --help lists the keys."
        )
    if bracket_depth(text) > DEEPEST:
        raise ConfigError(f"The value of {key} has brackets more than {DEEPEST} deep. Write it flatter.")
    return key.lstrip("+"), text


@lru_cache(maxsize=256)
def parse_override(text: str) -> Override | None:
    """A value parsed by Hydra's grammar, or None if that fails. A sweep's cells have most values in common."""
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except (HydraException, ValueError, RecursionError):
        return None


def compose_config(words: Sequence[str], base: dict[str, Any] | None = None) -> Config:
    """The config for `key=value` words. `base` holds dotted keys and their values, which the words override."""
    typed = dict(map(split_override, words))
    base = dict(base or {})
    for group in GROUPS:
        if group in typed and base.get(group, typed[group]) != typed[group]:  # settings of the option that is replaced
            base = {key: value for key, value in base.items() if not key.startswith(f"{group}.")}
    if "network" in typed and base.get("method.network") == CONTROL:  # which is how network=pixels is stored
        del base["method.network"]
    tree = compose_groups(**choose_options(base | typed))
    kinds = declared_types(tree)
    values = {key: value for key, value in base.items() if key not in GROUPS}
    for key, text in typed.items():
        if key in kinds:
            values[key] = _parse_value(key, text, takes_only_text(kinds[key]))
        elif key.startswith(f"{FREE}.") or kinds.get(".".join(key.split(".")[:2])) is Any:
            values[key] = _free_value(text)
        elif key not in GROUPS:
            values[key] = text
    for key in values.keys() - kinds.keys():
        if key == "dataset.path":
            raise ConfigError(f"dataset={tree['dataset']['name']} reads no files. Add dataset=file, or dataset=images.")
        if key.endswith("._target_"):
            group = key.partition(".")[0]
            raise ConfigError(
                f"{key} belongs in a file such as conf/{group}/mine.yaml, for --config-dir conf {group}=mine."
            )
        if "." not in key:
            raise unknown_key(key, [*GROUPS, "experiment", *kinds])
    return _without_unused(resolve(tree, values))


def _without_unused(config: Config) -> Config:
    """A fixed pattern must not be labelled with an R that it does not have."""
    sampling = config.tree["sampling"]
    fixed = is_own(sampling) or "path" in sampling
    unused = [key for key in ("R", "acs") if fixed and key not in sampling]
    return config.changed(**dict.fromkeys(unused))


def choose_options(given: Mapping[str, Any]) -> dict[str, str]:
    """The options that are named, and those that follow: a file goes to the method for files, as it was acquired."""
    choices = {group: check_option(group, str(given[group]).strip("'\"")) for group in GROUPS if group in given}
    dataset = dataset_name(choices.get("dataset", "demo"))
    is_read = dataset == "file" or dataset not in shipped_options("dataset")
    if is_read or dataset in (*FILE_DATASETS, "demo_cine"):
        choices.setdefault("method", all_traits()["default_for_files"])
    undersamples = given.get("R") is not None or given.get("acs") is not None
    if is_read and not undersamples and "sampling" not in choices and not _has_its_sampling(choices, given):
        choices["sampling"] = "acquired"
    return choices


def _has_its_sampling(choices: Mapping[str, str], given: Mapping[str, Any]) -> bool:
    """Whether the method trains, which it tells by a budget, or a lab's options ask for undersampling."""
    tree = compose_groups(**choices, sampling="acquired")
    trains = given.get("checkpoint") is None and any(tree["training"][key] for key in BUDGET)
    return trains or tree["R"] not in (None, 1) or tree["acs"] is not None


def dataset_name(option: str) -> str:
    """The name of the shipped data set which the option extends, if it does."""
    option = option.strip("'\"")
    return option if option in shipped_options("dataset") else compose_groups(dataset=option)["dataset"]["name"]


def read_config_file(path: Path, words: Sequence[str] = ()) -> dict[str, Any]:
    """The settings of `--config`. A lab's class that the typed `words` replace is left out, and needs no folder."""
    settings, typed = read_settings(path), dict(map(split_override, words))
    for group in GROUPS:
        if f"{group}.{CODE}" in settings and typed.get(group, settings.get(group)) != settings.get(group):
            settings = {key: value for key, value in settings.items() if key.partition(".")[0] != group}
        _check_stored_class(path, group, settings)
    listed = settings.get("metrics") if isinstance(settings.get("metrics"), list) else []
    own = [name for name in listed or () if "." in str(name) and path.resolve().parent not in searched()]
    if own:
        settings["metrics"] = [name for name in settings["metrics"] if name not in own]
        if "metrics" not in typed:
            log.warning(f"--config runs no code, so {', '.join(own)} is left out of metrics. Type it to have it.")
    return _as_typed(settings) if is_stored(path) else settings


def _check_stored_class(path: Path, group: str, settings: dict[str, Any]) -> None:
    """A stored `_target_` is only compared with that of the user's own option, and taken out. It is never imported."""
    if f"{group}.{CODE}" not in settings:
        return
    target, code = settings.pop(f"{group}._target_", None), settings.pop(f"{group}.{CODE}")
    name = str(settings.get(group))
    section = compose_groups(**{group: name})[group] if name in options(group) else {}
    if not is_own(section) or section["_target_"] != target:
        raise ConfigError(
            f"{path} was made with {group}={name}, whose class is {target}. A stored config runs no code: add "
            f"--config-dir with the folder that holds {group}/{name}.yaml."
        )
    if section[CODE] != code:
        log.warning(f"The source of {target} has changed since {path} was stored, so the result may differ.")


def _as_typed(stored: dict[str, Any]) -> dict[str, Any]:
    """The fewest keys that give a run's complete config, so that the rest still follow a new preset or method."""
    wanted = {key: value for key, value in stored.items() if key != "output"}
    kept = {key: value for key, value in wanted.items() if key in (*GROUPS, "preset")}
    tree = compose_groups(**choose_options(kept))
    kept |= {group: DEFAULT for group in PARTS if group not in kept and tree[group]["name"] != DEFAULT}
    kept |= {key: value for key, value in wanted.items() if flatten(tree).get(key) == "???"}
    while True:
        resolved = flatten(compose_config([], kept).public())
        differing = {key: value for key, value in wanted.items() if key not in kept and resolved.get(key, ...) != value}
        if not differing:
            return kept
        kept |= differing


def _free_value(text: str) -> Any:
    try:
        return _parse_value("", text, is_text=False)
    except ConfigError:
        return text


def _parse_value(key: str, text: str, is_text: bool) -> Any:
    """Hydra's grammar, except that a path is taken as it is, whatever characters it holds."""
    if is_text:
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        return text[1:-1] if quoted else None if text in ("null", "") else text
    if (override := parse_override(text)) is None:
        raise ConfigError(f"The value in {key}={text} cannot be read. A list is written [1,2,3].")
    if override.is_sweep_override():
        raise ConfigError(f"{key}={text} gives several values. Add -m to sweep over them, or write a list as [{text}].")
    return override.value()
