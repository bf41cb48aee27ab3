"""ASCII fallback for an output that has no Unicode, as a pipe under a Windows code page has not."""

import codecs
import io
import sys
import unicodedata

_PLAIN = {"√": "sqrt", "×": "x", "±": "+-", "·": "*", "²": "^2", "³": "^3", "−": "-", "–": "-", "≤": "<=", "≥": ">="}


def spell_out_symbols() -> None:
    """From now on, a character that the output cannot hold is replaced by plain ones."""
    codecs.register_error("spell_out", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="spell_out")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK"):
        word = name.split()[-1].replace("LAMDA", "LAMBDA")
        return word.title() if letter.isupper() else word.lower(), error.start + 1
    plain = _PLAIN.get(letter) or unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return plain or ascii(letter)[1:-1], error.start + 1
