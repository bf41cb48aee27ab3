"""Tables as text for a terminal, Markdown, LaTeX and CSV. Labels and file names stay text in each of them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mrirecon.reports.estimates import Inference
from mrirecon.reports.lines import Line
from mrirecon.reports.notes import OUTSIDE, POST_PROCESSING
from mrirecon.reports.tables import Table
from mrirecon.runs.folder import csv_text

LABEL_COLUMNS = 2
_DIFFERENCE, _PUBLISHED = "Δ ", "Published: "
DEPARTURES = "Departs from its paper"
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # this and the star would be options of the line break before them
    "*": "{*}",
    "±": r"$\pm$",
    "Δ": r"$\Delta$",
    "×": r"$\times$",
    "†": r"\dag{}",
    "°": r"$^\circ$",
    "–": "--",
}


@dataclass(frozen=True)
class Entry:
    """An entry in one place of a table. `number` is what it is sorted by."""

    text: str
    number: float | None = None
    best: bool = False


def grid(table: Table, with_time: bool = False) -> list[list[Entry]]:
    """The entries: headings, then a list for each line. Time differs from run to run, so only some tables show it."""
    lines = table.lines
    keys = list(dict.fromkeys([*table.quantities, "seconds"] if with_time else table.quantities))
    columns = {
        "Setting": [Entry(line.column) for line in lines],
        "Method": [Entry(line.place.row) for line in lines],
        "Achieved R": [Entry(f"{(rate := line.mean_of('achieved_R')):.2f}", rate) for line in lines],
        "n": [Entry(str(count := _count(line, keys)), count) for line in lines],
    }
    if pooled := any(len(line.seeds) > 1 for line in lines):
        columns["Seeds"] = [Entry(str(len(line.seeds)), len(line.seeds)) for line in lines]
    for key, quantity in ((key, table.quantity(key)) for key in keys):
        columns[quantity.title] = [_mean(line, key, quantity.style) for line in lines]
        if pooled and key == keys[0] and key in lines[0].run.score_names:
            columns["Its interval"] = [Entry(_bounds(line.interval(key), quantity.style) or "–") for line in lines]
        if any(line.differences.get(key) for line in lines):
            columns[_DIFFERENCE + quantity.title] = [_difference(line, key, quantity.style) for line in lines]
    for heading in table.study.published:
        if any(texts := [table.published(heading, line) for line in lines]):
            columns[_PUBLISHED + heading] = [Entry(text or "–") for text in texts]
    if any(line.departures for line in lines):
        columns[DEPARTURES] = [Entry(line.departures or "–") for line in lines]
    return [list(map(Entry, columns)), *map(list, zip(*columns.values(), strict=True))]


def one_line(text: str) -> str:
    """The text without line breaks, and without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def as_plain_text(table: Table) -> str:
    """Plain text: the measured figures alone, with a star on the best, and what a reader must know to compare them."""
    cells = _aligned(_part(table), one_line, "{} *")
    notes = [note for note in table.notes if note is table.notes[0] or note.startswith((POST_PROCESSING, OUTSIDE))]
    rows = ("  ".join(row).rstrip() for row in cells)
    return "\n".join([one_line(table.study.title), *rows, *map(one_line, [*notes, *_departures(table)])])


def as_markdown(table: Table) -> str:
    headings, *body = _aligned(grid(table), _markdown, "**{}**")
    rule = ["-" * len(text) for text in headings]
    rows = [f"| {' | '.join(row)} |" for row in (headings, rule, *body)]
    notes = [f"- {_markdown(note)}" for note in table.notes]
    return "\n".join([f"## {_markdown(table.study.title)}", "", *rows, "", *notes, ""])


def as_latex(table: Table) -> str:
    """LaTeX: the measured figures, their differences and the published ones, each as a table of a page's width."""
    parts = [(table.study.title, _part(table), " ".join([*table.notes, *_departures(table)]))]
    for prefix, subject in ((_DIFFERENCE, "paired differences"), (_PUBLISHED, "published figures")):
        if len((rows := _part(table, prefix))[0]) > LABEL_COLUMNS:
            parts.append((f"{table.study.title} ({subject})", rows, ""))
    return "\n".join(_latex_table(*part) for part in parts)


def as_csv(tables: Sequence[Table]) -> str:
    """CSV: every figure in full, a column each. Lines with another `table` number must not be compared."""
    return csv_text([_record(number, table, line) for number, table in enumerate(tables, 1) for line in table.lines])


def _part(table: Table, prefix: str = "") -> list[list[Entry]]:
    """The labels, with the columns whose headings have that prefix. The measured figures have none."""
    rows = grid(table)
    others = (_DIFFERENCE, _PUBLISHED, DEPARTURES)
    kinds = [next((kind for kind in others if head.text.startswith(kind)), "") for head in rows[0]]
    kept = [index for index, kind in enumerate(kinds) if index < LABEL_COLUMNS or kind == prefix]
    return [[row[index] for index in kept] for row in rows]


def _departures(table: Table) -> list[str]:
    """For the forms that have no room for that column."""
    texts = (f"{line.place.row} departs from its paper: {line.departures}." for line in table.lines if line.departures)
    return list(dict.fromkeys(texts))


def _latex_table(caption: str, rows: list[list[Entry]], notes: str) -> str:
    headings, *body = (" & ".join(row) + r" \\" for row in _aligned(rows, _latex, r"\textbf{{{}}}"))
    alignment = "l" * LABEL_COLUMNS + "r" * (len(rows[0]) - LABEL_COLUMNS)
    return "\n".join(
        [
            r"\begin{table}",
            rf"\caption{{{_latex(caption)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\hline", headings, r"\hline", *body, r"\hline"),
            r"\end{tabular}}",
            *([rf"\par\smallskip{{\footnotesize {_latex(notes)}\par}}"] if notes else []),
            "\\end{table}\n",
        ]
    )


def _record(number: int, table: Table, line: Line) -> dict[str, Any]:
    record = {"table": number, "setting": line.column, "method": line.place.row, "n": _count(line, table.quantities)}
    record |= {"seeds": len(line.seeds), "subjects": len(set(line.run.subjects.values()))}
    record["achieved_R"] = line.mean_of("achieved_R")
    record |= {key: line.run.metrics[key] for key in ("preset", "protocol", "combine", "simulated")}
    record["base"] = line.is_base
    for key in table.quantities:
        if value := line.values[key]:
            record |= {key: value.mean, f"{key}_sd": value.sd, f"{key}_best": key in line.best}
            record |= {f"{key}_extrapolated": True} if value.extrapolated else {}
        if value and key in line.run.score_names and (mean := line.interval(key)) and mean.interval:
            record |= {f"{key}_mean_low": mean.interval[0], f"{key}_mean_high": mean.interval[1]}
        if difference := line.differences.get(key):
            low, high = difference.interval or (None, None)
            record |= {f"{key}_difference": difference.mean, f"{key}_low": low, f"{key}_high": high}
            record |= {f"{key}_p": difference.p, f"{key}_p_wilcoxon": difference.p_wilcoxon}
    published = {f"published: {heading}": table.published(heading, line) for heading in table.study.published}
    given = "fitted" if line.run.settings.get("method.scale") == "fit" and "external" in line.run.metrics else None
    record |= {"scale": given} if given else {}
    return record | published | {"departures": line.departures, "run": " ".join(place.run for place, _ in line.seeds)}


def _count(line: Line, keys: Sequence[str]) -> int:
    return max((value.n for key in keys[:1] if (value := line.values[key])), default=0)


def _mean(line: Line, key: str, style: str) -> Entry:
    if (value := line.values[key]) is None:
        return Entry("–")
    spread = "" if value.sd is None else f" ± {value.sd:{style}}"
    return Entry(f"{value.mean:{style}}{spread}{' †' if value.extrapolated else ''}", value.mean, key in line.best)


def _difference(line: Line, key: str, style: str) -> Entry:
    if (value := line.differences.get(key)) is None:
        return Entry("base", 0) if line.is_base else Entry("–")
    test = "" if value.p is None else "p < 0.001" if value.p < 0.001 else f"p = {value.p:.2g}"
    return Entry(" ".join(filter(None, [f"{value.mean:+{style}}", _bounds(value, f"+{style}"), test])), value.mean)


def _bounds(value: Inference | None, style: str) -> str:
    return f"[{value.interval[0]:{style}}, {value.interval[1]:{style}}]" if value and value.interval else ""


def _aligned(rows: list[list[Entry]], escape: Callable[[str], str], bold: str) -> list[list[str]]:
    texts = [[(bold if entry.best else "{}").format(escape(entry.text)) for entry in row] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*texts, strict=True)]
    return [[text.ljust(width) for text, width in zip(row, widths, strict=True)] for row in texts]


def _markdown(text: str) -> str:
    """An underscore within a word, and a bracket that no link follows, mean nothing and are left alone."""
    return re.sub(r"[\\`*<>|&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]", r"\\\g<0>", one_line(text))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in one_line(text))
