"""Text: the one place that decodes what a user typed or saved, and the wording of counts."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from mrirecon.core.errors import DataError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, *, only_numbers_matter: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without byte-order marks and with `\\n` line ends.

    A legacy code page cannot be told from its bytes, so it is an error, unless `only_numbers_matter`: digits are the
    same in all of them, and other letters then become U+FFFD.
    """
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        text = raw.decode(_encoding(raw), errors="replace" if only_numbers_matter else "strict")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path}, line {line}, is neither UTF-8 nor UTF-16 text. Save it as UTF-8.") from error
    if "\0" in text:
        raise DataError(f"{path} is not a text file. If it should be one, save it as UTF-8.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each Latin letter.
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def abridged(names: Sequence[str], most: int) -> str:
    """A list of names that is cut short, as in `a, b and 3 more`."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    """A count and its noun, as in `1 slice` and `3 slices`."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
