"""Another tool's images as a method: they are scored as ours are, on the same samples."""

from dataclasses import dataclass
from typing import Literal

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Positive
from mrirecon.methods.zero_filled import ZeroFilled


@dataclass(frozen=True)
class External(ZeroFilled):
    """The pipeline only zero-fills, which gives the reference. `runs.external` then puts the images in its place."""

    path: str | None
    key: str | None
    label: str | None
    scale: Positive | Literal["fit"]
    reorient: list[Literal["transpose", "flip_y", "flip_x", "flip_z"]]
    seconds: Positive | None

    def __post_init__(self) -> None:
        if not self.path:
            raise ConfigError("method=external needs method.path=FOLDER, with an image that is named after each scan.")
