"""Config composition: one option of each group, composed by Hydra into a tree whose values are not yet checked."""

import logging
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, get_args

from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf.errors import OmegaConfBaseException

from mrirecon.cli.search_path import hydra_with_folders
from mrirecon.config.options import GROUPS, check_option, option_files, searched, shipped_options
from mrirecon.config.own import completed, is_own
from mrirecon.config.tree import Tree, as_tree, declared_types, merge_options
from mrirecon.core.errors import ConfigError

log = logging.getLogger(__name__)

Choices = tuple[tuple[str, str], ...]


def compose_groups(**choices: str) -> Tree:
    """Compose the config tree. A lab's own classes are imported here, to learn their keys."""
    chosen = tuple(sorted((group, check_option(group, name.strip("'\""))) for group, name in choices.items()))
    stamps = tuple((file, file.read_bytes()) for folder in searched() for file in sorted(folder.glob("*/**/*.yaml")))
    tree = _composed(chosen, searched(), stamps)
    for group in (group for group in GROUPS if is_own(tree[group])):
        tree = completed(tree, group)
    return tree


def method_choices(method: str, key: str) -> tuple[Any, ...] | None:
    """The values that `key` can have for this method, if it is one of a few names. None if it has no such key."""
    kinds = declared_types(compose_groups(method=method))
    return get_args(kinds[key]) if key in kinds else None


@lru_cache(maxsize=256)
def _composed(choices: Choices, folders: tuple[Path, ...], stamps: object) -> Tree:
    """Composing takes a fifth of a second, so the cells of a sweep share it for as long as the files stay the same."""
    files = ", ".join(
        str(option_files(group, name)[0]) for group, name in choices if name not in shipped_options(group)
    )
    for group, name in choices:
        for hidden in option_files(group, name)[1:]:
            log.warning(f"{hidden} is not used, since {group}={name} is found earlier. Give it another name.")
    with hydra_with_folders() as hydra:
        try:
            composed = hydra.compose_config(
                "config", [f"{group}='{name}'" for group, name in choices], RunMode.RUN, from_shell=False
            )
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise ConfigError(f"{files} cannot be composed: {hydra_reason(error)}") from None
        except RecursionError:
            raise ConfigError(f"{files} extends itself, through its defaults. Take that entry out of them.") from None
        if any(composed.hydra.runtime.choices[group] != "basic" for group in ("hydra/launcher", "hydra/sweeper")):
            raise ConfigError(f"{files} cannot choose a launcher or a sweeper. Type it, or put it in an experiment.")
        names = {group: str(composed.hydra.runtime.choices[group]) for group in GROUPS}
    tree = {key: value for key, value in as_tree(composed, resolve=False).items() if key != "hydra"}
    for group, name in names.items():
        if name not in shipped_options(group):
            tree[group] = _named(group, name, tree.get(group))
    return tree


def _named(group: str, name: str, section: Any) -> Tree:
    """An option that only changes the settings of a shipped one keeps that one's name, and so needs no folder later."""
    file = option_files(group, name)[0]
    if isinstance(section, dict) and isinstance(section.get(group), dict):
        raise ConfigError(f"{file} has a section '{group}:', so its first line must be: # @package _global_")
    if isinstance(section, dict) and is_own(section):
        return section | {"name": name}
    if (
        not isinstance(section, dict)
        or section.get("name") not in shipped_options(group)
        or section.get("_target_") != _target(group, section["name"])
    ):
        raise ConfigError(
            f"{file} must name a class of your own, as in '_target_: lab.Mine', or extend a shipped option, as in "
            f"'defaults: [{shipped_options(group)[0]}]', and leave its name as it is."
        )
    return section


@cache
def _target(group: str, name: str) -> str:
    return merge_options(**{group: name})[group]["_target_"]


def hydra_reason(error: BaseException) -> str:
    lines = [str(item).strip().splitlines()[0].rstrip(".") for item in (error, error.__cause__) if str(item or "")]
    return ". ".join(dict.fromkeys(lines)) + "."
