"""A study's tables: one for each set of scans and way of scoring, with a line for each run."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from mrirecon.config.departures import describe_departures
from mrirecon.config.labels import is_condition, label
from mrirecon.config.traits import traits
from mrirecon.core.grouping import grouped
from mrirecon.core.text import abridged, counted
from mrirecon.reports.estimates import CONFIDENCE, MeanEstimate, estimate, paired_difference
from mrirecon.reports.quantities import QUANTITIES, SLICE_COUNTS
from mrirecon.reports.results import BY_SLICE, SCORES, Place, Run, Study, read_run, searched_keys
from mrirecon.runs.folder import RunFolder

_MOST_NAMES = 4


@dataclass
class Line:
    """One run in a table. `best` names the quantities in which no rival does better."""

    place: Place
    run: Run
    values: dict[str, MeanEstimate | None]
    differences: dict[str, MeanEstimate | None] = field(default_factory=dict)
    best: set[str] = field(default_factory=set)
    is_base: bool = False

    @property
    def column(self) -> str:
        return ", ".join(self.place.column)

    @cached_property
    def departures(self) -> str:
        """The departures from its method's paper. Empty if there is none to depart from."""
        return describe_departures(self.run.settings)


@dataclass(frozen=True)
class Table:
    study: Study
    lines: list[Line]
    notes: list[str]

    @property
    def quantities(self) -> list[str]:
        """The study's quantities that some run has, and any held-out error, or else the time. Then any parameters."""

        def present(*keys: str) -> list[str]:
            return [key for key in keys if any(line.values[key] for line in self.lines)]

        scores = present(*self.study.quantities, "holdout_error") or ["seconds"]
        return list(dict.fromkeys(scores + present("parameters")))

    def published(self, heading: str, line: Line) -> str:
        return self.study.published[heading].get(line.place.row, {}).get(line.column, "")


def build_tables(study: Study) -> list[Table]:
    missing = [place for place in study.places if not RunFolder(study.folder / place.run).finished]
    runs = [(place, read_run(study.folder / place.run)) for place in study.places if place not in missing]
    tables = []
    for group in grouped(runs, lambda pair: pair[1].protocol):
        keys = dict.fromkeys([*study.quantities, "holdout_error", "seconds", "parameters"])
        lines = [Line(place, run, {key: _value(place, run, key) for key in keys}) for place, run in _labelled(group)]
        lines = [line for column in grouped(lines, lambda line: line.column) for line in column]
        for rivals in grouped(lines, _conditions):
            _compare(rivals, study)
        notes = [_describe_data(lines), *_describe_finish(lines), *_describe_statistics(lines), *study.notes]
        if missing:
            names = "; ".join(", ".join([place.row, *place.column]) or place.run for place in missing)
            notes.append(f"Not finished, and so left out: {names}.")
        tables.append(Table(study, lines, notes))
    return tables


def _labelled(group: list[tuple[Place, Run]]) -> list[tuple[Place, Run]]:
    """Runs with the very same settings are told apart by their folders."""
    if all(place.row for place, _ in group):
        return group
    labels = label([run.settings for _, run in group], searched_keys(run for _, run in group))
    counts = Counter(labels)
    return [
        (replace(place, row=row if counts[row, column] == 1 else f"{row} ({place.run})", column=column), run)
        for (place, run), (row, column) in zip(group, labels, strict=True)
    ]


def _value(place: Place, run: Run, key: str) -> MeanEstimate | None:
    if key in BY_SLICE:
        return estimate(list(run.scores(key).values()))
    known = {"training_seconds": place.training_seconds} | run.metrics
    if key not in SLICE_COUNTS:
        return None if (value := known.get(key)) is None else MeanEstimate(value)
    if known["training_seconds"] is None and run.settings["checkpoint"] is not None:
        return None
    count, times = SLICE_COUNTS[key], list(run.scores("seconds").values())
    seconds = sum(times[:count]) * max(count / len(times), 1)
    return MeanEstimate((known["training_seconds"] or 0) + seconds, extrapolated=count > len(times))


def _conditions(line: Line) -> Hashable:
    return line.column, repr(sorted(item for item in line.run.settings.items() if is_condition(item[0])))


def _compare(rivals: list[Line], study: Study) -> None:
    if len(rivals) < 2:
        return
    for key in (key for key in rivals[0].values if key != "parameters" or key in study.quantities):
        means = [(line, value.mean) for line in rivals if (value := line.values[key])]
        best = (max if QUANTITIES[key].higher_is_better else min)((mean for _, mean in means), default=None)
        for line, mean in means if len(means) > 1 else ():
            line.best |= {key} if mean == best else set()
    named = [line for line in rivals if line.place.row == study.base]
    base = next(iter(named or [line for line in rivals if study.quantities[0] in line.best]), None)
    if base is not None:
        base.is_base = True
        for line in (line for line in rivals if line is not base):
            keys = (key for key in study.quantities if key in SCORES)
            line.differences = {key: paired_difference(line.run.scores(key), base.run.scores(key)) for key in keys}


def _describe_data(lines: Sequence[Line]) -> str:
    def used(key: str) -> str:
        return " and ".join(dict.fromkeys(str(line.run.settings[key]) for line in lines))

    run = lines[0].run
    listed, count = abridged(list(run.metrics["volumes"]), _MOST_NAMES), len(run.slices)
    simulated = ", with k-space simulated from images" if run.metrics["simulated"] else ""
    return (
        f"Measured on dataset={used('dataset.name')}{simulated}: {counted(count, 'slice')} of {listed}. "
        f"sampling={used('sampling.name')}, preset={used('preset')}, protocol={used('protocol')}, "
        f"combine={used('combine')}."
    )


def _describe_finish(lines: Sequence[Line]) -> list[str]:
    """Putting Cartesian samples back moves a score by up to 2 dB, so a table says which of its rows do."""
    rows: dict[bool, dict[str, None]] = {True: {}, False: {}}
    for line in lines:
        settings = line.run.settings
        keeps = settings.get("method.keep_measured", traits(settings["method.name"]).get("keeps_measured"))
        if keeps is not None and _is_cartesian(line.run):
            rows[keeps][line.place.row] = None
    if rows[True] and rows[False]:
        return [
            f"Post-processing differs: the measured samples are put back, except in: {'; '.join(rows[False])}. That "
            "alone can move a score by 2 dB, and method.keep_measured=true sets it wherever it is not the ablation."
        ]
    return [f"{'Every' if keeps else 'No'} row puts the measured samples back." for keeps in rows if rows[keeps]]


def _is_cartesian(run: Run) -> bool:
    """Runs of release 0.1.0 do not say, so for them a file's own samples are taken to be."""
    return run.metrics.get("cartesian", "sampling.scheme" not in run.settings)


def _describe_statistics(lines: Sequence[Line]) -> list[str]:
    run = lines[0].run
    by_volume = run.metrics["protocol"] != "per_slice"
    notes = [f"Scores are the mean ± standard deviation over n {'volumes' if by_volume else 'slices'}."]
    if any(line.is_base for line in lines):
        notes[0] += (
            f" Δ is the mean difference from the base row of the same setting, scan by scan, with its {CONFIDENCE:.0%}"
            " t interval. It is not corrected for the number of comparisons."
        )
    if len(run.slices) > len(run.metrics["volumes"]):
        if not by_volume:
            notes.append("Slices of one volume are not independent, so the spread understates that between people.")
        elif len(run.metrics["volumes"]) == 1:
            notes.append("One volume has no spread; protocol=per_slice gives that of its slices.")
    if any(value and value.extrapolated for line in lines for value in line.values.values()):
        notes.append("† Extrapolated from the mean time of the slices that were measured.")
    notes += dict.fromkeys(f"Training: {splits}" for line in lines if (splits := line.run.metrics.get("splits")))
    return notes
