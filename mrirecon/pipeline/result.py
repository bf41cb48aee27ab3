"""What the pipeline gives for one scan: its images, and the record of how they came about."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mrirecon.fitting.fitted_field import FittedField

Details = dict[str, float | str]
IMAGES = ("magnitude", "image", "zero_filled", "reference", "spread", "likely_error", "g_factor")
"""The arrays of a `Result` that have the image's shape."""


@dataclass(frozen=True)
class Result:
    """A reconstruction on the CPU, cropped, in the input's own scale.

    Attributes:
        magnitude: the image that is stored and scored, `([z,] y, x)`; of a series, `(frame, y, x)`.
        image: the complex image. With maps, its phase is that of the first coil.
        zero_filled: the magnitude without reconstruction.
        reference: the full scan's magnitude with the same coil combination, if there is one.
        maps: the coil maps `(coil, [z,] y, x)`, if any were used. Of a series, those of its first frame.
        field: the fitted coordinate network, for methods that have one.
        details: values that the method chose for this scan.
        spread: with `ensemble` above 1, the standard deviation of the magnitude between the fits.
        likely_error: with `error_map`, the uncertainty map: the expected error of the magnitude.
        times: of a series' frames or echoes, in milliseconds, if they are known.
        g_factor: with `replicas`, the noise amplification.
    """

    magnitude: Tensor
    image: Tensor
    zero_filled: Tensor
    reference: Tensor | None = None
    maps: Tensor | None = None
    field: FittedField | None = None
    details: Details = dataclasses.field(default_factory=dict)
    spread: Tensor | None = None
    likely_error: Tensor | None = None
    times: tuple[float, ...] | None = None
    g_factor: Tensor | None = None


@dataclass(frozen=True)
class Snapshot:
    """A fit as it stands after `step` steps and `seconds`, finished as its result will be.

    Attributes:
        loss: None for a method that computes none.
        psnr, ssim: None without a reference.
    """

    step: int
    seconds: float
    loss: float | None
    magnitude: Tensor
    psnr: float | None
    ssim: float | None


class Point(NamedTuple):
    """A point of a convergence curve: a `Snapshot` without its image."""

    step: int
    seconds: float
    loss: float | None
    psnr: float | None = None
    ssim: float | None = None


@dataclass(frozen=True)
class Record:
    """The plain facts of one reconstruction.

    Attributes:
        seconds: for corrections, calibration and the method.
        loading_seconds: for reading and undersampling.
        axis, planes: of a volume that was split, the axis across its planes and the details of each.
        series: of a frame that was solved with others, the number of the first, which holds their curve.
    """

    method: str
    seconds: float
    achieved_R: float
    grid: Sequence[int]
    scored: bool
    details: Details
    loading_seconds: float = 0
    cartesian: bool = True
    findings: Sequence[str] = ()
    axis: int | None = None
    planes: Sequence[Details] = ()
    series: int | None = None


@dataclass(frozen=True)
class Solved:
    """A solved scan, with its corrected `mask` or `trajectory`, in cycles per field of view of `record.grid`."""

    result: Result
    record: Record
    mask: Tensor | None = None
    trajectory: Tensor | None = None
    losses: Sequence[float] = ()
    curve: Sequence[Point] = ()
