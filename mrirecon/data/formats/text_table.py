"""Tables of coordinates in text files, as people and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_NUMBERS_ONLY = re.compile(r"""[-+\d.,;|\s"'eE]+""")
_COMMENT = re.compile(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?])|%).*")  # but not a spreadsheet's #DIV/0!
_UNITS = re.compile(r"\s*(\(.*?\)|\[.*?\])")

Line = tuple[int, str]


def read_table(path: Path, single_column: bool = False) -> np.ndarray:
    """The numbers as `(row, column)`, without titles, comments and blank rows.

    Under the headings kx, ky and perhaps kz, only those columns are read, and in that order. A line with one number is
    taken for a title, unless the table may have a `single_column`.
    """
    text = read_text(path, only_numbers_matter=True).replace("\N{MINUS SIGN}", "-")
    lines = [(number, _COMMENT.sub("", line).strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if re.search(r"\w", line)]
    lines, columns = _below_headings(lines, 1 if single_column else 2)
    if not lines:
        raise DataError("it holds no rows of numbers.")
    separator = _separator([line for _, line in lines])
    rows = [_cells(line, separator) for _, line in lines]
    widths = [len(row) for row in rows]
    width = len(columns) or max(set(widths), key=widths.count)
    wanted = [columns.index(name) for name in ("kx", "ky", "kz") if name in columns] or list(range(width))
    for (number, line), row in zip(lines, rows, strict=True):
        if not max(wanted) < len(row) <= width:
            raise DataError(
                f"line {number} ('{line[:60]}') has {len(row)} columns, not {width}. Fill in every cell, and "
                "separate numbers that have decimal commas with semicolons."
            )
    return np.array([[_number(row[at], number) for at in wanted] for (number, _), row in zip(lines, rows, strict=True)])


def _below_headings(lines: list[Line], least: int) -> tuple[list[Line], list[str]]:
    """The rows of the table, and the names of its columns if they include kx and ky."""
    numeric = (bool(_NUMBERS_ONLY.fullmatch(line)) and len(re.findall(r"\d+", line)) >= least for _, line in lines)
    start = next((index for index, found in enumerate(numeric) if found), len(lines))
    for index in reversed(range(start)):
        headings = _UNITS.sub("", lines[index][1]).lower()
        separator = next((mark for mark in (";", r"\|", "\t", ",") if re.search(mark, headings)), r"\s+")
        names = [name.replace("_", "") for name in _cells(headings, separator)]
        if {"kx", "ky"} <= set(names):
            return lines[index + 1 :], names
    return lines[start:], []


def _separator(lines: list[str]) -> str:
    """The pattern between two cells. A comma is one only if nothing else separates the numbers of most rows."""
    for separator, sign in ((r"[;|]", r"[;|]"), (r"\s+", r"""[\d."']\s+[-+\d."']""")):
        if 2 * sum(bool(re.search(sign, line)) for line in lines) > len(lines):
            return separator
    return ","


def _cells(line: str, separator: str) -> list[str]:
    outside_quotes = separator + r'(?=[^"]*(?:"[^"]*"[^"]*)*$)' if '"' in line else separator
    cells = [cell.strip().strip("\"'").strip() for cell in re.split(outside_quotes, line)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, line: int) -> float:
    if not _NUMBER.fullmatch(cell.replace(",", ".")):
        raise DataError(f"line {line} holds '{cell[:40]}', which is not a number such as -12.5.")
    return float(cell.replace(",", "."))
