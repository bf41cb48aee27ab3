"""Sweep planning: from a request to a plan whose every config is checked, without importing torch."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from mrirecon.cli.arguments import choose_options, compose_config, split_override
from mrirecon.cli.composition import compose_groups, method_choices
from mrirecon.cli.request import MOST_CELLS, Request, as_text, sweep_values
from mrirecon.compat.configs import is_new
from mrirecon.config.labels import label
from mrirecon.config.options import DEFAULT, GROUPS, PARTS
from mrirecon.config.own import takes_parts
from mrirecon.config.tree import FREE, Config, declared_types, flatten
from mrirecon.core.errors import ConfigError
from mrirecon.core.grouping import grouped
from mrirecon.experiments.cells import Cell, Plan

_NETWORK = "method.network"
_NOT_OF_THE_RESULT = ("output", "logger", "device", "export", "metrics", "roi", "vgg16_path", "notes", "tags", FREE)


@dataclass(frozen=True)
class Draft:
    """A cell before its config is composed. `typed` wins over the user's file, and that over `defaults`."""

    typed: dict[str, str]
    defaults: dict[str, Any] = field(default_factory=dict)


def plan_sweep(request: Request) -> Plan:
    values = {key: sweep_values(key, text) for key, text in request.typed.items()}
    swept = [key for key in values if len(values[key]) > 1]
    return plan_points(request, combinations(values), sweep_name("sweep", request, swept, shown=swept))


def plan_points(request: Request, points: Sequence[dict[str, str]], name: str) -> Plan:
    """A cell for each distinct set of typed values."""
    composed = compose_drafts([Draft(point) for point in points], request.base)
    groups = grouped(range(len(points)), lambda index: json.dumps(composed[index].tree, sort_keys=True))
    labels = label([flatten(composed[group[-1]].public()) for group in groups])
    cells = [
        Cell(composed[group[-1]], *labelled, [points[index] for index in group])
        for group, labelled in zip(groups, labels, strict=True)
    ]
    return Plan(name, sweep_folder(composed[0], name), cells)


def combinations(values: Mapping[str, Sequence[str]]) -> list[dict[str, str]]:
    require_few_cells(values)
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def require_few_cells(axes: Mapping[str, Sized]) -> None:
    if (count := math.prod(map(len, axes.values()))) > MOST_CELLS:
        names = " × ".join(name for name, values in axes.items() if len(values) > 1)
        raise ConfigError(f"{names} gives {count:,} cells, and a sweep takes {MOST_CELLS:,}. List fewer.")


def compose_drafts(drafts: Sequence[Draft], base: Mapping[str, Any]) -> list[Config]:
    """Compose the cells' configs. A key that only some have is set in those, and one that none has is an error."""
    given_to = [draft.defaults | dict(base) | draft.typed for draft in drafts]
    keys_of = cache(_keys)
    offered = [keys_of(_choices(given)) - _meant_for_others(given) for given in given_to]
    anywhere = frozenset().union(*offered)
    configs = []
    for draft, keys in zip(drafts, offered, strict=True):
        defaults = {key: value for key, value in draft.defaults.items() if key in keys or key.startswith(f"{FREE}.")}
        given = {key: value for key, value in base.items() if key in keys or key not in anywhere}
        words = [f"{key}={text}" for key, text in draft.typed.items() if key in keys or key not in anywhere]
        configs.append(compose_config(words, defaults | given))
    return configs


def sweep_name(stem: str, request: Request, varied: Sequence[str], shown: Sequence[str] = ()) -> str:
    """A sweep's name: the same for any values of the `varied` keys and any place, so that it can grow and move."""
    given = request.base | request.typed
    fixed = {
        key: as_text(value)
        for key, value in given.items()
        if key not in varied
        and key.partition(".")[0] not in _NOT_OF_THE_RESULT
        and not (key in PARTS and value == DEFAULT)
    }
    digest = hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()[:8]
    return "_".join([stem, *(key.rpartition(".")[2] for key in shown[:4]), *([digest] if fixed else [])])


def sweep_folder(config: Config, name: str) -> Path:
    return Path(config.run.output or f"outputs/{name}").expanduser()


def _meant_for_others(given: Mapping[str, Any]) -> set[str]:
    """Methods name their networks differently. One that got the key after 0.1.0 lets the others' names pass."""
    method, network = str(given.get("method")).strip("'\""), str(given.get(_NETWORK)).strip("'\"")
    if _NETWORK in given and is_new(method, _NETWORK) and network not in (method_choices(method, _NETWORK) or ()):
        return {_NETWORK}
    return set()


def _choices(given: Mapping[str, Any]) -> tuple[str, ...]:
    """What decides a cell's keys: its groups, and whether a file is undersampled or used as it was acquired."""
    undersampled = given.get("R") is not None or given.get("acs") is not None
    return (*(f"{group}={given[group]}" for group in GROUPS if group in given), *(["R=2"] if undersampled else []))


def _keys(choices: tuple[str, ...]) -> frozenset[str]:
    tree = compose_groups(**choose_options(dict(map(split_override, choices))))
    lacking = () if takes_parts(tree["method"]) else PARTS
    return frozenset(key for key in (*GROUPS, *declared_types(tree)) if key.partition(".")[0] not in lacking)
