"""`--config-dir` and `hydra.searchpath`: where a lab's options lie, and Hydra set up to look there."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mrirecon.config.options import WITH_EXPERIMENT, find_folder, searched
from mrirecon.config.tree import flatten
from mrirecon.config.yaml_files import load_yaml
from mrirecon.core.errors import ConfigError

if TYPE_CHECKING:
    from hydra._internal.hydra import Hydra

KEY = "hydra.searchpath"


def is_stored(config: Path) -> bool:
    """Whether a run wrote this file."""
    return config.with_name("run.json").is_file()


def search_folders(flags: argparse.Namespace) -> list[Path]:
    """The search path. As in Hydra, a typed one replaces that of the file. A run's stored config has no say."""
    folders = [find_folder(str(folder), "--config-dir") for folder in flags.config_dir]
    for folder in folders if flags.config is None and not flags.help else ():
        if not any((folder / group).is_dir() for group in (*WITH_EXPERIMENT, "hydra")):
            raise ConfigError(f"{folder} holds neither a config.yaml nor a folder such as method/. Check --config-dir.")
    entries: object = []
    if flags.config is not None and not is_stored(flags.config):
        entries = flatten(load_yaml(flags.config)).get(KEY) or []
    for key, _, text in (word.lstrip("+").partition("=") for word in flags.words):
        if key == KEY:
            entries = [entry for item in text.strip("[]").split(",") if (entry := item.strip(" '\""))]
    return folders + [find_folder(str(entry), KEY) for entry in (entries if isinstance(entries, list) else [entries])]


@contextmanager
def hydra_with_folders() -> Iterator[Hydra]:
    """The global Hydra, over the shipped configs and the searched folders. A launcher's or a sweeper's is put back."""
    from hydra._internal.hydra import Hydra
    from hydra._internal.sources_registry import SourcesRegistry
    from hydra._internal.utils import create_config_search_path
    from hydra.core.config_search_path import SearchPathQuery
    from hydra.core.global_hydra import GlobalHydra
    from hydra.version import setbase

    from mrirecon.cli.folder_source import FolderSource

    setbase("1.3")
    SourcesRegistry.instance().register(FolderSource)
    path = create_config_search_path("pkg://mrirecon.configs")
    for folder in searched():  # Hydra's schemas must stay last
        path.prepend("command-line", f"folder://{folder}", anchor=SearchPathQuery(provider="schema"))
    running = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield Hydra.create_main_hydra2("mrirecon", path)
    finally:
        GlobalHydra.instance().hydra = running
