"""A line of a table: the runs of one row and setting, pooled over their seeds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mrirecon.config.departures import describe_departures
from mrirecon.reports.estimates import Inference, MeanEstimate, estimate, infer
from mrirecon.reports.quantities import SLICE_COUNTS
from mrirecon.reports.results import Place, Run


@dataclass
class Line:
    """A line of a table. `best` names the quantities in which no rival does better."""

    seeds: Sequence[tuple[Place, Run]]
    values: dict[str, MeanEstimate | None] = field(default_factory=dict)
    differences: dict[str, Inference | None] = field(default_factory=dict)
    best: set[str] = field(default_factory=set)
    is_base: bool = False

    @property
    def place(self) -> Place:
        return self.seeds[0][0]

    @property
    def run(self) -> Run:
        """That of the first seed, which the pictures show."""
        return self.seeds[0][1]

    @property
    def runs(self) -> list[Run]:
        return [run for _, run in self.seeds]

    @property
    def column(self) -> str:
        return ", ".join(self.place.column)

    @cached_property
    def departures(self) -> str:
        """The departures from its method's paper. Empty if there is none to depart from."""
        return describe_departures(self.run.settings)

    def mean_of(self, figure: str) -> float | None:
        """A figure of metrics.json, over the seeds."""
        found = estimate([[value] for run in self.runs if (value := run.metrics.get(figure)) is not None])
        return found.mean if found else None

    def measure(self, key: str) -> MeanEstimate | None:
        if key in self.run.by_slice:
            return estimate([list(run.scores(key).values()) for run in self.runs])
        found = [value for place, run in self.seeds if (value := _of_the_run(place, run, key))]
        return (
            MeanEstimate(float(np.mean([item.mean for item in found])), None, 1, found[0].extrapolated)
            if found
            else None
        )

    def interval(self, key: str) -> Inference | None:
        """The mean over the subjects, with an interval that counts them and the seeds."""
        table = _by_seed_and_subject(self.runs, self.run, key)
        return None if table is None else infer(table)

    def difference(self, base: Line, key: str) -> Inference | None:
        """The paired difference. There is none unless both have the same scans, sampled alike."""
        pairs = _paired(self.runs, base.runs)
        if not pairs or any(ours.scores(key).keys() != theirs.scores(key).keys() for ours, theirs in pairs):
            return None
        ours, theirs = (_by_seed_and_subject(runs, base.run, key) for runs in zip(*pairs, strict=True))
        return None if ours is None or theirs is None else infer(ours - theirs, ranked=True)


def _paired(ours: Sequence[Run], theirs: Sequence[Run]) -> list[tuple[Run, Run]]:
    """Seed by seed. A lone run, such as another tool's, meets every seed that had its samples."""
    if min(len(ours), len(theirs)) == 1:
        return [(one, other) for one in ours for other in theirs if one.data_seed == other.data_seed]
    return [(one, other) for one in ours for other in theirs if one.seeds == other.seeds]


def _by_seed_and_subject(runs: Sequence[Run], named_by: Run, key: str) -> np.ndarray | None:
    means = [run.by_subject(key, named_by.subjects) for run in runs]
    if not means[0] or any(other.keys() != means[0].keys() for other in means):
        return None
    return np.array([[found[subject] for subject in means[0]] for found in means])


def _of_the_run(place: Place, run: Run, key: str) -> MeanEstimate | None:
    known = {"training_seconds": place.training_seconds} | run.metrics
    if key not in SLICE_COUNTS:
        return None if (value := known.get(key)) is None else MeanEstimate(value)
    count, times = SLICE_COUNTS[key], list(run.scores("seconds").values())
    if not times or (known["training_seconds"] is None and run.settings["checkpoint"] is not None):
        return None
    seconds = sum(times[:count]) * max(count / len(times), 1)
    return MeanEstimate((known["training_seconds"] or 0) + seconds, extrapolated=count > len(times))
