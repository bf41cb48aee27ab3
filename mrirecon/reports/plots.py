"""A table's plots: scores against a setting or against time, their spread, or time against the number of slices."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from mrirecon.core.atomic import atomic_path
from mrirecon.core.grouping import grouped
from mrirecon.reports.quantities import QUANTITIES, SLICE_COUNTS
from mrirecon.reports.results import BY_SLICE, Run, read_curves
from mrirecon.reports.table_text import one_line
from mrirecon.reports.tables import Line, Table

_MOST_IN_LEGEND = 12
_LONGEST_LABEL = 48
_STYLE: dict[Any, Any] = {"text.usetex": False, "text.parse_math": True}  # whatever the user's matplotlibrc says
_SHOWN_DB = 20  # below the worst final score; a network's first steps would flatten all the rest


@rc_context(_STYLE)
def save_plot(stem: Path, table: Table) -> None:
    """Save a table's plot as `stem.png` and `stem.pdf`."""
    keys = [key for key in table.quantities if key in BY_SLICE]
    positions = [_position(line) for line in table.lines]
    if table.study.plot == "time":
        figure = _time(table.lines)
    elif table.study.plot != "box" and None not in positions and len(set(positions)) > 1:
        figure = _lines(table.lines, keys)
    else:
        figure = _boxes(table.lines, keys)
    _save(stem, figure, table)


@rc_context(_STYLE)
def save_quality_plot(stem: Path, table: Table) -> None:
    """Save PSNR against time as `stem.png` and `stem.pdf`, if the table has scores."""
    if not (lines := [line for line in table.lines if line.run.metrics["psnr"] is not None]):
        return
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes, curves = figure.subplots(), []
    for index, line in enumerate(lines):
        style = ("o-", "s--", "^:", "D-.")[index // 10 % 4]
        curves += axes.plot(*quality_curve(line.run), style, color=f"C{index % 10}", markevery=[-1])
    axes.set(xlabel="Seconds for a scan, without training", ylabel=QUANTITIES["psnr"].title, xscale="log")
    if axes.get_ylim()[0] < (floor := min(line.run.metrics["psnr"] for line in lines) - _SHOWN_DB):
        axes.set_ylim(bottom=floor)
    axes.grid(alpha=0.3)
    _add_legend(figure, curves, [_label(line.place.row, *line.place.column) for line in lines])
    _save(stem, figure, table)


def quality_curve(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and PSNR, ending at the table's. Fits are averaged by their gap to their end, at shares of their time."""
    fits = [(seconds / seconds[-1], psnr - psnr[-1]) for seconds, psnr in map(np.transpose, read_curves(run))]
    fits = fits or [(np.ones(1), np.zeros(1))]
    shares = max((own for own, _ in fits), key=len)
    gaps = np.mean([np.interp(shares, *fit) for fit in fits], 0)
    return shares * run.metrics["seconds"] / run.metrics["scans"], run.metrics["psnr"] + gaps


def _save(stem: Path, figure: Figure, table: Table) -> None:
    simulated = " (simulated k-space)" if table.lines[0].run.metrics["simulated"] else ""
    dataset = table.lines[0].run.settings["dataset.name"]
    figure.suptitle(f"{_plain(table.study.title)}\nMeasured on dataset={_plain(dataset)}{simulated}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix in (".png", ".pdf"):
            with atomic_path(stem.with_suffix(suffix)) as temporary:
                figure.savefig(temporary, dpi=120)
            figure.set_layout_engine("none")


def _position(line: Line) -> tuple[str, float] | None:
    """The last setting of the line's column, if it is a number."""
    match = re.fullmatch(r"([\w.]+)=(\d[\d.]*(?:e-?\d+)?)", "".join(line.place.column[-1:]))
    return match and (match[1], float(match[2]))


def _lines(lines: Sequence[Line], keys: Sequence[str]) -> Figure:
    """Means with their standard deviation. A row keeps its colour, and the other settings differ by dashes."""
    figure = Figure(figsize=(max(4.2 * len(keys), 7.5), 4.4), layout="constrained")
    rows = list(dict.fromkeys(line.place.row for line in lines))
    others = list(dict.fromkeys(line.place.column[:-1] for line in lines))
    curves = grouped(lines, lambda line: (line.place.row, line.place.column[:-1]))
    for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
        for curve in curves:
            row, other = curve[0].place.row, curve[0].place.column[:-1]
            points = [(at[1], value) for line in curve if (at := _position(line)) and (value := line.values[key])]
            points.sort(key=lambda point: point[0])
            axes.errorbar(
                [position for position, _ in points],
                [value.mean for _, value in points],
                [value.sd or 0 for _, value in points],
                color=f"C{rows.index(row) % 10}",
                linestyle=("-", "--", ":", "-.")[others.index(other) % 4],
                marker="o",
                markersize=4,
                capsize=2,
            )
        axes.set(xlabel=lines[0].place.column[-1].partition("=")[0], ylabel=QUANTITIES[key].title)
        axes.grid(alpha=0.3)
    names = [_label(curve[0].place.row, *curve[0].place.column[:-1]) for curve in curves]
    _add_legend(figure, axes.containers, names)
    return figure


def _boxes(lines: Sequence[Line], keys: Sequence[str]) -> Figure:
    """A box for each line, with a dot for each scan."""
    figure = Figure(figsize=(3.5 + 3.6 * max(len(keys), 1.2), min(1.6 + 0.34 * len(lines), 40)), layout="constrained")
    panels = figure.subplots(1, len(keys), squeeze=False, sharey=True)[0]
    for axes, key in zip(panels, keys, strict=True):
        scores = [list(line.run.scores(key).values()) for line in lines]
        for position, values in enumerate(scores):
            if len(values) > 1:
                axes.boxplot(values, positions=[position], orientation="horizontal", widths=0.6, showfliers=False)
        dots = [(value, position) for position, values in enumerate(scores) for value in values]
        axes.scatter([value for value, _ in dots], [position for _, position in dots], s=14, alpha=0.7)
        axes.set(xlabel=QUANTITIES[key].title, ylim=(len(lines) - 0.5, -0.5))
        axes.grid(alpha=0.3)
    panels[0].set_yticks(range(len(lines)), [_label(line.place.row, *line.place.column) for line in lines])
    return figure


def _time(lines: Sequence[Line]) -> Figure:
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes, curves = figure.subplots(), []
    for index, line in enumerate(lines):
        points = [(count, value) for key, count in SLICE_COUNTS.items() if (value := line.values[key])]
        counts, colour = [count for count, _ in points], f"C{index % 10}"
        curves += axes.plot(counts, [value.mean for _, value in points], ":", color=colour)
        for count, value in points:
            axes.plot(count, value.mean, "o", color=colour, markerfacecolor="white" if value.extrapolated else colour)
    axes.set(xlabel="Slices (hollow: extrapolated)", ylabel="Seconds, with training", xscale="log", yscale="log")
    axes.grid(alpha=0.3)
    _add_legend(figure, curves, [_label(line.place.row, *line.place.column) for line in lines])
    return figure


def _add_legend(figure: Figure, curves: Sequence[Any], names: Sequence[str]) -> None:
    """Left to find the names itself, Matplotlib would drop those that begin with an underscore."""
    if len(names) <= _MOST_IN_LEGEND:
        figure.legend(curves, names, loc="outside lower center", ncols=3, fontsize="small", frameon=False)


def _label(*parts: str) -> str:
    label = ", ".join(parts)
    return _plain(label if len(label) <= _LONGEST_LABEL else f"{label[:20]}…{label[21 - _LONGEST_LABEL :]}")


def _plain(text: str) -> str:
    """Matplotlib would take what stands between dollar signs for a formula."""
    return one_line(text).replace("$", r"\$")
