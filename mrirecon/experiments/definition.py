"""An experiment as its file in `configs/experiment/` describes it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import yaml

from mrirecon.config.tree import option_text

Settings = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """Settings have dotted keys, and one that a cell's method, sampling or data set lacks is left out for that cell.

    Attributes:
        settings: those of every cell.
        by_dataset: further settings for some data sets.
        rows: each row's label and the settings that make it that row.
        columns: keys and their values, of which every combination is a column.
        cases: in place of `columns`, labelled columns with their settings.
        base: the row that the others are compared with.
        published: for each heading, the paper's figures by row and column, as it prints them.
        differences: how the data and the protocol differ from the paper's.
    """

    name: str
    title: str
    settings: Settings
    rows: dict[str, Settings]
    base: str
    quantities: list[str]
    differences: list[str]
    columns: dict[str, list[Any]] = field(default_factory=dict)
    cases: dict[str, Settings] = field(default_factory=dict)
    by_dataset: dict[str, Settings] = field(default_factory=dict)
    plot: str = "auto"
    published: dict[str, dict[str, dict[str, str]]] = field(default_factory=dict)


def load_experiment(name: str) -> Experiment:
    return Experiment(name, **yaml.safe_load(option_text("experiment", name)))
