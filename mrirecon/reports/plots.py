"""A table's plots: scores against one setting, two, or time; their spread; a search's history; the time for many."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mrirecon.core.grouping import grouped
from mrirecon.reports.drawing import PAGE_WIDTH, STYLE, plain, save_figure, short_label
from mrirecon.reports.lines import Line
from mrirecon.reports.quantities import QUANTITIES, SLICE_COUNTS
from mrirecon.reports.results import Run, read_curves, search_history
from mrirecon.reports.tables import Table

_MOST_IN_LEGEND = 12
_MOST_PANELS, _MOST_WRITTEN = 4, 100  # quantities, and cells of a heat map with their number
_WIDE_RANGE = 20  # of a setting, which then gets a logarithmic axis
_SHOWN_DB = 20  # below the worst final score; a network's first steps would flatten all the rest


@rc_context(STYLE)
def save_plots(folder: Path, number: int, table: Table) -> list[Path]:
    """Save the plots that suit a table, as PNG and PDF. Returns the former."""
    keys = [key for key in table.quantities if any(key in line.run.by_slice for line in table.lines)][:_MOST_PANELS]
    swept, search = _swept_numbers(table.lines), search_history(run for line in table.lines for run in line.runs)
    if table.study.plot == "time":
        plot = _time(table.lines)
    elif table.study.plot != "box" and swept and not (search and len(swept) > 1):
        plot = _lines(table, keys, swept[-1])
    else:
        plot = _boxes(table, keys)
    figures = {
        "plot": plot,
        "heatmap": _heat_maps(table, keys[0], swept) if len(swept) == 2 and not search else None,
        "history": search and _history(*search),
        "quality": _quality(table),
    }
    saved = {folder / f"{name}_{number}.png": figure for name, figure in figures.items() if figure}
    for path, figure in saved.items():
        _save(path, figure, table)
    return list(saved)


def _quality(table: Table) -> Figure | None:
    """PSNR against time, if the table has both."""
    if not (lines := [line for line in table.lines if line.run.metrics["psnr"] is not None and line.values["seconds"]]):
        return None
    figure = _figure(4.2)
    axes, curves = figure.subplots(), []
    for index, line in enumerate(lines):
        style = ("o-", "s--", "^:", "D-.")[index // 10 % 4]
        curves += axes.plot(*quality_curve(line.run), style, color=f"C{index % 10}", markevery=[-1])
    axes.set(xlabel="Seconds for a scan, without training", ylabel=QUANTITIES["psnr"].title, xscale="log")
    if axes.get_ylim()[0] < (floor := min(line.run.metrics["psnr"] for line in lines) - _SHOWN_DB):
        axes.set_ylim(bottom=floor)
    axes.grid(alpha=0.3)
    _add_legend(figure, curves, [short_label(line.place.row, *line.place.column) for line in lines])
    return figure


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
    title = plain(table.study.title) if table.study.base else ""  # a sweep has only its folder's name
    lines = [title, f"Measured on dataset={plain(dataset)}{simulated}", figure.get_suptitle()]
    figure.suptitle("\n".join(filter(None, lines)), size="medium")
    save_figure(stem, figure)


def _figure(height: float) -> Figure:
    return Figure(figsize=(PAGE_WIDTH, height), layout="constrained")


def _panels(count: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Two side by side, each of this height."""
    figure = _figure(0.8 + height * (down := math.ceil(count / 2)))
    panels = list(figure.subplots(down, min(count, 2), squeeze=False, **shared).flat)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def _swept_numbers(lines: Sequence[Line]) -> list[str]:
    """The keys whose labels have several numbers. Those of the columns come last."""
    numbers = [_numbers(line) for line in lines]
    keys = dict.fromkeys(key for found in numbers for key in found)
    return [key for key in keys if len({found[key] for found in numbers if key in found}) > 1]


def _parts(line: Line) -> list[str]:
    return [*line.place.row.split(", "), *line.place.column]


def _numbers(line: Line) -> dict[str, float]:
    matches = (re.fullmatch(r"([\w.]+)=(-?\d+\.?\d*(?:e[-+]?\d+)?)", part) for part in _parts(line))
    return {match[1]: float(match[2]) for match in matches if match}


def _apart_from(parts: Iterable[str], keys: Sequence[str]) -> tuple[str, ...]:
    return tuple(part for part in parts if part.partition("=")[0] not in keys)


def _lines(table: Table, keys: Sequence[str], swept: str) -> Figure:
    """Means with their standard deviation. A row keeps its colour, and the other settings differ by dashes."""
    figure, panels = _panels(len(keys), 2.6)
    figure.suptitle("Mean ± standard deviation" * any(v and v.sd is not None for v in table.lines[0].values.values()))

    def name(line: Line) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return _apart_from(line.place.row.split(", "), [swept]), _apart_from(line.place.column, [swept])

    curves = grouped(table.lines, name)
    rows, others = (list(dict.fromkeys(part)) for part in zip(*map(name, table.lines), strict=True))
    positions = [found[swept] for found in map(_numbers, table.lines) if swept in found]
    for axes, key in zip(panels, keys, strict=True):
        for curve in curves:
            (row, other), known = name(curve[0]), [(_numbers(line).get(swept), line.values[key]) for line in curve]
            # A row without that setting is a level line.
            points = [
                (x, value)
                for at, value in known
                if value
                for x in ([min(positions), max(positions)] if at is None else [at])
            ]
            points.sort(key=lambda point: point[0])
            axes.errorbar(
                [position for position, _ in points],
                [value.mean for _, value in points],
                [value.sd or 0 for _, value in points],
                color=f"C{rows.index(row) % 10}",
                linestyle=("-", "--", ":", "-.")[others.index(other) % 4],
                marker="" if known[0][0] is None else "o",
                markersize=4,
                capsize=2,
            )
        if max(positions) > _WIDE_RANGE * (least := min(filter(None, map(abs, positions)))):
            axes.set_xscale("log") if min(positions) > 0 else axes.set_xscale("symlog", linthresh=least)
        axes.set(xlabel=swept, ylabel=plain(table.quantity(key).title))
        axes.grid(alpha=0.3)
    _add_legend(
        figure, axes.containers, [short_label(*row, *other) for row, other in (name(curve[0]) for curve in curves)]
    )
    return figure


def _heat_maps(table: Table, key: str, swept: Sequence[str]) -> Figure | None:
    """One for each row that has both settings, on one colour scale, with each mean in its cell."""
    lines = [line for line in table.lines if line.values[key] and set(swept) <= _numbers(line).keys()]
    maps = grouped(lines, lambda line: _apart_from(_parts(line), swept))[:_MOST_IN_LEGEND]
    if not maps:
        return None
    ticks = [sorted({_numbers(line)[name] for line in lines}) for name in swept]
    grids = np.full((len(maps), *map(len, ticks)), np.nan)
    for number, line in ((number, line) for number, group in enumerate(maps) for line in group):
        place = (values.index(_numbers(line)[name]) for name, values in zip(swept, ticks, strict=True))
        grids[number, *place] = (value := line.values[key]) and value.mean
    quantity, scale = table.quantity(key), Normalize(np.nanmin(grids), np.nanmax(grids))
    figure, panels = _panels(len(maps), 2.8)
    for axes, group, grid in zip(panels, maps, grids, strict=True):
        image = axes.imshow(
            grid,
            "viridis" if quantity.higher_is_better is not False else "viridis_r",
            scale,
            origin="lower",
            aspect="auto",
        )
        for (y, x), mean in np.ndenumerate(grid) if grid.size <= _MOST_WRITTEN else ():
            colour = "black" if sum(image.to_rgba(mean)[:3]) > 1.3 else "white"
            axes.text(
                x,
                y,
                "" if np.isnan(mean) else f"{mean:{quantity.style}}",
                ha="center",
                va="center",
                color=colour,
                size=7,
            )
        axes.set_yticks(range(len(ticks[0])), [f"{value:g}" for value in ticks[0]])
        axes.set_xticks(range(len(ticks[1])), [f"{value:g}" for value in ticks[1]])
        axes.set(ylabel=swept[0], xlabel=swept[1], title=short_label(*_apart_from(_parts(group[0]), swept)))
    figure.colorbar(image, ax=figure.axes, label=plain(quantity.title))
    return figure


def _history(objective: str, maximised: bool, values: Sequence[float]) -> Figure:
    figure = _figure(3.6)
    axes, trials = figure.subplots(), range(1, len(values) + 1)
    curves = axes.plot(trials, values, "o", alpha=0.7)
    curves += axes.step(trials, (np.maximum if maximised else np.minimum).accumulate(values), where="post")
    axes.set(xlabel="Trial", ylabel=plain(QUANTITIES[objective].title if objective in QUANTITIES else objective))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.grid(alpha=0.3)
    _add_legend(figure, curves, ["each trial", "the best so far"])
    return figure


def _boxes(table: Table, keys: Sequence[str]) -> Figure:
    """A box for each line, with a dot for each scan and seed."""
    lines = table.lines
    figure, panels = _panels(len(keys), min(0.6 + 0.24 * len(lines), 20), sharey=True)
    for axes, key in zip(panels, keys, strict=True):
        scores = [[value for run in line.runs for value in run.scores(key).values()] for line in lines]
        for position, values in enumerate(scores):
            if len(values) > 1:
                axes.boxplot(values, positions=[position], orientation="horizontal", widths=0.6, showfliers=False)
        dots = [(value, position) for position, values in enumerate(scores) for value in values]
        axes.scatter([value for value, _ in dots], [position for _, position in dots], s=14, alpha=0.7)
        axes.set(xlabel=plain(table.quantity(key).title), ylim=(len(lines) - 0.5, -0.5))
        axes.grid(alpha=0.3)
    panels[0].set_yticks(range(len(lines)), [short_label(line.place.row, *line.place.column) for line in lines])
    return figure


def _time(lines: Sequence[Line]) -> Figure:
    figure = _figure(4.2)
    axes, curves = figure.subplots(), []
    for index, line in enumerate(lines):
        points = [(count, value) for key, count in SLICE_COUNTS.items() if (value := line.values[key])]
        counts, colour = [count for count, _ in points], f"C{index % 10}"
        curves += axes.plot(counts, [value.mean for _, value in points], ":", color=colour)
        for count, value in points:
            axes.plot(count, value.mean, "o", color=colour, markerfacecolor="white" if value.extrapolated else colour)
    axes.set(xlabel="Slices (hollow: extrapolated)", ylabel="Seconds, with training", xscale="log", yscale="log")
    axes.grid(alpha=0.3)
    _add_legend(figure, curves, [short_label(line.place.row, *line.place.column) for line in lines])
    return figure


def _add_legend(figure: Figure, curves: Sequence[Any], names: Sequence[str]) -> None:
    """Left to find the names itself, Matplotlib would drop those that begin with an underscore."""
    if len(names) <= _MOST_IN_LEGEND:
        figure.legend(curves, names, loc="outside lower center", ncols=3, fontsize="small", frameon=False)
