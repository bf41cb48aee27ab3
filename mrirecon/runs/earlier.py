"""Runs of release 0.1.0 whose command now means something else, and the words that would go on with them.

Its preset=fast is today's preset=assisted, and some defaults of other methods and of experiments have changed.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from mrirecon.config.labels import show
from mrirecon.config.released import ASSISTED, as_first_released, is_of_first_release, upgraded, was_called_fast
from mrirecon.config.tree import Config, flatten, merge_options
from mrirecon.core.errors import DataError
from mrirecon.core.text import read_text

RENAMED = "made when preset=fast meant what is now preset=assisted"
_WITH_NEW_DEFAULTS = ("method.", "training.", "dataset.acquisition", "dataset.coil_count", "correct.", "coils.drop")
_OF_THE_PLACE = ("output", "logger.", "device.", "export", "coils.cache", "preset", "notes", "tags")


@dataclass(frozen=True)
class EarlierRun:
    """`words` are what must be added to today's command to go on with it."""

    folder: Path
    words: tuple[str, ...]

    @property
    def renamed(self) -> bool:
        return self.words == ("preset=assisted",)

    def advice(self, *more: str) -> str:
        made = RENAMED if self.renamed else "made by mrirecon 0.1.0 with other settings"
        return f"{self.folder} was {made}, and stays as it is. To go on with it, add: {' '.join([*self.words, *more])}"


def holds_renamed_run(folder: Path) -> bool:
    return was_called_fast(_stored(folder))


def predates_corrections(folder: Path) -> bool:
    return bool(stored := _stored(folder)) and "correct.auto" not in stored


def with_first_defaults(config: Config) -> Config:
    """Without corrections, and with what auto then did, unless one of its new keys was changed."""
    tree, method = config.tree, config.tree["method"]
    if config.name("method") == "auto":
        defaults, then = merge_options(method="auto")["method"], as_first_released("auto")
        method = method | then if all(method[key] == defaults[key] for key in then) else method
    return config.changed(
        correct=tree["correct"] | {"auto": False}, coils=tree["coils"] | {"drop_empty": False}, method=method
    )


def earlier_runs(config: Config, parent: Path, prefix: str) -> Iterator[EarlierRun]:
    """The folders in `parent`, with names that begin alike, which the command for `config` may have made then."""
    now = flatten(config.public())
    for folder in sorted(parent.glob(f"{prefix}_*")):
        stored = _stored(folder)
        if not is_of_first_release(stored) or (stored["preset"] == "paper") != (now["preset"] == "paper"):
            continue
        then = upgraded(stored)
        differing = [key for key in then if then[key] != now.get(key) and not key.startswith(_OF_THE_PLACE)]
        if now["preset"] == "fast" and now["method.name"] in ASSISTED:
            yield EarlierRun(folder, ("preset=assisted",))
        elif differing and all(key.startswith(_WITH_NEW_DEFAULTS) for key in differing):
            yield EarlierRun(folder, tuple(f"{key}={show(then[key])}" for key in differing))


def _stored(folder: Path) -> dict[str, Any]:
    with suppress(DataError, yaml.YAMLError):
        stored = yaml.safe_load(read_text(folder / "config.yaml"))
        return flatten(stored) if isinstance(stored, dict) else {}
    return {}
