"""What all of a report's Matplotlib figures share: their style, their labels and their files."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mrirecon.core.atomic import atomic_path
from mrirecon.reports.table_text import one_line

PAGE_WIDTH = 7.0  # inches, of a journal
_LONGEST_LABEL = 48
# Whatever the user's matplotlibrc says. Journals refuse Type 3 fonts, which are Matplotlib's default.
STYLE: dict[Any, Any] = {"text.usetex": False, "text.parse_math": True, "pdf.fonttype": 42, "font.size": 8}


def save_figure(stem: Path, figure: Figure, dpi: int = 150) -> None:
    """Save `stem.png` and `stem.pdf`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix in (".png", ".pdf"):
            with atomic_path(stem.with_suffix(suffix)) as temporary:
                figure.savefig(temporary, dpi=dpi)
            figure.set_layout_engine("none")


def short_label(*parts: str) -> str:
    label = ", ".join(parts)
    return plain(label if len(label) <= _LONGEST_LABEL else f"{label[:20]}…{label[21 - _LONGEST_LABEL :]}")


def plain(text: str) -> str:
    """Matplotlib would take what stands between dollar signs for a formula."""
    return one_line(text).replace("$", r"\$")
