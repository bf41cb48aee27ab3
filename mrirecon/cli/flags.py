"""The command line's flags, and the folders and the file that they name."""

import argparse
import ast
import json
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

from mrirecon.core.errors import ConfigError

INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_WITH_VALUES = ("config", "cfg", "config-dir", "config-path", "config-name", "info")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ConfigError(f"{message}. See mrirecon --help.")


def parse_flags(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("--dry-run", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--config", type=Path)
    # Hydra's own spellings.
    parser.add_argument("-c", "--cfg", choices=["job"])
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-cd", "--config-dir", "-cp", "--config-path", type=Path, action="append", default=[])
    parser.add_argument("-cn", "--config-name")
    parser.add_argument("-i", "--info", choices=INFO)
    parser.add_argument("-sc", "--shell-completion", action="store_true")
    flags = parser.parse_intermixed_args(_with_info_value([key for word in arguments for key in _undashed(word)]))
    folders = [folder.expanduser() for folder in flags.config_dir]
    if flags.config_name:
        name = flags.config_name if flags.config_name.endswith((".yaml", ".yml")) else f"{flags.config_name}.yaml"
        files = [folder / name for folder in reversed(folders or [Path()])]
        flags.config = next(filter(Path.is_file, files), files[0])
    elif flags.config is None:
        flags.config = next(filter(Path.is_file, (folder / "config.yaml" for folder in reversed(folders))), None)
    return flags


def _undashed(word: str) -> list[str]:
    """`wandb agent` writes a setting as `--key=value`, with the value as Python prints it."""
    match = re.fullmatch(r"--(\+*\w[^=]*)=(.*)", word, re.DOTALL)
    if match is None or match[1] in _WITH_VALUES:
        return [word]
    key, text = match.groups()
    if text == "None" or text.startswith(("[", "{")):
        with suppress(ValueError, SyntaxError, TypeError):
            return _as_words(key, ast.literal_eval(text))
    return [f"{key}={text}"]


def _as_words(key: str, value: Any) -> list[str]:
    if isinstance(value, dict):
        return [word for name, item in value.items() for word in _as_words(f"{key}.{name}", item)]
    return [f"{key}={value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"]


def _with_info_value(arguments: list[str]) -> list[str]:
    """A bare --info must not take the setting after it for its value."""
    return [
        "--info=all" if word in ("-i", "--info") and ("=" in after or after[:1] == "-") else word
        for word, after in pairwise([*arguments, "="])
    ]
