"""A study's tables: one for each set of scans and way of scoring, with a line for each row and setting."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mrirecon.config.labels import SEEDS, is_condition, label
from mrirecon.core.grouping import grouped
from mrirecon.reports.estimates import holm
from mrirecon.reports.lines import Line
from mrirecon.reports.notes import describe
from mrirecon.reports.quantities import QUANTITIES, Quantity
from mrirecon.reports.results import BASIC, Place, Run, Study, read_run, searched_keys
from mrirecon.runs.folder import ADDED, RunFolder


@dataclass(frozen=True)
class Table:
    study: Study
    lines: list[Line]
    notes: list[str]

    @property
    def quantities(self) -> list[str]:
        """The study's quantities and further scores that some run has, or else the time. Then any parameters."""

        def present(*keys: str) -> list[str]:
            return [key for key in keys if any(line.values.get(key) for line in self.lines)]

        further = (key for line in self.lines for key in line.run.score_names[len(BASIC) :])
        scores = present(*self.study.quantities, *further, "holdout_error") or ["seconds"]
        return list(dict.fromkeys(scores + present("parameters")))

    def quantity(self, key: str) -> Quantity:
        """A lab's own score goes by the name of its function."""
        record: dict[str, Any] = next(
            (found for line in self.lines if (found := line.run.metrics.get(ADDED, {}).get(key))), {}
        )
        if "higher_is_better" in record:
            return Quantity(key, ".4g", record["higher_is_better"])
        known = QUANTITIES[key]
        return (
            replace(known, title=known.title.replace("region", "object")) if record.get("source") == "object" else known
        )

    def published(self, heading: str, line: Line) -> str:
        return self.study.published[heading].get(line.place.row, {}).get(line.column, "")


def build_tables(study: Study) -> list[Table]:
    missing = [place for place in study.places if not RunFolder(study.folder / place.run).finished]
    runs = [(place, read_run(study.folder / place.run)) for place in study.places if place not in missing]
    tables = []
    for group in grouped(runs, lambda pair: pair[1].protocol):
        pooled = _pooled_seeds([run for _, run in group])
        placed = [(_without(place, pooled), run) for place, run in _labelled(group, pooled)]
        lines = [Line(seeds) for seeds in grouped(placed, lambda pair: (pair[0].row, pair[0].column))]
        table = Table(study, [line for column in grouped(lines, lambda line: line.column) for line in column], [])
        further, unlike = _further_scores(lines)
        for line in lines:
            keys = dict.fromkeys([*study.quantities, *further, "holdout_error", "seconds", "parameters"])
            line.values = {key: None if key in unlike else line.measure(key) for key in keys}
        for rivals in grouped(lines, partial(_conditions, pooled=pooled)):
            _compare(rivals, table)
        table.notes.extend([*describe(table.lines), *study.notes])
        if unlike:
            table.notes.append(
                f"Left out, as some seeds lack it, or took it with other code or regions: {', '.join(unlike)}. To take "
                "it again for all, give metrics= or roi= to mrirecon report."
            )
        if missing:
            names = "; ".join(", ".join([place.row, *place.column]) or place.run for place in missing)
            table.notes.append(f"Not finished, and so left out: {names}.")
        tables.append(table)
    return tables


def _pooled_seeds(runs: Sequence[Run]) -> tuple[str, ...]:
    """The keys to pool over. A grid of both seeds is no set of independent runs, so each pattern keeps its setting."""
    if set(SEEDS) & set(searched_keys(runs)):  # a search's trials are no repeats
        return ()
    values = {tuple(run.settings.get(key) for key in SEEDS) for run in runs}
    return SEEDS if len(values) == max(len(set(of_key)) for of_key in zip(*values, strict=True)) else SEEDS[:1]


def _without(place: Place, keys: Sequence[str]) -> Place:
    return replace(place, column=tuple(part for part in place.column if part.partition("=")[0] not in keys))


def _further_scores(lines: Sequence[Line]) -> tuple[list[str], list[str]]:
    """The names of all, and of those that do not mean the same in every run or that only some seeds have."""
    runs = [run for line in lines for run in line.runs]
    names = list(dict.fromkeys(key for run in runs for key in run.score_names[len(BASIC) :]))
    records = [run.metrics.get(ADDED, {}) for run in runs]

    def is_unlike(key: str) -> bool:
        is_partial = any(len({key in run.score_names for run in line.runs}) > 1 for line in lines)
        return is_partial or len({found[key]["source"] for found in records if key in found}) > 1

    return names, list(filter(is_unlike, names))


def _labelled(group: list[tuple[Place, Run]], pooled: Sequence[str]) -> list[tuple[Place, Run]]:
    """Runs with the very same settings are told apart by their folders."""
    if all(place.row for place, _ in group):
        return group
    settings = [{key: value for key, value in run.settings.items() if key not in pooled} for _, run in group]
    labels = label(settings, searched_keys(run for _, run in group))
    counts = Counter((labelled, run.seeds) for labelled, (_, run) in zip(labels, group, strict=True))
    return [
        (
            replace(place, row=row if counts[(row, column), run.seeds] == 1 else f"{row} ({place.run})", column=column),
            run,
        )
        for (place, run), (row, column) in zip(group, labels, strict=True)
    ]


def _conditions(line: Line, pooled: Sequence[str]) -> Hashable:
    settings = (item for item in line.run.settings.items() if is_condition(item[0]) and item[0] not in pooled)
    return line.column, repr(sorted(settings))


def _compare(rivals: list[Line], table: Table) -> None:
    study = table.study
    if len(rivals) < 2:
        return
    for key in (key for key in rivals[0].values if key != "parameters" or key in study.quantities):
        means, higher = (
            [(line, value.mean) for line in rivals if (value := line.values[key])],
            table.quantity(key).higher_is_better,
        )
        best = (max if higher else min)((mean for _, mean in means), default=None)
        for line, mean in means if len(means) > 1 and higher is not None else ():
            line.best |= {key} if mean == best else set()
    named = [line for line in rivals if line.place.row == study.base]
    base = next(iter(named or [line for line in rivals if study.quantities[0] in line.best]), None)
    if base is None:
        return
    base.is_base, others = True, [line for line in rivals if line is not base]
    for key in (key for key in table.quantities if key in base.run.score_names):
        found = [line.difference(base, key) for line in others]
        corrected = (holm([getattr(item, name, None) for item in found]) for name in ("p", "p_wilcoxon"))
        for line, item, p, ranked in zip(others, found, *corrected, strict=True):
            line.differences[key] = item and replace(item, p=p, p_wilcoxon=ranked)
