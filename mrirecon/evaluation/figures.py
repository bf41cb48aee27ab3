"""A run's pictures. The comparison is drawn with Pillow, which starts twenty times faster than Matplotlib."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mrirecon.core.atomic import atomic_path

_PANEL, _TITLE, _GAP = 384, 26, 6
ERROR_GAIN = 5


def draw_sampling(mask: np.ndarray | None, trajectory: np.ndarray | None, shape: Sequence[int]) -> Image.Image:
    """The sampling pattern: a 2D mask as it is, a 3D one across its readout, and spokes on the last two axes."""
    if mask is not None:
        if mask.ndim == 3:
            constant = [axis for axis in (1, 2, 0) if (mask == mask.take([0], axis)).all()]
            mask = np.asarray(mask.any(constant[0] if constant else 0))
        return Image.fromarray(mask.astype(np.uint8) * 255)
    assert trajectory is not None
    picture = Image.new("L", (2 * _PANEL, 2 * _PANEL))
    pen = ImageDraw.Draw(picture)
    for spoke in trajectory[:600, :, :-3:-1] / np.array(shape[:-3:-1]):
        pen.line(((spoke + 0.5) * 2 * _PANEL).flatten().tolist(), fill=255, width=2)
    return picture.resize((_PANEL, _PANEL), Image.Resampling.LANCZOS)


def grey(image: np.ndarray, white: float) -> Image.Image:
    return Image.fromarray((np.clip(image / white, 0, 1) * 255).round().astype(np.uint8))


def heat(error: np.ndarray, white: float) -> Image.Image:
    """A heat map of an error: black through red and yellow to white."""
    level = 3 * error[..., None] / white - np.arange(3)
    return Image.fromarray((np.clip(level, 0, 1) * 255).round().astype(np.uint8))


def white_level(image: np.ndarray) -> float:
    return float(np.percentile(image, 99.8)) or float(image.max()) or 1.0


def central_planes(image: np.ndarray) -> list[np.ndarray]:
    """A slice itself, or the three planes through the middle of a volume."""
    return [image] if image.ndim == 2 else [image.take(size // 2, axis) for axis, size in enumerate(image.shape)]


@dataclass(frozen=True)
class Profiles:
    """Profiles against time (M-mode) along one row or column of a series: `lines` are `(frame, pixel)`."""

    axis: int
    index: int
    lines: Sequence[np.ndarray]

    def marked(self, picture: Image.Image) -> Image.Image:
        """A frame with that line drawn on it, and what the pictures beside it show."""
        width, height = (round(side * _PANEL / max(picture.size)) for side in picture.size)
        at = (self.index + 0.5) * _PANEL / max(picture.size)
        pen = ImageDraw.Draw(picture := picture.convert("RGB").resize((width, height), Image.Resampling.BICUBIC))
        pen.line([0, at, width, at] if self.axis == 0 else [at, 0, at, height], "#ffd000")
        pen.text((4, 4), "beside: this line, with time running down", "#ffd000", ImageFont.load_default(14))
        return picture


def _stretched(profile: Image.Image) -> Image.Image:
    return profile.resize((_PANEL, profile.height), Image.Resampling.BICUBIC).resize(
        (_PANEL, _PANEL), Image.Resampling.NEAREST
    )


def save_comparison(
    path: Path,
    sampling: tuple[str, Image.Image],
    images: Mapping[str, np.ndarray],
    reference: np.ndarray | None,
    uncertainty: Mapping[str, np.ndarray | None],
    profiles: Profiles | None = None,
    g_factor: np.ndarray | None = None,
) -> None:
    """Draw the sampling, the titled `images`, the reference, and the last image's error and `uncertainty` maps."""
    result = list(images.values())[-1]
    white = white_level(result if reference is None else reference)
    shown = dict(images) if reference is None else {**images, "reference": reference}
    columns = {sampling[0]: [sampling[1]]}
    columns |= {title: [grey(plane, white) for plane in central_planes(image)] for title, image in shown.items()}
    if reference is not None:
        errors = central_planes(np.abs(result - reference))
        columns[f"error x{ERROR_GAIN}"] = [heat(plane, white / ERROR_GAIN) for plane in errors]
    if profiles is not None:
        below = [profiles.marked(grey(result, white)), *(_stretched(grey(item, white)) for item in profiles.lines)]
        below += (
            []
            if reference is None
            else [_stretched(heat(np.abs(np.subtract(*profiles.lines[-2:])), white / ERROR_GAIN))]
        )
        for panels, panel in zip(columns.values(), below, strict=True):
            panels.append(panel)
    for title, values in uncertainty.items():
        if values is not None:
            columns[f"{title} x{ERROR_GAIN}"] = [heat(plane, white / ERROR_GAIN) for plane in central_planes(values)]
    if g_factor is not None:
        top = math.ceil(2 * white_level(g_factor)) / 2
        columns[f"g-factor, from 0 (black) to {top:g} (white)"] = [
            heat(plane, top) for plane in central_planes(g_factor)
        ]
    save_panels(path, columns)


def save_panels(path: Path, columns: Mapping[str, Sequence[Image.Image]]) -> None:
    with atomic_path(path) as temporary:
        panel_sheet(columns).save(temporary, compress_level=3)


def panel_sheet(columns: Mapping[str, Sequence[Image.Image]], side: int = _PANEL) -> Image.Image:
    """Titled columns of pictures, each fitted into a square."""
    rows, step = max(map(len, columns.values())), side + _GAP
    sheet = Image.new("RGB", (len(columns) * step + _GAP, _TITLE + rows * step), "#202020")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(15)
    for column, (title, panels) in enumerate(columns.items()):
        pen.text((_GAP + column * step + side // 2, _TITLE // 2), title, "white", font, anchor="mm")
        for row, panel in enumerate(panels):
            width, height = (max(round(length * side / max(panel.size)), 1) for length in panel.size)
            corner = (_GAP + column * step + (side - width) // 2, _TITLE + row * step + (side - height) // 2)
            sheet.paste(panel.resize((width, height), Image.Resampling.BICUBIC), corner)
    return sheet


def save_curves(path: Path, curves: Mapping[str, Sequence[Sequence[float]]], linear: Collection[str] = ()) -> None:
    """One plot for each named curve of `(step, value)` points, on a log scale unless it is among the `linear`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(curves), 3.5), layout="constrained")
    for axes, (name, points) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        steps, values = np.array(points).T
        axes.plot(steps, values, marker="." if len(steps) <= 30 else None)
        axes.set(xlabel="step", ylabel=name)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if name not in linear and (values > 0).all():
            axes.set_yscale("log")
        elif name not in linear and len(sizes):  # this one holds zero and negative values too
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        axes.grid(alpha=0.3)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
