"""The figure for print: the rows side by side, with a magnified inset, error maps on one scale, and their scores."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mrirecon.core.errors import ConfigError
from mrirecon.evaluation.figures import ERROR_GAIN
from mrirecon.reports.drawing import PAGE_WIDTH, STYLE, plain, save_figure
from mrirecon.reports.views import Panel, View

_HEIGHT, _WIDEST_PANEL, _MARGIN, _GAP = 9.5, 2.0, 0.55, 0.03  # inches; the first is that of a journal's page
_FONT, _LINE = 7, 0.115  # points, and inches from line to line
_MOST_ACROSS = 6
_INSET_SHARE = 0.25  # of the shorter side
_MARK = "#ffd000"


@rc_context(STYLE)
def save_print_figure(stem: Path, view: View, caption: str, inset: Sequence[int] | None = None) -> list[Path]:
    """Save `stem.pdf` and `stem.png`, and `stem_2` and so on for rows that fill further pages. Returns the stems.

    `inset` is the centre `(y, x)` and the side of the part to magnify.
    """
    reference, rows = view.panels[0].reference, [panel for panel in view.panels if not panel.is_uncertainty]
    first = [] if reference is None else [Panel("Reference", "", reference, None)]
    window = _window((first or rows)[0].image, inset)
    pages = np.array_split(range(len(rows)), math.ceil(len(rows) / (2 * _MOST_ACROSS - len(first))))
    stems = [stem, *(stem.with_name(f"{stem.name}_{number + 1}") for number in range(1, len(pages)))]
    for name, page in zip(stems, pages, strict=True):
        save_figure(name, _page([*first, *(rows[index] for index in page)], view.white, window, caption), dpi=220)
    return stems


def _page(panels: Sequence[Panel], white: float, window: tuple[slice, slice], caption: str) -> Figure:
    reference, (height, width) = panels[-1].reference, panels[0].image.shape
    bands = math.ceil(len(panels) / _MOST_ACROSS)
    across = math.ceil(len(panels) / bands)
    by_height = (_HEIGHT / bands - 5 * _LINE) / (1 + 2 * height / width)
    side = min((PAGE_WIDTH - _MARGIN) / across, _WIDEST_PANEL * min(width / height, 1), max(by_height, 1.1)) - _GAP
    titles = [textwrap.wrap(panel.title, max(int(side * 18), 8), max_lines=3, placeholder="…") for panel in panels]
    head, tall = (max(map(len, titles)) + 1.4) * _LINE, side * height / width
    band = head + tall + side + 2 * _GAP + (0 if reference is None else tall + _GAP)
    size = np.array([across * (side + _GAP) + _MARGIN, bands * band + 1.6 * _LINE])
    figure = Figure(figsize=tuple(size))

    def axes_at(left: float, top: float, wide: float, high: float) -> Axes:
        return figure.add_axes(tuple(np.array([left, size[1] - top - high, wide, high]) / np.tile(size, 2)))

    def show(axes: Axes, image: np.ndarray, colours: str, top: float) -> Axes:
        axes.imshow(image, colours, vmin=0, vmax=top, interpolation="none", aspect="auto")
        axes.set_axis_off()
        return axes

    for number, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        left, top = number % across * (side + _GAP), number // across * band + head
        whole = show(axes_at(left, top, side, tall), panel.image, "gray", white)
        whole.set_title("\n".join([*map(plain, title), panel.score]), size=_FONT, pad=2)
        rows, columns = window
        corner, length = (columns.start - 0.5, rows.start - 0.5), rows.stop - rows.start
        whole.add_patch(Rectangle(corner, length, length, fill=False, edgecolor=_MARK, linewidth=0.6))
        show(axes_at(left, top + tall + _GAP, side, side), panel.image[window], "gray", white)
        if panel.reference is not None:
            error, below = 100 * np.abs(panel.image - panel.reference) / white, top + tall + side + 2 * _GAP
            drawn = show(axes_at(left, below, side, tall), error, "magma", 100 / ERROR_GAIN).images[0]
            if number % across == across - 1 or number + 1 == len(panels):
                bar = figure.colorbar(drawn, cax=axes_at(left + side + 2 * _GAP, below + _GAP, 0.07, tall - 2 * _GAP))
                bar.ax.tick_params(labelsize=_FONT - 1, length=2, pad=1)
                bar.set_label("Error (% of white)", size=_FONT - 1, labelpad=2)
    figure.text(0.002, 0.3 * _LINE / size[1], plain(caption), size=_FONT - 1, color="#555555")
    return figure


def _window(image: np.ndarray, inset: Sequence[int] | None) -> tuple[slice, slice]:
    """By default where the first panel, the reference, has most detail. So no row's errors decide what is shown."""
    from scipy.ndimage import binary_erosion, gaussian_gradient_magnitude, uniform_filter

    from mrirecon.evaluation.regions import object_mask

    if inset is None:
        side = max(round(_INSET_SHARE * min(image.shape)), 1)
        inside = binary_erosion(object_mask(image, float(image.max())), iterations=max(side // 4, 1))  # not its outline
        detail = gaussian_gradient_magnitude(image.astype(float), 1) * (inside if inside.any() else 1)
        inset = (*np.unravel_index(uniform_filter(detail, side, mode="constant").argmax(), image.shape), side)
    *centre, side = map(int, inset)
    if not 0 < side <= min(image.shape) or not all(
        0 <= at < size for at, size in zip(centre, image.shape, strict=True)
    ):
        raise ConfigError(f"inset=[y,x,side] must lie within the image, which is {image.shape[0]} × {image.shape[1]}.")
    y, x = (min(max(at - side // 2, 0), size - side) for at, size in zip(centre, image.shape, strict=True))
    return slice(y, y + side), slice(x, x + side)
