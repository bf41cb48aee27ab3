"""Trajectory range check. Positions beyond the grid would wrap around, and other units would give a blur."""

import math
from collections.abc import Sequence

_SLACK, _SLACK_SHARE = 3.0, 0.05  # by which a gradient delay of unknown size may push a spoke over the edge
_IN_RADIANS = math.pi + 0.1  # a trajectory within this is in radians or cycles per pixel, unless the grid is tiny


def reach_problem(
    reaches: Sequence[float], shape: Sequence[int], overshoot: float | None = None, least: float | None = None
) -> str | None:
    """What is wrong, as words that follow "the trajectory". `reaches` are its furthest positions along each axis.

    A caller that knows more states how far it may `overshoot` the edge, and the `least` that it must reach.
    """
    furthest = max(reaches)
    if furthest < (_IN_RADIANS * (max(shape) > 4 * math.pi) if least is None else least):
        return f"reaches only ±{furthest:.4g} cycles per field of view, which resolves next to nothing"
    margins = [_SLACK + _SLACK_SHARE * size / 2 if overshoot is None else overshoot for size in shape]
    if not all(reach <= size / 2 + margin for reach, size, margin in zip(reaches, shape, margins, strict=True)):
        grid = " × ".join(map(str, shape))
        return f"reaches ±{furthest:.4g} cycles per field of view, beyond the k-space of a {grid} image"
    return None
