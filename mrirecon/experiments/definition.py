"""An experiment as its file in `experiment/` describes it: a table, or as in any Hydra app a set of settings."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from mrirecon.config.options import option_files
from mrirecon.config.schema import check_value, did_you_mean
from mrirecon.config.tree import flatten
from mrirecon.config.yaml_files import chosen_by_defaults, load_yaml
from mrirecon.core.errors import ConfigError
from mrirecon.reports.quantities import QUANTITIES

Settings = dict[str, Any]

_OF_MAPPINGS = ("rows", "cases", "by_dataset")


@dataclass(frozen=True)
class Experiment:
    """An experiment's table. Settings have dotted keys, and a cell whose options lack one goes without it.

    Attributes:
        settings: those of every cell.
        by_dataset: further settings for some data sets.
        rows: each row's label and the settings that make it that row.
        columns: keys and their values, of which every combination is a column.
        cases: in place of `columns`, labelled columns with their settings.
        base: the row that the others are compared with; by default the first.
        published: for each heading, the paper's figures by row and column, as it prints them.
        differences: how the data and the protocol differ from the paper's.
    """

    name: str
    title: str
    rows: dict[str, Settings]
    base: str
    settings: Settings = field(default_factory=dict)
    quantities: list[str] = field(default_factory=lambda: ["psnr", "ssim"])
    differences: list[str] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    cases: dict[str, Settings] = field(default_factory=dict)
    by_dataset: dict[str, Settings] = field(default_factory=dict)
    plot: str = "auto"
    published: dict[str, dict[str, dict[str, str]]] = field(default_factory=dict)


def experiment_files(name: str, extending: tuple[str, ...] = ()) -> list[Path]:
    """An experiment's files: those that it extends by `defaults: [other]`, and then its own."""
    file = option_files("experiment", name)[0]
    if name in extending:
        raise ConfigError(f"{file} extends itself, through its defaults. Take {name} out of them.")
    defaults = load_yaml(file).get("defaults") or []
    others = [item for item in (defaults if isinstance(defaults, list) else [defaults]) if isinstance(item, str)]
    extended = [path for other in others if other != "_self_" for path in experiment_files(other, (*extending, name))]
    return [*extended, file]


def is_table(name: str) -> bool:
    return any(load_yaml(file).keys() & {"rows", "columns", "cases", "settings"} for file in experiment_files(name))


def load_experiment(name: str) -> Experiment:
    """Read an experiment. A mapping adds to the one that it extends, and a null in it removes an entry."""
    merged: dict[str, Any] = {}
    for file in experiment_files(name):
        for key, value in _checked(file).items():
            if isinstance(value, dict):
                value = merged.get(key, {}) | value
                value = {label: item for label, item in value.items() if item is not None or key == "settings"}
            merged[key] = value
    rows = merged.get("rows")
    if not rows:
        raise ConfigError(f"{file} has no rows. Add some, as in: rows: {{CS: {{method: cs_tv}}}}")
    experiment = Experiment(name, **{"title": name, "base": next(iter(rows))} | merged)
    if experiment.base not in rows:
        raise ConfigError(f"{file}: base is {experiment.base}, and must be one of its rows: {'; '.join(rows)}.")
    if experiment.cases and experiment.columns:
        raise ConfigError(f"{file} has both cases and columns. Keep one of them.")
    return experiment


def _checked(file: Path) -> dict[str, Any]:
    known = [item.name for item in fields(Experiment) if item.name != "name"]
    loaded = {key: value for key, value in load_yaml(file).items() if key != "defaults" and value is not None}
    chosen = chosen_by_defaults(load_yaml(file))
    for key, value in loaded.items():
        if key not in known:
            raise ConfigError(
                f"{file}: a table has no key {key}.{did_you_mean(str(key), known)} Its keys are: {', '.join(known)}."
            )
        if key in (*_OF_MAPPINGS, "settings", "columns", "published"):
            nested = key in (*_OF_MAPPINGS, "published")
            items = value.values() if nested and isinstance(value, dict) else ()
            if not isinstance(value, dict) or not all(isinstance(item, dict | None) for item in items):
                form = "label: {key: value}" if nested else "key: value"
                raise ConfigError(f"{file}: {key} must hold lines of the form '{form}'.")
        if key in _OF_MAPPINGS:
            loaded[key] = {str(label): item and flatten(item) for label, item in value.items()}
        elif key == "settings":
            loaded[key] = flatten(value)
        elif key == "columns":
            loaded[key] = {
                label: item if isinstance(item, list | None) else [item] for label, item in flatten(value).items()
            }
        elif key != "published":
            loaded[key] = _value(file, key, value)
    return loaded | ({"settings": chosen | loaded.get("settings", {})} if chosen else {})


def _value(file: Path, key: str, value: Any) -> Any:
    if key in ("title", "base"):
        return str(value)
    quantity: Any = Literal[tuple(QUANTITIES)]
    kinds = {"quantities": list[quantity], "differences": list[str], "plot": Literal["auto", "box", "time"]}
    try:
        return check_value(key, value, kinds[key])
    except ConfigError as error:
        raise ConfigError(f"{file}: {error}") from None
