"""`--shell-completion`: Hydra's scripts for bash, zsh and fish, and the words that they ask for."""

import os
import shlex
from contextlib import suppress
from typing import Any, get_args

from mrirecon.cli.arguments import choose_options
from mrirecon.cli.composition import compose_groups
from mrirecon.cli.flags import parse_flags
from mrirecon.cli.search_path import hydra_with_folders, search_folders
from mrirecon.config.options import WITH_EXPERIMENT, options, searching
from mrirecon.config.tree import declared_types
from mrirecon.core.errors import ConfigError, MriReconError

_SHELLS = ("bash", "zsh", "fish")
_COMMANDS = ("run", "inspect", "report", "runs", "render", "doctor")
_FLAGS = (
    "--help",
    "--multirun",
    "--dry-run",
    "--version",
    "--config",
    "--config-dir",
    "--config-name",
    "--cfg",
    "--info",
)


def complete(words: list[str]) -> int:
    action, _, shell = (words[0] if len(words) == 1 else "").partition("=")
    if action not in ("install", "uninstall", "query") or shell not in _SHELLS:
        raise ConfigError('To switch completion on, run: eval "$(mrirecon -sc install=bash)". zsh and fish work too.')
    if action == "query":
        line = os.environ.get("COMP_LINE", "")
        with suppress(MriReconError, ValueError):  # a line that is half typed is often wrong
            found = suggestions(line[: int(os.environ.get("COMP_POINT") or len(line))])
            print(*found, sep="\n" if shell == "fish" else " ")
    else:
        with hydra_with_folders() as hydra:
            hydra.shell_completion("config", words)
    return 0


def suggestions(line: str) -> list[str]:
    """Completions of the last word of the line. With none, the shell completes file names."""
    before = shlex.split(line)[1:]
    word = "" if line.endswith(" ") or not before else before.pop()
    if word.startswith("-"):
        return [flag for flag in _FLAGS if flag.startswith(word)]
    flags = parse_flags([item for item in before if item not in _COMMANDS])
    key, equals, text = word.partition("=")
    signs = key[: len(key) - len(key.lstrip("+"))]
    with searching(search_folders(flags)):
        if equals and key.lstrip("+") in WITH_EXPERIMENT:
            values = options(key.lstrip("+"))
        else:
            typed = dict(item.lstrip("+").partition("=")[::2] for item in flags.words)
            chosen = choose_options({key: text.split(",")[0] for key, text in typed.items()})
            kinds = declared_types(compose_groups(**chosen))
            if not equals:
                names = [*(f"{signs}{name}=" for name in (*WITH_EXPERIMENT, *kinds)), *(() if before else _COMMANDS)]
                return sorted(name for name in names if name.startswith(word))
            values = _values(kinds.get(key.lstrip("+")))
    start = word[: len(word) - len(text.rpartition(",")[2])]
    return [start + value for value in values if (start + value).startswith(word)]


def _values(kind: Any) -> list[str]:
    return ["true", "false"] if kind is bool else [value for value in get_args(kind) if isinstance(value, str)]
