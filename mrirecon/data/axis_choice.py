"""Choosing scans by their named axes."""

from dataclasses import dataclass, fields, replace

import numpy as np

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Slices
from mrirecon.data.layout import axis_name
from mrirecon.data.source import SourceInfo, indices_within


@dataclass(frozen=True)
class AxisChoice:
    """A choice of echoes, frames and the like, each as in `dataset.slices`. `position` is the slice axis alone."""

    echo: Slices = None
    frame: Slices = None
    repetition: Slices = None
    set: Slices = None
    position: Slices = None

    def narrowed(self, info: SourceInfo) -> SourceInfo:
        """The source's info with the scans that these keys keep. They keep their numbers."""
        given = {item.name: value for item in fields(AxisChoice) if (value := getattr(self, item.name)) is not None}
        if not given:
            return info
        layout, kept = info.full_layout, np.ones(info.count, bool)
        for key, wanted in given.items():
            axis = "slice" if key == "position" else key
            size = layout.sizes.get(axis, 1)
            chosen = indices_within(wanted, size, f"dataset.{key}")
            if not chosen:
                held = ", ".join(f"{name} 0 to {count - 1}" for name, count in layout.sizes.items())
                raise ConfigError(f"dataset.{key}={wanted} does not fit {info.name}, whose axes are: {held}.")
            kept &= np.isin(layout.places[:, layout.axes.index(axis)] if axis in layout.axes else 0, chosen)
        if not kept.any():
            typed = " ".join(f"dataset.{key}={wanted}" for key, wanted in given.items())
            raise ConfigError(f"{info.name} has no scan with {typed}.")
        return replace(info, kept=tuple(np.flatnonzero(kept).tolist()))


def key_of(axis: str) -> str | None:
    """The key that chooses on an axis, if one does."""
    key = "position" if axis == "slice" else axis_name(axis)
    return key if key in {item.name for item in fields(AxisChoice)} else None
