"""The `dataset.*` settings that say what a file does not, and how to type them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Literal

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Count, Index, Positive
from mrirecon.core.shell import quoted

ANGLE_KEYS = ("angle_step", "angle_start", "centre_sample")
RADIAL_KEYS = ("trajectory", "trajectory_units", "field_of_view", "image_size", "oversampling", "delay", *ANGLE_KEYS)
COMPANIONS = ("maps", "calibration", "field_map")
"""The keys that name an array which goes with a scan."""
OF_ANY_SCAN = (*COMPANIONS, "dwell_time")


@dataclass(frozen=True)
class ReadOptions:
    """The settings for reading a file. `None` leaves one to the file, or to inference where that is unambiguous.

    `configs/dataset/file.yaml` explains each key.
    """

    key: str | None = None
    axes: list[str] | None = None
    domain: Literal["kspace", "image"] | None = None
    centred: (
        Literal["both", "kspace", "image", "neither"] | list[Literal["both", "kspace", "image", "neither"]] | None
    ) = None
    maps: str | None = None
    trajectory: str | None = None
    trajectory_units: (
        Literal["cycles_per_fov", "cycles_per_pixel", "radians_per_pixel", "cycles_per_metre", "radians_per_metre"]
        | None
    ) = None
    image_size: Count | list[Count] | None = None
    angle_step: float | Literal["golden"] | None = None
    angle_start: float | None = None
    oversampling: Positive | None = None
    delay: float | None = None
    sequence: str | None = None
    centre_sample: Index | None = None
    calibration: str | None = field(default=None, kw_only=True)
    field_map: str | None = field(default=None, kw_only=True)
    dwell_time: Positive | None = field(default=None, kw_only=True)
    field_of_view: Positive | list[Positive] | None = field(default=None, kw_only=True)
    align: bool | None = field(default=None, kw_only=True)

    @property
    def radial(self) -> bool:
        return self.trajectory is not None or self.angle_step is not None

    def centring(self, axes: int) -> tuple[str, ...] | None:
        """`centred`, for each axis."""
        if isinstance(self.centred, list) and len(self.centred) != axes:
            raise ConfigError(f"dataset.centred takes one value, or one for each of the scan's {axes} axes.")
        if not self.centred:
            return None
        return (self.centred,) * axes if isinstance(self.centred, str) else tuple(self.centred)

    def millimetres(self, axes: int) -> list[float]:
        """`field_of_view`, for each axis. A slice's may start with its thickness."""
        assert self.field_of_view is not None
        stated = self.field_of_view if isinstance(self.field_of_view, list) else [self.field_of_view] * axes
        if len(stated) not in (axes, 3) or max(stated) < 1:
            raise ConfigError(f"dataset.field_of_view takes millimetres: one value, or one for each of {axes} axes.")
        return stated[-axes:]

    def refuse(self, keys: Sequence[str], what: str) -> None:
        """Raise if any of `keys` is set: a setting that would be ignored is a mistake."""
        if unused := [f"dataset.{key}" for key in keys if getattr(self, key) is not None]:
            raise ConfigError(f"{what} has no use for {' or '.join(unused)}. Leave that out.")

    def allow_only(self, keys: Sequence[str], what: str) -> None:
        self.refuse([item.name for item in fields(ReadOptions) if item.name not in keys], what)


def override(key: str, value: object) -> str:
    """`dataset.key=value`, quoted so that it passes through the shell and the command line unchanged."""
    return quoted(f"dataset.{key}={_as_typed(value)}")


def choices(key: str, values: Sequence[object]) -> str:
    return " or ".join(override(key, value) for value in values)


def _as_typed(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(str, value))}]"
    text = str(value).replace("${", "\\${")
    return f'"{text}"' if text == "null" or "," in text or text.startswith(("'", '"')) else text
