"""Runs of release 0.1.0 whose command now means another method: its preset=fast is today's preset=assisted."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import yaml

from mrirecon.config.released import ASSISTED, was_called_fast
from mrirecon.config.tree import Config, flatten
from mrirecon.errors import DataError
from mrirecon.text import read_text

RENAMED = "made when preset=fast meant what is now preset=assisted"


def holds_renamed_run(folder: Path) -> bool:
    with suppress(DataError, yaml.YAMLError):
        stored = yaml.safe_load(read_text(folder / "config.yaml"))
        return isinstance(stored, dict) and was_called_fast(flatten(stored))
    return False


def renamed_runs(config: Config, parent: Path, prefix: str) -> Iterator[Path]:
    """The folders in `parent`, with names that begin alike, which the command for `config` may have made then."""
    if config.run.preset == "fast" and config.name("method") in ASSISTED:
        yield from filter(holds_renamed_run, sorted(parent.glob(f"{prefix}*")))
