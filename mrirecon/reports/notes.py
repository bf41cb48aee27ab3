"""The notes under a table: what a reader must know to compare its rows."""

from collections.abc import Mapping, Sequence
from typing import Any

from mrirecon.config.traits import traits
from mrirecon.core.grouping import grouped
from mrirecon.core.text import abridged, counted
from mrirecon.reports.estimates import CONFIDENCE
from mrirecon.reports.lines import Line
from mrirecon.reports.results import Run

_MOST_NAMES = 4
POST_PROCESSING, OUTSIDE = "Post-processing differs", "From another tool"
"""How the notes begin that even a terminal shows."""


def describe(lines: Sequence[Line]) -> list[str]:
    return [_describe_data(lines), *_describe_finish(lines), *_describe_external(lines), *_describe_statistics(lines)]


def fitted_scales(metrics: Mapping[str, Any]) -> str:
    low, high = (f"{end(metrics['external']['scales']):.4g}" for end in (min, max))
    target = "zero-filled image" if metrics["psnr"] is None else "reference, which no other row sees"
    return f"scaled by {low if low == high else f'{low} to {high}'}, fitted for each file to the {target}"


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
            f"{POST_PROCESSING}: the measured samples are put back, except in: {'; '.join(rows[False])}. That "
            "alone can move a score by 2 dB, and method.keep_measured=true sets it wherever it is not the ablation."
        ]
    return [f"{'Every' if keeps else 'No'} row puts the measured samples back." for keeps in rows if rows[keeps]]


def _is_cartesian(run: Run) -> bool:
    """Runs of release 0.1.0 do not say, so for them a file's own samples are taken to be."""
    return run.metrics.get("cartesian", "sampling.scheme" not in run.settings)


def _describe_external(lines: Sequence[Line]) -> list[str]:
    given = [(line, run) for line in lines for run in line.runs if "external" in run.metrics]
    notes = []
    for pairs in grouped(given, lambda pair: pair[0].place.row):
        first = pairs[0][1]
        scales = [scale for _, run in pairs for scale in run.metrics["external"]["scales"]]
        facts = (
            [fitted_scales(first.metrics | {"external": {"scales": scales}})]
            if first.settings["method.scale"] == "fit"
            else []
        )
        facts += [f"scaled by {scales[0]:g}"] if not facts and scales[0] != 1 else []
        facts += [doubt.rstrip(".") for _, run in pairs for doubt in run.metrics["external"]["doubts"]][:2]
        by_images = grouped(pairs, lambda pair: pair[1].metrics["external"]["digest"])
        if any(len({run.samples for _, run in alike}) > 1 for alike in by_images):
            facts.append("the same images are scored under several samplings, though they were made from one")
        notes.append(f"{OUTSIDE}: {'; '.join([pairs[0][0].place.row, *facts])}.")
    return notes


def _describe_statistics(lines: Sequence[Line]) -> list[str]:
    run, seeds = lines[0].run, max(len(line.seeds) for line in lines)
    subjects = len(set(run.subjects.values()))
    units = "volumes" if run.metrics["protocol"] != "per_slice" else "slices"
    notes = [f"Scores are the mean ± standard deviation over n {units}{' and the seeds' if seeds > 1 else ''}."]
    if any(line.is_base for line in lines):
        notes[0] += " Δ is the mean difference from the base row of the same setting, subject by subject."
    if subjects == seeds == 1:
        notes.append("One subject and one seed give no interval, as slices are not independent. Add seed=0,1,2.")
    else:
        counts = [counted(subjects, "subject"), counted(seeds, "seed")]
        limit = " They hold for this subject alone." if subjects == 1 else ""
        limit += " They leave out what another seed would change: add seed=0,1,2." if seeds == 1 else ""
        fewest = min((len(line.seeds) for line in lines if len(line.seeds) > 1), default=seeds)
        limit += f" Some rows have only {fewest}, and Δ takes those that both rows have." if fewest < seeds else ""
        limit += " With two seeds they can be too narrow: add a third." if fewest == 2 and subjects > 1 else ""
        test = " p is of the paired t-test, with Holm's correction for the rows of its setting."
        tested = any(value and value.p is not None for line in lines for value in line.differences.values())
        notes.append(f"Intervals ({CONFIDENCE:.0%}) count {' and '.join(counts)}.{limit}{test if tested else ''}")
    if any(value and value.extrapolated for line in lines for value in line.values.values()):
        notes.append("† Extrapolated from the mean time of the slices that were measured.")
    notes += dict.fromkeys(f"Training: {splits}" for line in lines if (splits := line.run.metrics.get("splits")))
    return notes
