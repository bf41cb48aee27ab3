"""Tables of numbers in text files, as people and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from mrirecon.errors import DataError
from mrirecon.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_NUMBERS_ONLY = re.compile(r"""[-+\d.,;|\s"'eE]+""")


def read_table(path: Path) -> np.ndarray:
    """The numbers as `(row, column)`. Titles, column headings, comments and blank rows are skipped."""
    text = read_text(path, only_numbers_matter=True).replace("\N{MINUS SIGN}", "-")
    lines = [(number, re.split("[#%]", line)[0].strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if re.search(r"\w", line)]
    start = next((index for index, (_, line) in enumerate(lines) if _is_row(line)), None)
    if start is None:
        raise DataError("it holds no rows of numbers.")
    lines = lines[start:]
    separator = _separator([line for _, line in lines])
    rows = [_parse_row(number, line, separator) for number, line in lines]
    for (number, line), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise DataError(
                f"line {number} ('{line[:60]}') has {len(row)} columns, but line {lines[0][0]} has {len(rows[0])}. "
                "If its numbers have decimal commas, separate them with semicolons."
            )
    return np.array(rows)


def _is_row(line: str) -> bool:
    return bool(_NUMBERS_ONLY.fullmatch(line)) and len(re.findall(r"\d+", line)) > 1


def _separator(lines: list[str]) -> str:
    """The pattern between two cells. A comma is one only if nothing else separates the numbers."""
    if any(re.search(r"[;|]", line) for line in lines):
        return r"[;|]"
    if any(re.search(r"""[\d."']\s+[-+\d."']""", line) for line in lines):
        return r"\s+"
    return ","


def _parse_row(number: int, line: str, separator: str) -> list[float]:
    cells = re.findall(rf"""\s*("[^"]*"|'[^']*'|(?:(?!{separator}).)+)""", line)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    cells = [cell for cell in cells if cell]
    for cell in cells:
        if not _NUMBER.fullmatch(cell.replace(",", ".")):
            raise DataError(f"line {number} holds '{cell[:40]}', which is not a number such as -12.5.")
    return [float(cell.replace(",", ".")) for cell in cells]
