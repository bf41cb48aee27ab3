"""The cells of a sweep or an experiment, and the plan that holds them. Nothing here needs torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mrirecon.config.tree import Config
from mrirecon.experiments.definition import Experiment


@dataclass(frozen=True)
class Cell:
    """One run, with the label of its row, the parts of its column's, and each choice of values that leads to it."""

    config: Config
    row: str
    column: tuple[str, ...]
    points: list[dict[str, Any]]

    @property
    def label(self) -> str:
        return ", ".join([self.row, *self.column])


@dataclass(frozen=True)
class Plan:
    """Checked cells, and where they go.

    Attributes:
        name: of the default folder and the W&B group. It holds no file name.
        changes: the `key=value` words by which the user departed from the experiment.
    """

    name: str
    folder: Path
    cells: list[Cell]
    experiment: Experiment | None = None
    changes: tuple[str, ...] = ()
