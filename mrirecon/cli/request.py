"""A command line, sorted into a run's settings and the words that say how to run many."""

import difflib
import glob
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Glob, Override, RangeSweep

from mrirecon.cli import search_path
from mrirecon.cli.arguments import parse_override, split_override
from mrirecon.cli.config_file import read_settings
from mrirecon.config.options import GROUPS, WITH_EXPERIMENT, options
from mrirecon.config.tree import FREE, merge_options
from mrirecon.core.errors import ConfigError
from mrirecon.experiments.definition import experiment_files, is_table
from mrirecon.runs.privacy import is_private

MOST_CELLS = 100_000
_OUTPUT_ALIASES = ("hydra.sweep.dir", "hydra.run.dir")
_LIKE_OURS = ("note", "tag", "comment")
_SEARCH_SPACE = "hydra.sweeper.params."
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[{(]*[\]})])")


@dataclass(frozen=True)
class Request:
    """A parsed command line: what the user asked for.

    Attributes:
        typed: the run's keys, each with its value as it was typed.
        base: the run's keys from `--config`.
        hydra: the words for Hydra's launcher and sweeper, by key.
        added: the keys that were typed with `+` in front.
        from_files: the keys of `base` that the user wrote, as opposed to a run.
    """

    typed: dict[str, str]
    base: dict[str, Any]
    hydra: dict[str, str]
    added: frozenset[str]
    experiment: str | None
    objective: str | None
    from_files: tuple[str, ...]

    @property
    def words(self) -> list[str]:
        return [f"{key}={text}" for key, text in self.typed.items()]

    def hydra_value(self, key: str, default: str) -> str:
        return self.hydra[key].partition("=")[2] if key in self.hydra else default


def read_request(words: Sequence[str], base: dict[str, Any], stored: bool = False) -> Request:
    """Sort a command line into a request.

    An experiment that is no table is a set of settings, which win over the file's. A run wrote a `stored` file.
    """
    inherited = base if stored else {}
    words = [_as_free(word) for word in words]
    experiment = dict(map(split_override, words)).get("experiment", base.get("experiment"))
    if "," in str(experiment):
        raise ConfigError(f"experiment={experiment} names several. Run one command for each, then mrirecon report.")
    if experiment is not None and not is_table(experiment := str(experiment)):
        for file in experiment_files(experiment):
            base = base | read_settings(file)
        experiment = None
    from_file = {key: value for key, value in base.items() if _is_hydra(key) or key in ("experiment", "objective")}
    words = [*(f"{key}={as_text(value)}" for key, value in from_file.items()), *words]
    typed, hydra = {}, {}
    for word in words:
        key, text = split_override(word)
        key = "output" if key in _OUTPUT_ALIASES else key.removeprefix(_SEARCH_SPACE)
        if _is_hydra(key):
            hydra[key] = word
        elif key != "experiment":
            typed[key] = text
    hydra.pop(search_path.KEY, None)
    objective = typed.pop("objective", None)
    if objective == "holdout_error" and "holdout" not in base:
        typed.setdefault("holdout", "score")
    if objective == "holdout_error" and typed.get("holdout", base.get("holdout")) == "none":
        raise ConfigError("objective=holdout_error needs held-out samples. Set holdout=score.")
    added = frozenset(split_override(word)[0] for word in words if word.startswith("+"))
    base = {key: value for key, value in base.items() if key not in from_file}
    from_files = tuple(key for key, value in base.items() if inherited.get(key, ...) != value)
    return Request(typed, base, hydra, added, experiment, objective, from_files)


def _as_free(word: str) -> str:
    """`+key=value` adds a key of the user's own, unless it is nearly one of ours, and so probably mistyped."""
    key, text = split_override(word)
    if not word.startswith("+"):
        return word
    ours = [*WITH_EXPERIMENT, "objective", "hydra", FREE, *merge_options()]
    first = re.split("[./]", key)[0]
    similar = difflib.get_close_matches(first.lower(), [name.lower() for name in ours], cutoff=0.8)
    mistyped = similar and first not in _LIKE_OURS
    return f"{FREE}.{key}={text}" if first not in ours and not mistyped else word


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def parse_sweep(key: str, text: str) -> Override | None:
    """The override, if Hydra's grammar takes it for a sweep. A text that it cannot read is left to the config check."""
    if _is_one_text(key) or not set(text) & set(",(") or (is_private(key) and _names_files(text)):
        return None
    override = parse_override(text)
    return override if override is not None and override.is_sweep_override() else None


def range_steps(key: str, text: str, sweep: RangeSweep) -> tuple[Decimal, Decimal, int]:
    """A range's start, step and number of values. In decimals, or else range(0,0.9,0.3) would reach its stop."""
    start, stop, step = (Decimal(str(number)) for number in (sweep.start, sweep.stop, sweep.step))
    if not (step and all(number.is_finite() for number in (start, stop, step))):
        raise ConfigError(f"{key}={text} has no end of values. Give it finite numbers, and a step that is not 0.")
    count = math.ceil((stop - start) / step)
    if count < 1:
        raise ConfigError(f"{key}={text} gives no values. The stop of a range is left out.")
    if count > MOST_CELLS:
        raise ConfigError(
            f"{key}={text} gives over {MOST_CELLS:,} values. List fewer, or search an interval(…) with Optuna."
        )
    return start, step, count


def sweep_values(key: str, text: str) -> list[str]:
    """Each value of `a,b`, `range(…)`, `glob(…)` and the like, as it would be typed alone."""
    if is_private(key) and not _is_one_text(key) and not text.startswith(("'", '"')) and not _names_files(text):
        return _COMMA_OUTSIDE_BRACKETS.split(text)  # Hydra's grammar refuses many paths, and turns 007 into 7
    override = parse_sweep(key, text)
    if override is None:
        return [text]
    if override.is_interval_sweep():
        raise ConfigError(f"{key}={text} has no end of values. List some, or search with hydra/sweeper=optuna.")
    pattern = override.value()
    if isinstance(pattern, RangeSweep):
        start, step, count = range_steps(key, text, pattern)
        if not isinstance(pattern.range(), range):
            override = replace(override, _value=replace(pattern, stop=float(start + count * step - step / 2)))
    if isinstance(pattern, Glob):
        values = pattern.filter(options(key)) if key in GROUPS else []
    else:
        values = [value.replace(r"\:", ":") for value in override.sweep_string_iterator()]
    if not values:
        raise ConfigError(f"{key}={text} gives no values. List them, as in {key}=a,b.")
    return list(dict.fromkeys(values))


def _is_one_text(key: str) -> bool:
    return key in ("output", "notes") or key.startswith(f"{FREE}.")


def _is_hydra(key: str) -> bool:
    return key.startswith(("hydra/", "hydra."))


def _names_files(text: str) -> bool:
    path = str(Path(text).expanduser()) if text.startswith("~/") else text
    return any(next(glob.iglob(pattern), None) for pattern in (glob.escape(path), path))  # noqa: PTH207
