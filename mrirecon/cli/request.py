"""A command line, sorted into a run's settings and the words that say how to run many."""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException

from mrirecon.cli.arguments import split_override
from mrirecon.config.tree import GROUPS, options
from mrirecon.core.errors import ConfigError
from mrirecon.runs.tracking import is_private

_OUTPUT_ALIASES = ("hydra.sweep.dir", "hydra.run.dir")
_SEARCH_SPACE = "hydra.sweeper.params."
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[{(]*[\]})])")


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes:
        typed: the run's keys, each with its value as it was typed.
        base: the run's keys from `--config`.
        hydra: the words for Hydra's launcher and sweeper, by key.
        added: the keys that were typed with `+` in front.
    """

    typed: dict[str, str]
    base: dict[str, Any]
    hydra: dict[str, str]
    added: frozenset[str]
    experiment: str | None
    objective: str | None

    @property
    def words(self) -> list[str]:
        return [f"{key}={text}" for key, text in self.typed.items()]

    def hydra_value(self, key: str, default: str) -> str:
        return self.hydra[key].partition("=")[2] if key in self.hydra else default


def read_request(words: Sequence[str], base: dict[str, Any]) -> Request:
    from_file = {key: value for key, value in base.items() if _is_hydra(key) or key in ("experiment", "objective")}
    words = [*(f"{key}={as_text(value)}" for key, value in from_file.items()), *words]
    typed, hydra = {}, {}
    for word in words:
        key, text = split_override(word)
        key = "output" if key in _OUTPUT_ALIASES else key.removeprefix(_SEARCH_SPACE)
        if _is_hydra(key):
            hydra[key] = word
        else:
            typed[key] = text
    experiment, objective = typed.pop("experiment", None), typed.pop("objective", None)
    if objective == "holdout_error" and "holdout" not in base:
        typed.setdefault("holdout", "score")
    if objective == "holdout_error" and typed.get("holdout", base.get("holdout")) == "none":
        raise ConfigError("objective=holdout_error needs held-out samples. Set holdout=score.")
    added = frozenset(split_override(word)[0] for word in words if word.startswith("+"))
    base = {key: value for key, value in base.items() if key not in from_file}
    return Request(typed, base, hydra, added, experiment, objective)


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def parse_sweep(key: str, text: str) -> Override | None:
    """The override, if Hydra's grammar takes it for a sweep. A text that it cannot read is left to the config check."""
    if key == "output" or not set(text) & set(",(") or (is_private(key) and _names_files(text)):
        return None
    try:
        override = OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        return None
    return override if override.is_sweep_override() else None


def sweep_values(key: str, text: str) -> list[str]:
    """Each value of `a,b`, `range(…)`, `glob(…)` and the like, as it would be typed alone."""
    if is_private(key) and key != "output" and not text.startswith(("'", '"')) and not _names_files(text):
        return _COMMA_OUTSIDE_BRACKETS.split(text)  # Hydra's grammar refuses many paths, and turns 007 into 7
    override = parse_sweep(key, text)
    if override is None:
        return [text]
    if override.is_interval_sweep():
        raise ConfigError(f"{key}={text} has no end of values. List some, or search with hydra/sweeper=optuna.")
    pattern = override.value()
    if isinstance(pattern, Glob):
        values = pattern.filter(options(key)) if key in GROUPS else []
    else:
        values = [value.replace(r"\:", ":") for value in override.sweep_string_iterator()]
    if not values:
        raise ConfigError(f"{key}={text} gives no values. List them, as in {key}=a,b.")
    return list(dict.fromkeys(values))


def _is_hydra(key: str) -> bool:
    return key.startswith(("hydra/", "hydra."))


def _names_files(text: str) -> bool:
    path = str(Path(text).expanduser()) if text.startswith("~/") else text
    return any(next(glob.iglob(pattern), None) for pattern in (glob.escape(path), path))  # noqa: PTH207
