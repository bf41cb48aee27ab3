"""The origin of a scan: what travels with its samples through the pipeline. No method sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mrirecon.core.findings import Finding

Key = tuple[Any, ...]
"""An input's name, the number of a scan in it, and for a plane of that scan the plane's number."""


@dataclass(frozen=True, eq=False)
class Origin:
    """A scan's identity, its data set's defaults, its place in the patient and its position in a series.

    Attributes:
        key: None for samples that no data set gave. It seeds a simulated scan's noise.
        defaults: the dotted settings that the data set is reconstructed with, such as `combine`.
        position: its index on each axis of its file, such as `echo` and `slice`.
        frame: its number in its series, with which a sampling pattern changes. None for a scan on its own.
        time, echo_time: in milliseconds, if the file says.
        affine: from its `(z, y, x, 1)` to millimetres in DICOM's patient coordinates, if the file says.
        findings: the corrections that it has had.
        is_plane: whether it is a plane of a volume, in hybrid space.
        undersampled_from: the kind of full scan that it was taken from, if that gave a reference.
    """

    key: Key | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    position: Mapping[str, int] = field(default_factory=dict)
    frame: int | None = None
    time: float | None = None
    echo_time: float | None = None
    affine: np.ndarray | None = None
    readout_axis: int = -2
    findings: tuple[Finding, ...] = ()
    is_plane: bool = False
    undersampled_from: Literal["cartesian", "non_cartesian"] | None = None
