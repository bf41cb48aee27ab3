"""The options of each group: the shipped YAML files, and those of a lab's folders on the search path."""

import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import resources
from pathlib import Path

from mrirecon.config.schema import did_you_mean
from mrirecon.config.yaml_files import chosen_by_defaults, load_yaml
from mrirecon.core.errors import ConfigError
from mrirecon.core.text import read_text

PARTS = ("network", "regulariser", "data_term", "optimiser")
"""The groups of a fit's parts. Their option `DEFAULT` leaves the method its own."""
DEFAULT, CONTROL = "default", "pixels"
GROUPS = ("method", *PARTS, "sampling", "dataset", "device", "logger")
WITH_EXPERIMENT = (*GROUPS, "experiment")
_SHIPPED = Path(str(resources.files("mrirecon.configs")))
_SEARCHED: ContextVar[tuple[Path, ...]] = ContextVar("searched", default=())


@contextmanager
def searching(folders: Sequence[Path]) -> Iterator[None]:
    """Extend the search path within the block. As in Hydra, the shipped file of a name wins, then the first."""
    token = _SEARCHED.set(tuple(dict.fromkeys([*_SEARCHED.get(), *folders])))
    try:
        yield
    finally:
        _SEARCHED.reset(token)


def searched() -> tuple[Path, ...]:
    return _SEARCHED.get()


def find_folder(entry: str, setting: str) -> Path:
    """A folder, `file://FOLDER` or `pkg://PACKAGE`. `setting` is how the user gave it."""
    if entry.startswith("pkg://"):
        package, *within = entry.removeprefix("pkg://").replace("/", ".").split(".")
        found = importlib.util.find_spec(package) if package.isidentifier() else None
        folder = Path(next(iter((found and found.submodule_search_locations) or [package])), *within)
    else:
        folder = Path(entry.removeprefix("file://")).expanduser()
    if not folder.is_dir():
        raise ConfigError(f"{setting} names {entry}, which is no folder (relative to {Path.cwd()}). Check the path.")
    return folder.resolve()


@cache
def shipped_options(group: str) -> list[str]:
    return _names(_SHIPPED / group)


def options(group: str) -> list[str]:
    return sorted({*shipped_options(group), *(name for folder in searched() for name in _names(folder / group))})


def check_option(group: str, name: str) -> str:
    if name not in options(group):
        hint = did_you_mean(name, options(group))
        misnamed = [path for folder in searched() if (path := folder / group / f"{name}.yml").is_file()]
        own = f" Rename {misnamed[0]} to end in .yaml." if misnamed else ""
        own += "" if searched() else " Options of your own need --config-dir FOLDER."
        raise ConfigError(f"There is no {group}={name}.{hint} The choices are: {', '.join(options(group))}.{own}")
    return name


def option_files(group: str, name: str) -> list[Path]:
    """An option's files: the one that counts, and then any that it hides."""
    files = (folder / group / f"{check_option(group, name)}.yaml" for folder in (_SHIPPED, *searched()))
    return [file for file in files if file.is_file()]


def option_text(group: str, name: str) -> str:
    return read_text(option_files(group, name)[0])


def root_text() -> str:
    return read_text(_SHIPPED / "config.yaml")


@cache
def default_option(group: str) -> str:
    return chosen_by_defaults(load_yaml(_SHIPPED / "config.yaml"))[group]


def _names(folder: Path) -> list[str]:
    return sorted(file.relative_to(folder).with_suffix("").as_posix() for file in folder.rglob("*.yaml"))
